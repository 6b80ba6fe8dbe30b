"""Extra calls of a study's code, which look for slips that its results would not show."""

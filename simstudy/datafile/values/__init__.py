"""What a cell's text means: a number, a label or a missing value."""

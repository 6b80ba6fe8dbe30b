"""Adding to an existing store: what changed in the study, and what may be kept."""

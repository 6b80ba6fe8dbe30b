"""Judge which estimators can be trusted, rank those, and put the verdict into words."""

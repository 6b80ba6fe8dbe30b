"""Which estimators can be trusted, which of those do best, and how to say so."""

"""The built-in populations: a user's data, a model written as formulas, and the models of the papers."""

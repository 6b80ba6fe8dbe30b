"""The built-in sampling designs. Each `Design` holds settings, and makes a `Plan` for a given frame."""

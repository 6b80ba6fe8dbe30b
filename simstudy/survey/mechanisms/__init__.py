"""The built-in response mechanisms, each of which gives every unit a probability of responding."""

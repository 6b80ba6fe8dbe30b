"""The ways to call a user's function: on a whole block, once for each replicate, or in a compiled loop."""

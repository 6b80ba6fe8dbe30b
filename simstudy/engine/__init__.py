"""The engine: all that a worker runs, from generating data to the sums that it sends to the store."""

"""Running users' code in a process of its own, so that a crash or a hang costs only one call."""

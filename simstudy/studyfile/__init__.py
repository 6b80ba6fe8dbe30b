"""Read a study from a TOML or Python file, read a population from a data file, and write a first study."""

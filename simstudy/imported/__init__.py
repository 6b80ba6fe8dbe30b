"""Import replicates that other software made, from a long table into a store."""

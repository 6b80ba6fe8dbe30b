"""From a store to performance measures, their averages and their tables. Nothing here simulates."""

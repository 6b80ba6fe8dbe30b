"""Turn a store into performance measures, their averages and their tables. Nothing here simulates."""

"""Starting Dask workers: on this machine, in batch jobs, or over SSH."""

"""One reader for each family of file formats. Each answers a `ReadRequest` with a `CellTable`."""

"""Find the table in a sheet or a text file, and tell its units from its headings, footnotes and totals."""

"""Finding the table in a sheet, and telling its units from its headings and totals."""

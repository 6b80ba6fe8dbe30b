"""Read columns from data files, for populations, samples and imported replicates; and read TOML files.

A data file is read in three steps. `formats` opens it and gives its cells. `layout` finds the table among
titles, footnotes and totals. `values` turns the cells into numbers, labels and missing values. `read` joins
the steps. This package knows nothing of studies.

Importing `read` loads pyarrow, so commands that may not need it import it late.
"""

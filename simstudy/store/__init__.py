"""The Zarr store: its layout, and how it is opened, committed to, grown and verified.

docs/store.md describes the files. These terms are used throughout:

- A result is what one estimator gave for one target in one cell. The leading dimensions of every array run
  over the results.
- A tile is a group of neighbouring results that share one chunk in each array.
- A seal lists the checksums of a tile's chunks, and so tells whether they belong together.
- A part is a piece of the study that can change by itself: an estimator, a level, `generate` or the seed.
  (The dimension `part` of the array `sums` is something else: see `Manifest.runs`.)
- A witness is a few totals over some of a result's replicates. The replay check computes those replicates
  again, and compares the totals to learn whether the study still gives the same numbers.
"""

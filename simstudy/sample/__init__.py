"""One real sample: its units, its design, and the estimates that follow from it."""

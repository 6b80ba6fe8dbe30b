"""Running a study: plan the work that its store lacks, compute it on workers, and commit the results.

Start reading at `driver.fill`. These terms are used throughout:

- The driver is the process that the user started. Only it writes to the store.
- A cell is one combination of factor levels. A column is one pair of a target and an estimator in a cell.
- A span is a range of samples in one cell, for some of its columns. A tally holds the results of a span.
- A task is a list of spans that one worker computes. A task is lost if its worker dies.
- A pool runs tasks, and has one slot for each task that it can run at the same time.
"""

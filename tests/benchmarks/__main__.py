"""All benchmarks, or those named: `python -m tests.benchmarks cells runs`."""

import importlib
import logging
import sys

BENCHMARKS = ("cells", "compiled", "matching", "r_survey", "calls", "runs", "checks", "scale", "threads")

if __name__ == "__main__":
    logging.getLogger("simstudy").setLevel(logging.WARNING)
    for name in sys.argv[1:] or BENCHMARKS:
        importlib.import_module(f"tests.benchmarks.{name}").main()
        print(flush=True)

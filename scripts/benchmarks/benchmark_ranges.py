"""Runs `plfeedback value` under a binding max_cycles, and on swings a year ahead. Exits 1 on a missed target.

Usage: python scripts/benchmarks/benchmark_ranges.py [--only REGEX] [--seed N]
"""

import sys

from scripts.benchmarks.benchmark_swing import compare
from scripts.references.range_references import CASES, SEASONAL, optimum

if __name__ == "__main__":
    sys.exit(compare(__doc__, CASES, optimum, lambda terms: SEASONAL, widest_range=0.007))

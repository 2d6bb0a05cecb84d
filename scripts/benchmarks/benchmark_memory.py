"""Trains each problem that needs a memory with the defaults, and holds it to its targets. Exits 1 if one is missed.

The optima are those of scripts/references/memory_references.py. Each row runs in a new process, and its seconds cover
training and the value on fresh paths. The last value is what the exported file earns under onnxruntime.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from plfeedback import PLFeedbackWarning, solve
from plfeedback_benchmarks.tiger import Tiger
from plfeedback_benchmarks.tracking import Tracking
from scripts.benchmarks.measuring import (
    chosen_rows,
    hardware,
    header,
    in_fresh_process,
    peak_megabytes,
    processor_seconds,
    row,
)
from scripts.references import memory_references as references

SECONDS, MEGABYTES, STANDARD_ERRORS, FILE_PATHS, BLOCKS = 120, 2048, 4, 1 << 17, 32


class Case(NamedTuple):
    problem: type
    optimum: Callable[[], float]
    within: float
    memory: int | None = None


CASES = {
    "Tracking": Case(Tracking, references.tracking_optimum, 0.005),
    "Hidden drift": Case(references.HiddenDrift, references.hidden_drift_optimum, 0.01),
    "Tiger": Case(Tiger, references.tiger_optimum, 0.02),
    "Quickest detection": Case(references.Detection, references.detection_optimum, 0.01),
    "Machine replacement": Case(references.Replacement, references.replacement_optimum, 0.01),
    "Mean-variance bets": Case(references.Bets, references.bets_optimum, 0.01, memory=8),
    "Shortfall of shares": Case(references.Shares, references.shares_optimum, 0.01, memory=1),
}


def measure(name, seed):
    warnings.simplefilter("ignore", PLFeedbackWarning)
    case, began, used = CASES[name], time.perf_counter(), processor_seconds()
    with tempfile.TemporaryDirectory() as folder:
        trainer = {"enable_progress_bar": False}
        solution = solve(problem := case.problem(), seed=seed, memory=case.memory, run_dir=folder, trainer=trainer)
        spent = time.perf_counter() - began, processor_seconds() - used, peak_megabytes()
        solution.export(file := Path(folder, "policy.onnx"))
        costs = references.earned_by_the_file(problem, file, solution.estimate.time_steps, FILE_PATHS, seed)
    blocks = costs.new_tensor([problem.objective(each) for each in costs.chunk(BLOCKS)])
    earned = (-1 if problem.maximize else 1) * problem.objective(costs).item(), blocks.std().item() / BLOCKS**0.5
    return solution.estimate, earned, [note.code for note in solution.notes], spent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    chosen = chosen_rows(parser, options.only, CASES)
    print(f"{hardware()}. A row may take {SECONDS} s and {MEGABYTES} MB. A figure after ± is a standard error.")
    columns = "Optimum", "Value", "Short by", "Exported file", "Notes", "Seconds", "CPU seconds", "MB"
    header("Problem", "Seed", *columns, "Met")
    missed = False
    for name in chosen:
        case, optimum = CASES[name], CASES[name].optimum()
        for seed in options.seeds:
            found, (earned, error), codes, (seconds, used, megabytes) = in_fresh_process(measure, name, seed)
            short = (-1 if case.problem.maximize else 1) * (found.value - optimum)
            passed = -STANDARD_ERRORS * found.stderr <= short <= case.within * abs(optimum)
            passed &= abs(earned - found.value) <= STANDARD_ERRORS * (error + found.stderr) and megabytes < MEGABYTES
            verdict = "NO" if not passed else "too slow" if seconds > SECONDS else "yes"
            values = f"{optimum:.6f}", f"{found.value:.5f} ± {found.stderr:.5f}", f"{short / abs(optimum):.2%}"
            spent = (f"{each:.0f}" for each in (seconds, used, megabytes))
            row(name, seed, *values, f"{earned:.4f} ± {error:.4f}", ", ".join(codes), *spent, verdict)
            missed |= verdict != "yes"
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

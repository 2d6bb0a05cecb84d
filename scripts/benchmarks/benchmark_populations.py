"""Trains each population with the defaults, and holds it to its targets. Exits 1 if one is missed.

The truths are those of scripts/references/population_references.py. Each row runs in a new process. Its seconds are
processor time, and cover training, the value and the gap. The exported policy then runs crowds of its own, in
onnxruntime and NumPy, and must earn the reported value.
"""

import argparse
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime

from plfeedback import PLFeedbackWarning, solve
from plfeedback_benchmarks.traders import Traders
from scripts.benchmarks.measuring import (
    chosen_rows,
    hardware,
    header,
    in_fresh_process,
    peak_megabytes,
    processor_seconds,
    row,
)
from scripts.references import population_references as references

WITHIN, SECONDS, MEGABYTES = 0.002, 120, 2048
CROWDS, MEMBERS, STANDARD_ERRORS = 16, 1 << 14, 4


def trade(act, normals):
    x, cost, dt = 2 + 0.3 * normals(1), 0.0, 0.02
    for n in range(50):
        u = act(n * dt, x)
        cost += dt * np.mean(u**2 / 2 + x**2 - x * u.mean())
        x = x + u * dt + 0.5 * dt**0.5 * normals(1)
    return cost + 0.15 * np.mean(x**2)


def lend(act, normals):
    x, cost, dt = 0.2 * normals(1), 0.0, 0.01
    for n in range(20):
        u, lack = act(n * dt, x), x.mean() - x
        cost += dt * np.mean(u**2 / 2 - 0.8 * u * lack + lack**2)
        x = x + (0.6 * lack + u) * dt + dt**0.5 * normals(1)
    return cost + x.var()


def walk(act, normals):
    x, cost, dt = 0.3 * normals(1), 0.0, 0.05
    for n in range(20):
        u, near = act(n * dt, x), np.exp(-(((x - np.linspace(-2, 3, 16)) / 0.4) ** 2))
        cost += dt * (np.mean(u**2 / 2 + 3 * np.sqrt(0.1 + (x - 1) ** 2)) + 3 * np.square(near.mean(0)).sum())
        x = x + u * dt + 0.4 * dt**0.5 * normals(1)
    return cost


def circle(act, normals):
    """The turning term averages to zero over the crowd."""
    x, cost, dt = [1.0, 0.0] + 0.3 * normals(2), 0.0, 0.1
    for n in range(10):
        u = act(n * dt, x)
        cost += dt * np.square(u).sum(1).mean() / 2
        x = x + u * dt + 0.3 * dt**0.5 * normals(2)
    return cost + np.square(x).sum(1).mean() / 2


CASES = {
    "traders, planner": (Traders, lambda: references.trading(False).cost, trade),
    "traders, equilibrium": (partial(Traders, True), lambda: references.trading(True).cost, trade),
    "systemic risk, planner": (references.SystemicRisk, references.systemic_risk, lend),
    "beach, planner": (partial(references.Beach, False), partial(references.beach, False), walk),
    "beach, equilibrium": (references.Beach, references.beach, walk),
    "chase, equilibrium": (references.Chase, references.chase, circle),
}


def earned(file, crowd):
    """The mean cost of independent crowds, and its standard error."""
    session, random = onnxruntime.InferenceSession(file), np.random.default_rng(0)

    def act(t, x):
        return session.run(None, {"t": np.full(len(x), t, np.float32), "x": x.astype(np.float32)})[0].astype(float)

    def normals(width):
        half = random.standard_normal((MEMBERS // 2, width))
        return np.concatenate([half, -half])

    costs = [crowd(act, normals) for _ in range(CROWDS)]
    return np.mean(costs), np.std(costs, ddof=1) / CROWDS**0.5


def measure(name, seed):
    warnings.simplefilter("ignore", PLFeedbackWarning)  # The table lists the notes.
    problem, _, crowd = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        solution = solve(problem(), seed=seed, run_dir=folder, gap=True, trainer={"enable_progress_bar": False})
        found = solution.estimate, solution.gap(), sorted({note.code for note in solution.notes})
        used = processor_seconds(), peak_megabytes()
        solution.export(file := Path(folder, "policy.onnx"))
        exported, temptation = earned(file, crowd), None
        if name == "traders, planner":
            solution.problem.competitive = True
            temptation = solution.gap().value
    return *found, exported, temptation, *used


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    chosen = chosen_rows(parser, options.only, CASES)
    print(f"{hardware()}. A row may be {WITHIN:.1%} off, and take {SECONDS} s and {MEGABYTES:,} MB.")
    header("Problem", "Seed", "Truth", "Value", "Off by", "Gap", "Exported", "Notes", "Seconds", "MB", "Met")
    missed, temptations = False, []
    for name in chosen:
        truth = CASES[name][1]()
        for seed in options.seeds:
            value, gap, codes, (cost, stderr), temptation, seconds, megabytes = in_fresh_process(measure, name, seed)
            off, is_earned = value.value / truth - 1, abs(cost - value.value) < STANDARD_ERRORS * stderr
            is_met = abs(off) <= WITHIN and is_earned and seconds <= SECONDS and megabytes <= MEGABYTES
            figures = f"{truth:.6f}", f"{value.value:.6f} ± {value.stderr:.1g}", f"{off:+.3%}", f"{gap.value:.1g}"
            used = f"{seconds:.0f}", f"{megabytes:,.0f}"
            row(name, seed, *figures, f"{cost:.4f} ± {stderr:.1g}", ", ".join(codes), *used, "yes" if is_met else "NO")
            missed |= not is_met
            temptations += [temptation] * (temptation is not None)
    for found in temptations:
        truth = references.trading(False).deviation
        print(f"\nBy leaving the planner's policy one trader gains {found:.6f}, against a truth of {truth:.6f}.")
        missed |= abs(found / truth - 1) > 0.01
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

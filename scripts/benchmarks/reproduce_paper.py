"""Reproduces the paper's tables and figures, and writes them into docs/measurements/accuracy.md.

Each study keeps its report, with every figure and the full tables, under --folder. Repeating the command resumes it.
Exits 1 if a target is missed.
"""

import argparse
import logging
import re
import shutil
import sys
import time
from pathlib import Path

import numpy as np

from plfeedback import report, study
from plfeedback.base import registry
from scripts.benchmarks.measuring import hardware

DOCS = Path(__file__).parents[2] / "docs"
GRIDS = (2, 4, 8, 16, 32, 64)
PUBLISHED = {
    ("radial", "euler"): (1.298e-1, 7.355e-2, 3.978e-2, 2.109e-2, 1.080e-2, 5.489e-3),
    ("radial", "platen"): (2.037e-2, 4.045e-3, 1.066e-3, 2.150e-4, 5.780e-5, 1.296e-5),
    ("hjb", "euler"): (8.94e-2, 4.91e-2, 2.57e-2, 1.34e-2, 7.06e-3, 3.85e-3),
    ("hjb", "platen"): (1.29e-2, 3.34e-3, 1.26e-3, 9.72e-4, 8.66e-4, 8.23e-4),
}
# By dynamic programming, on the shipped curve averaged over five blocks.
STORAGE_OPTIMA = {5: 7.323e6, 10: 8.271e6, 20: 8.622e6, 40: 8.745e6, 80: 8.797e6, 160: 8.818e6, 320: 8.827e6}
PUBLISHED_STORAGE_RATE = 1.32
LEAST_PLATEN_ORDER, STORAGE_TOLERANCE = 1.9, 3e-3
PICTURES = {"radial": ("convergence", "paths_and_value"), "hjb": ("convergence",), "storage": ("convergence",)}


def allowed_ratio(name, scheme, steps):
    if scheme == "platen" and name == "radial":
        return 1.0
    return 0.5 if scheme == "platen" and steps > 16 else 1.03


def table(headings, rows):
    return "\n".join("| " + " | ".join(map(str, cells)) + " |" for cells in [headings, ["---"] * len(headings), *rows])


def error_table(name, result):
    """The table for the page, and the targets that are missed."""
    rows, misses = {steps: [steps] for steps in GRIDS}, []
    for row in result.rows:
        published = PUBLISHED[name, row.scheme][GRIDS.index(row.time_steps)]
        ratio, allowed = row.l2 / published, allowed_ratio(name, row.scheme, row.time_steps)
        if not ratio <= allowed:
            misses.append(f"{row.scheme}, N = {row.time_steps}: L2 is {ratio:.3f} of the paper's, over {allowed}")
        rows[row.time_steps] += [f"{row.l2:.3e}", f"{published:.3e}"]
    orders = {row.scheme: row.fitted_rate for row in result.rows}
    if name == "radial" and not orders["platen"] >= LEAST_PLATEN_ORDER:
        misses.append(f"Platen's fitted order is under {LEAST_PLATEN_ORDER}")
    text = table(["N", "Euler", "Paper's", "Platen", "Paper's"], rows.values())
    return f"{text}\n\nFitted orders: Euler {orders['euler']:.2f}, Platen {orders['platen']:.2f}.", misses


def storage_in_five_blocks():
    storage = registry.load("problem", "storage")
    daily = storage()
    days = np.datetime64(daily.contract.start) + np.arange(365).reshape(5, 73)
    means = np.reshape(daily.daily_forwards, (5, 73)).mean(1)
    return storage(
        curve=[[str(block[0]), str(block[-1]), float(mean)] for block, mean in zip(days, means, strict=True)]
    )


def storage_table(result):
    """The table for the page, and the targets that are missed."""
    rows, misses, before = [], [], 0.0
    for row in result.rows:
        optimum = STORAGE_OPTIMA[row.time_steps]
        off = row.value / optimum - 1
        if not abs(off) <= STORAGE_TOLERANCE:
            misses.append(f"N = {row.time_steps}: the gain is over {STORAGE_TOLERANCE:.1%} from the optimum")
        if not row.value > before:
            misses.append(f"N = {row.time_steps}: the gain is no higher than with fewer decisions")
        before = row.value
        rows.append([row.time_steps, f"{row.value:,.0f}", f"{row.stderr:,.0f}", f"{off:+.2%}"])
    text = table(["N", "Gain", "Standard error", "Against the optimum"], rows)
    return f"{text}\n\nFitted rate: {result.rows[0].fitted_rate:.2f}. The paper's is {PUBLISHED_STORAGE_RATE}.", misses


def reproduce(name, folder):
    place = {"run_dir": folder / name, "resume": True, "trainer": {"enable_progress_bar": sys.stderr.isatty()}}
    if name == "storage":
        result = study(storage_in_five_blocks(), grids=list(STORAGE_OPTIMA), **place)
    else:
        result = study(registry.load("problem", name)(), schemes=["euler", "platen"], grids=GRIDS, **place)
    print(f"Report: {report(result)}", file=sys.stderr)
    for picture in PICTURES[name]:
        (DOCS / "images").mkdir(exist_ok=True)
        shutil.copy(result.folder / "figures" / f"{picture}.png", DOCS / "images" / f"{name}_{picture}.png")
    return storage_table(result) if name == "storage" else error_table(name, result)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PICTURES, default=list(PICTURES))
    parser.add_argument("--folder", type=Path, default=DOCS.parent / "lightning_logs" / "paper")
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("plfeedback").setLevel(logging.INFO)
    all_met, page = True, DOCS / "measurements/accuracy.md"
    for name in options.problems:
        began = time.perf_counter()
        text, misses = reproduce(name, options.folder)
        all_met &= not misses
        print(f"\n{name}, in {(time.perf_counter() - began) / 60:.0f} minutes on {hardware()}:\n\n{text}", flush=True)
        for miss in misses:
            print(f"Missed: {miss}.", flush=True)
        before, _, after = re.split(
            rf"(?s)(?<=<!-- {name} -->\n)(.*?)(?=<!-- end -->)", page.read_text("utf-8"), maxsplit=1
        )
        page.write_text(f"{before}{text} Machine: {hardware()}.\n{after}", "utf-8")
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())

"""Counts how often the range for the model's doubts holds the true model's value. Exits 1 if under 90% of the time.

Each history is a year of weekdays from scripts/references/gas_histories.py, with 0.2% of noise in each forward quote.
It goes through a file, the fit, a contract and the range, as with `calibrate` and `value`. The grid's value stands in
for a trained policy's, from which it differs by far less than the range is wide.
"""

import argparse
import sys
import tempfile
import warnings
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from plfeedback_energy.calibration import fit_history, read_history
from plfeedback_energy.storage import Storage
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.intrinsic import best_schedule
from plfeedback_energy.valuation.model_range import model_range, rough_value
from scripts.benchmarks.measuring import chosen_rows, hardware, header, processor_seconds, row
from scripts.references.gas_histories import as_csv, simulate

MODEL = {"mean_reversion": 7.0, "short_vol": 0.9, "long_vol": 0.3, "correlation": -0.2}
SPIKES = {"spike_rate": 4.0, "spike_size": 0.4, "spike_decay": 200.0}
CASES = {
    "Curves and day-ahead": (MODEL, {}),
    "Curves alone, with seasons": (MODEL | {"seasonal_vol": 0.19}, {"role": ["DA=ignore"]}),
    "Day-ahead alone": (MODEL, {"column": "DA"}),
    "Both, with spikes": (MODEL | SPIKES, {}),
}
STORE = {"start": "2025-12-01", "end": "2026-03-01", "capacity": 100_000, "injection": 5_000, "withdrawal": 10_000}
CURVE = [["2025-12-01", "2025-12-31", 32.8], ["2026-01-01", "2026-01-31", 33.25], ["2026-02-01", "2026-02-28", 33.29]]
FIRST, NOISE, SHARE = date(2024, 11, 1), 0.002, 0.9


def write_history(path, model, seed):
    rng = np.random.default_rng(seed)
    rows = {
        day: (day_ahead, {month: price * np.exp(NOISE * rng.standard_normal()) for month, price in curve.items()})
        for day, (day_ahead, curve) in simulate(model, FIRST, FIRST + timedelta(364), rng, months=12).items()
        if day.weekday() < 5
    }
    path.write_text(as_csv(rows))
    return path


def valued(path, hints):
    """The fit, its value, and the range."""
    fit = fit_history(read_history(path, **hints))
    problem = Storage(STORE | {"model": fit.doubts["fitted"] | {"doubts": fit.doubts}}, CURVE)
    value, intrinsic = ValueGrid(problem.deal, 100).value, best_schedule(problem.deal).value
    found = model_range(problem.contract.model, lambda other: rough_value(problem.deal_under(other)))
    return fit, value, *found.about(value, intrinsic)["model_range"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    parser.add_argument("--histories", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0, help="that of the first history")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{hardware()}. Widths and errors are shares of the true value. Seconds are the processor's.")
    header(
        "History", "True value", "Held", "Median width", "Middle 90% of errors", "Rejected", "With spikes", "Seconds"
    )
    missed = False
    for name in chosen_rows(parser, options.only, CASES):
        (model, hints), started = CASES[name], processor_seconds()
        truth = ValueGrid(Storage(STORE | {"model": model}, CURVE).deal).value
        with tempfile.TemporaryDirectory() as folder:
            seeds = range(options.seed, options.seed + options.histories)
            paths = (write_history(Path(folder) / "history.csv", model, seed) for seed in seeds)
            fits, *figures = zip(*(valued(path, hints) for path in paths), strict=True)
        values, lows, highs = np.array(figures) / truth
        held, errors = ((lows <= 1) & (highs >= 1)).sum(), np.quantile(values - 1, [0.05, 0.95])
        counts = [sum(bool(getattr(fit, part)) for fit in fits) for part in ("misfit", "spikes")]
        cells = f"{held} of {len(fits)}", f"{np.median(highs - lows):.0%}", "{:+.0%} to {:+.0%}".format(*errors)
        row(name, f"{truth:,.0f}", *cells, *counts, f"{processor_seconds() - started:.0f}")
        missed |= held < SHARE * len(fits)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

"""Holds the gas backtest to its targets, on simulated histories and on real ones. Exits 1 if one is missed.

The simulated histories come from scripts/references/gas_histories.py. The real one is a file of TTF's day-ahead and
monthly prices from 2010 to 2025, whose months roll at ICE's expiry. Each row runs in a new process, and its seconds are
the processor's.
"""

import argparse
import contextlib
import csv
import io
import json
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import numpy as np

import plfeedback_energy
from plfeedback.cli.main import main as plfeedback
from plfeedback_energy.calibration.market import Market
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.curves.labels import months_from
from plfeedback_energy.replay.desk import STRATEGIES, Desk
from plfeedback_energy.replay.sessions import sessions_of
from scripts.benchmarks.measuring import (
    chosen_rows,
    hardware,
    header,
    in_fresh_process,
    peak_megabytes,
    processor_seconds,
    row,
)
from scripts.references.gas_histories import EXAMPLE, simulate

SECONDS, CUT, ERRORS = 180, 3, 3
CONTRACT = Path(plfeedback_energy.__file__).parent / "data" / "contract.yaml"
WINTER = {"start": "2024-10-01", "end": "2025-04-01"}
SPIKES = {
    "mean_reversion": 7,
    "short_vol": 1.0,
    "long_vol": 0.4,
    "spike_rate": 4,
    "spike_size": 0.4,
    "spike_decay": 200,
}
SIMULATED = {
    "A storage year": CONTRACT,
    "A winter swing": WINTER
    | {"kind": "swing", "strike": 32, "daily_max": 1e4, "total_min": 6e5, "total_max": 1.2e6, "model": EXAMPLE},
    "A fast winter store, with spikes": WINTER
    | {"capacity": 1e6, "injection": 3e4, "withdrawal": 5e4, "model": SPIKES},
}


def simulated(name, count):
    contract, rng, profits = read_contract(SIMULATED[name]).contract, np.random.default_rng(0), []
    model, day, desk = contract.model.values(), timedelta(1), None
    for _ in range(count):
        rows = simulate(model, contract.start - day, contract.end - day, rng)
        curves = {
            day: {months_from(start): price for start, price in curve.items()} for day, (_, curve) in rows.items()
        }
        sessions = sessions_of(Market(name, [], "", curves, {day: spot for day, (spot, _) in rows.items()}), contract)
        desk = desk or Desk(contract, sessions[0], name)
        profits.append([book.profit for book in desk.policy.trade(sessions)])
    return desk.value, np.mean(profits, 0), np.std(profits, 0, ddof=1), np.min(profits, 0), processor_seconds()


def real(history, year, folder):
    flags = ["--roll", "ice", "--years", year, "--calibrate", "3", "--json", "--run_dir", str(Path(folder, year))]
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()) as errors:
        if plfeedback(["backtest", str(CONTRACT), str(history), *flags]):
            raise RuntimeError(errors.getvalue())
    result, sums = json.loads(output.getvalue()), dict.fromkeys(STRATEGIES, 0.0)
    for entry in csv.DictReader(Path(result["ledger"]).read_text().splitlines()):
        sums[entry["strategy"]] += float(entry["present_value"])
    adds_up = all(abs(sums[name] - profit) < 0.01 for name, profit in result["strategies"].items())
    return result["initial_value"], result["strategies"], adds_up, processor_seconds(), peak_megabytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", nargs="?", type=Path, help="the real history (default: simulate only)")
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    parser.add_argument("--histories", type=int, default=60, help="how many to simulate (default: 60)")
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the real years' runs")
    parsed, met = parser.parse_args(), []
    names = chosen_rows(parser, parsed.only, [*SIMULATED, *map(str, range(2012, 2025) if parsed.history else ())])
    print(f"{hardware()}. Money is in millions.")
    if cases := [name for name in names if name in SIMULATED]:
        header("Contract", "Initial value", "Unhedged", "Hedged", "Deviations", "Cut", "Worst", "Seconds", "Met")
    for name in cases:
        value, means, deviations, worst, seconds = in_fresh_process(simulated, name, parsed.histories)
        errors, cut = deviations / parsed.histories**0.5, deviations[0] / deviations[1]
        # No forward hedges the windfall of a spike, and one such can make up nearly all of a deviation.
        met.append(bool((abs(means - value) < ERRORS * errors).all() and (cut >= CUT or "spikes" in name)))
        shown = (f"{mean / 1e6:.2f} ± {error / 1e6:.2f}" for mean, error in zip(means, errors, strict=True))
        both, least = (" and ".join(f"{each / 1e6:.2f}" for each in pair) for pair in (deviations, worst))
        row(name, f"{value / 1e6:.2f}", *shown, both, f"{cut:.1f}", least, f"{seconds:.0f}", met[-1])
    if years := [name for name in names if name not in SIMULATED]:
        header("Year", "Initial value", "Intrinsic", "Rolling intrinsic", "Unhedged", "Hedged", "Seconds", "MB", "Met")
    with tempfile.TemporaryDirectory() as scratch:
        for year in years:
            value, profits, adds_up, seconds, memory = in_fresh_process(
                real, parsed.history, year, parsed.keep or scratch
            )
            met.append(adds_up and seconds < SECONDS and profits["rolling_intrinsic"] >= profits["intrinsic"])
            money = (f"{each / 1e6:.2f}" for each in (value, *profits.values()))
            row(year, *money, f"{seconds:.0f}", f"{memory:.0f}", met[-1])
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())

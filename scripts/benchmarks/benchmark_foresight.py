"""Holds a battery's foresight and its simple rules to their references. Exits 1 if one is missed.

The project ships no real prices, so give it a folder of the downloads that `CASES` names. With --pypsa, that library
also solves the cases in which its model is the same. It needs no plfeedback, so give it an environment of its own:
pip install pypsa.
"""

import argparse
import json
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from plfeedback_energy.battery.foresight import foresight
from plfeedback_energy.battery.rules import baselines
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.power.reading import read_prices
from scripts.benchmarks.measuring import hardware, header, in_fresh_process, peak_megabytes, processor_seconds, row

EXACT, RULES = 1e-5, 0.005
DAY_AHEAD = {"power": 1, "energy": 2, "efficiency": "90%", "wear_cost": 5, "market": "day_ahead"}
REAL_TIME = {"power": 0.5, "energy": 1, "efficiency": "81%", "wear_cost": 10, "initial_energy": "50%"}


class Case(NamedTuple):
    files: list[str]
    column: str | None
    first_day: str
    terms: dict
    foresight: float
    rounding: float
    rules: dict[str, float]


CASES = {
    "France 2023": Case(
        ["entsoe_old_fr_2022.csv", "entsoe_old_fr_2023_edited.csv"],
        None,
        "2023-01-01",
        DAY_AHEAD,
        57_810.54,
        0.005,
        {"yesterday": 45_294, "last_7_days": 49_726},
    ),
    "Germany 2024, from 29 January": Case(
        ["smard_2024.csv"], "3", "2024-01-29", DAY_AHEAD, 73_837.20, 0.005, {"yesterday": 60_882, "last_7_days": 66_081}
    ),
    "New York 2019": Case(
        ["nyiso_nyc_5min_2016_2019.csv.gz"], "2", "2019-01-01", REAL_TIME | {"final_energy": "50%"}, 12_896, 0.5, {}
    ),
}


def battery(terms):
    return read_contract({"kind": "battery"} | terms).contract


def timed(contract, series):
    """The profit, and the CPU seconds that it took."""
    started = time.process_time()
    return foresight(contract, series).profit, time.process_time() - started


def against_references(prices):
    header("Case", "Strategy", "Profit", "Reference", "CPU seconds", "Met")
    for name, (series, first) in prices.items():
        case, contract = CASES[name], battery(CASES[name].terms)
        profit, seconds = timed(contract, series[first:])
        yield (met := abs(profit - case.foresight) <= max(EXACT * case.foresight, case.rounding))
        row(name, "foresight", f"{profit:,.2f}", f"{case.foresight:,}", f"{seconds:.1f}", met)
        for rule, dispatch in baselines(contract, series, first).items() if case.rules else ():
            yield (met := abs(dispatch.profit / case.rules[rule] - 1) <= RULES)
            row(name, rule, f"{dispatch.profit:,.0f}", f"{case.rules[rule]:,}", "", met)


def against_pypsa(prices, python):
    """PyPSA lets a battery charge and discharge at once. That never pays once prices are raised to zero."""
    header("Case, with no price under zero", "Foresight", "PyPSA", "CPU seconds", "PyPSA's", "Met")
    for name, (series, first) in prices.items():
        contract, part = replace(battery(CASES[name].terms), final_energy=None), series[first : first + 8928]
        part = replace(part, prices=part.prices.clip(0))
        case = {"terms": contract.plain(), "prices": part.prices.tolist(), "hours": float(part.hours[0])}
        script = Path(__file__).parent / "peers" / "pypsa_battery.py"
        done = subprocess.run(
            [python, "-I", script], input=json.dumps(case), stdout=subprocess.PIPE, text=True, check=True
        )
        theirs, their_seconds, version = json.loads(done.stdout.splitlines()[-1])
        ours, seconds = timed(contract, part)
        yield (met := abs(ours / theirs - 1) <= EXACT)
        cells = f"{ours:,.4f}", f"{theirs:,.4f} ({version})", f"{seconds:.1f}", f"{their_seconds:.1f}"
        row(f"{name}, {len(part):,} periods", *cells, met)


def costs(contract, series):
    """In a new process: the solver's CPU seconds, those of the whole process, and its peak megabytes."""
    return timed(contract, series)[1], processor_seconds(), peak_megabytes()


def growth(series):
    """All of a series, against its tenths one by one, which have the same prices. The target is for the process."""
    header("New York 2016 to 2019", "Periods", "Solver's CPU seconds", "Process's CPU seconds", "Peak MB", "Met")
    contract, tenth = battery(REAL_TIME), len(series) // 10
    part = np.mean([in_fresh_process(costs, contract, series[n * tenth : (n + 1) * tenth]) for n in range(10)], axis=0)
    whole = np.array(in_fresh_process(costs, contract, series))
    yield (met := bool((whole <= 10 * part)[1:].all()))
    row("A tenth, on average", f"{tenth:,}", *part.round(2), "")
    row("All", f"{len(series):,}", *whole.round(2), "")
    row("Ratio", 10, *(whole / part).round(1), met)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of price files")
    parser.add_argument("--pypsa", metavar="PYTHON", help="a Python that has PyPSA")
    parsed, prices = parser.parse_args(), {}
    print(hardware())
    for name, case in CASES.items():
        series = read_prices([parsed.folder / file for file in case.files], column=case.column)
        prices[name] = series, int(series.days.searchsorted(np.datetime64(case.first_day)))
    met = [*against_references(prices), *(against_pypsa(prices, parsed.pypsa) if parsed.pypsa else ())]
    sys.exit(0 if all([*met, *growth(prices["New York 2019"][0])]) else 1)


if __name__ == "__main__":
    main()

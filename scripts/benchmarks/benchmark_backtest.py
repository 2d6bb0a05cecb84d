"""Runs `plfeedback backtest` with its defaults on real prices, and holds it to its targets. Exits 1 if one is missed.

The prices are not shipped. docs/measurements/batteries.md says where they are from. Each row runs in a new
process, and its seconds and memory cover the whole command, from the imports to the report.
"""

import argparse
import gzip
import io
import json
import re
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from scripts.benchmarks.measuring import hardware, header, in_fresh_process, peak_megabytes, processor_seconds, row

NEW_YORK = {"power": 0.5, "energy": 1, "efficiency": "81%", "wear_cost": 10, "initial_energy": "50%"}
FRANCE = {"power": 1, "energy": 2, "efficiency": "90%", "wear_cost": 5, "market": "day_ahead"}
NEW_YORK_FILE = "nyiso_nyc_5min_2016_2019.csv.gz"
FRANCE_FILES = "entsoe_old_fr_2022.csv", "entsoe_old_fr_2023_edited.csv"
COLUMNS = "--column", "real_time", "--forecast_column", "day_ahead"
LEAST_PROFIT, SECONDS, MEGABYTES = 9300, 120, 2000
WEEKLY_PLAN, FORESIGHT, LEAST_LEAD = 49_726, 57_810.54, 0.02
"""France's references, from programmes that share no code with plfeedback."""


def measure(terms, *arguments):
    start = time.perf_counter()
    from plfeedback.cli.main import main

    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
    ):
        (contract := Path(folder, "battery.yaml")).write_text(json.dumps({"kind": "battery"} | terms))
        if main(["backtest", str(contract), *map(str, arguments), "--json", "--run_dir", f"{folder}/run"]):
            raise RuntimeError(err.getvalue())
    costs = {"seconds": time.perf_counter() - start, "cpu": processor_seconds(), "megabytes": peak_megabytes()}
    return json.loads(out.getvalue()) | costs


def shown(name, seed, result, is_met):
    money = (f"{each:,.0f}" for each in (result["profit"], result["foresight"], max(result["baselines"].values())))
    costs = (f"{result[name]:,.0f}" for name in ("seconds", "cpu", "megabytes"))
    row(name, seed, *money, f"{result['capture']:.1%}", *costs, "yes" if is_met else "NO")
    return is_met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", type=Path, help=f"the folder of {NEW_YORK_FILE}, {' and '.join(FRANCE_FILES)}")
    parser.add_argument("--only", default="", help="a regular expression for the rows to run: New York or France")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    if not (chosen := [name for name in ("New York", "France") if re.search(options.only, name)]):
        parser.error("--only matches neither New York nor France")
    print(f"{hardware()}.")
    columns = "Profit", "Foresight", "Best rule", "Of foresight", "Seconds", "Processor seconds", "Peak MB", "Met"
    header("Case", "Seed", *columns)
    met = []
    for seed in options.seeds if "France" in chosen else ():
        files = [options.prices / name for name in FRANCE_FILES]
        result = in_fresh_process(measure, FRANCE, *files, "--test_from", "2023-01-01", "--seed", seed)
        met.append(shown("France 2023", seed, result, result["profit"] >= WEEKLY_PLAN + LEAST_LEAD * FORESIGHT))
    if "New York" in chosen:
        file = options.prices / NEW_YORK_FILE
        for seed in options.seeds:
            whole = in_fresh_process(measure, NEW_YORK, file, *COLUMNS, "--test_from", "2019-01-01", "--seed", seed)
            is_cheap = whole["seconds"] < SECONDS and whole["megabytes"] < MEGABYTES
            met.append(shown("New York 2019", seed, whole, whole["profit"] >= LEAST_PROFIT and is_cheap))
        with tempfile.TemporaryDirectory() as folder:
            lines = gzip.decompress(file.read_bytes()).splitlines(keepends=True)
            (part := Path(folder, "tenth.csv")).write_bytes(b"".join(lines[: 1 + len(lines) // 10]))
            tenth = in_fresh_process(measure, NEW_YORK, part, *COLUMNS, "--test_from", "2016-04-20", "--seed", seed)
        growth = [whole[name] / tenth[name] for name in ("cpu", "megabytes")]
        met.append(shown("New York's first tenth", seed, tenth, max(growth) <= 10))
        print("\nTen times the history takes {:.1f} times the time, and {:.1f} times the memory.".format(*growth))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())

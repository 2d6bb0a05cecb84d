"""Runs `plfeedback value` with its defaults on swings with dated and indexed strikes. Exits 1 on a missed target.

Usage: python scripts/benchmarks/benchmark_swing.py [--only REGEX] [--seed N]
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from scripts.benchmarks.benchmark_storage import MEGABYTES, SECONDS, against, command
from scripts.benchmarks.measuring import chosen_rows, hardware, header, in_fresh_process, row
from scripts.references.swing_reference import CASES, curve, optimum

ERROR, WIDEST_RANGE = 0.003, 0.01
REFERENCE_ERROR = 2e-4


def run(terms, rows, seed):
    with tempfile.TemporaryDirectory() as temporary:
        contract, prices, folder = (Path(temporary, name) for name in ("contract.yaml", "curve.csv", "run"))
        contract.write_text(json.dumps(terms, indent=1))
        prices.write_text("start,end,price\n" + "".join(f"{a},{b},{price}\n" for a, b, price in rows))
        return in_fresh_process(command, "value", contract, prices, "--seed", seed, "--run_dir", folder)


def compare(description, cases, optimum, curve, widest_range):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", default="", help="a regular expression for the names of the cases")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names, missed = chosen_rows(parser, options.only, list(cases)), False
    print(hardware())
    header("Case", "Optimum", "Value", "Policy", "Network", "Upper bound", "Range", "Seconds", "MB", "Missed")
    for name in names:
        best, result = optimum(cases[name]), run(cases[name], curve(cases[name]), options.seed)
        low, high = (end / best - 1 for end in result["optimum_between"])
        met = {
            "value": abs(result["value"] / best - 1) <= ERROR,
            "range": high - low <= widest_range and low - REFERENCE_ERROR <= 0 <= high + REFERENCE_ERROR,
            "time": result["seconds"] <= SECONDS,
            "memory": result["megabytes"] <= MEGABYTES,
        }
        missed |= not all(met.values())
        row(
            name,
            f"{best:.6g}",
            against(best, result, "value", "stderr"),
            result["policy"],
            against(best, result, "network_value"),
            against(best, result, "upper_bound", "upper_bound_stderr"),
            f"{high - low:.2%}",
            f"{result['seconds']:.0f}",
            f"{result['megabytes']:,.0f}",
            ", ".join(target for target, is_met in met.items() if not is_met) or "none",
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(compare(__doc__, CASES, optimum, curve, WIDEST_RANGE))

"""Runs `plfeedback value` on three portfolios with the defaults, and exits 1 if one misses its targets.

The optima are those of scripts/references, which share no code with the product. Each row runs in a new process.
"""

import argparse
import contextlib
import io
import json
import sys
import tempfile
import time
from pathlib import Path

from plfeedback.cli.main import main as plfeedback
from scripts.benchmarks.measuring import (
    chosen_rows,
    hardware,
    header,
    in_fresh_process,
    peak_megabytes,
    processor_seconds,
    row,
)
from scripts.references import portfolio_reference as cases
from scripts.references import storage_reference

WITHIN, WIDTH, SECONDS, MEGABYTES = 0.003, 0.02, 300, 2048
CASES = {
    "ten equal": (cases.TEN_EQUAL, lambda: storage_reference.optimum(cases.AS_ONE_STORE, cases.CURVE)),
    "two unlike": (cases.TWO_UNLIKE, lambda: cases.optimum(cases.TWO_UNLIKE, cases.CURVE)),
    "ten unlike": (cases.TEN_UNLIKE, lambda: None),
}


def measure(name, seed, keep):
    with tempfile.TemporaryDirectory() as folder:
        contract, curve = Path(folder, "portfolio.yaml"), Path(folder, "curve.csv")
        contract.write_text(json.dumps(CASES[name][0]))
        curve.write_text("start,end,price\n" + "".join(f"{a},{b},{price}\n" for a, b, price in cases.CURVE))
        command = ["value", contract, curve, "--json", "--seed", seed, "--run_dir", Path(keep or folder, name)]
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if plfeedback(list(map(str, command))):
                raise SystemExit(f"{name} failed.")
    return json.loads(output.getvalue()), processor_seconds(), peak_megabytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", metavar="DIR", help="a folder in which to keep the runs")
    options = parser.parse_args()
    print(f"{hardware()}. Peak memory leaves out the second process.")
    columns = "Optimum", "Value", "Standard error", "Off by", "Upper bound", "Width of range", "Parts alone"
    header("Portfolio", *columns, "Seconds", "Processor seconds", "Peak MB", "Met")
    missed = False
    for name in chosen_rows(parser, options.only, CASES):
        start = time.monotonic()
        found, processor, megabytes = in_fresh_process(measure, name, options.seed, options.keep)
        seconds, best, (low, high) = time.monotonic() - start, CASES[name][1](), found["optimum_between"]
        off, width = found["value"] / best - 1 if best else None, high / low - 1
        is_met = abs(off) <= WITHIN and best <= high if best else width < WIDTH
        verdict = "NO" if not is_met else "too large" if seconds > SECONDS or megabytes > MEGABYTES else "yes"
        values = f"{best:,.1f}" if best else "", f"{found['value']:,.1f}", f"{found['stderr'] / found['value']:.3%}"
        bounds = f"{found['upper_bound']:,.1f}", f"{width:.2%}", f"{found['sum_alone']:,.1f}"
        costs = (f"{each:.0f}" for each in (seconds, processor, megabytes))
        row(name, *values, f"{off:+.2%}" if best else "", *bounds, *costs, verdict)
        missed |= verdict != "yes"
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

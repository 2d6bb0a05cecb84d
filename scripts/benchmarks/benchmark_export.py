"""Exports the grid's policy for a year of storage, and runs the file by onnxruntime. Exits 1 if it loses over 0.1%.

Usage: python scripts/benchmarks/benchmark_export.py [--only REGEX]
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime

from plfeedback import load
from plfeedback.toolkit import sample_mean
from plfeedback_energy.valuation.grid import grid_of
from plfeedback_energy.valuation.sample import draw_normals, follow
from scripts.benchmarks.benchmark_storage import command
from scripts.benchmarks.measuring import chosen_rows, hardware, header, in_fresh_process, processor_seconds, row
from scripts.references.storage_cases import HARD, TWO_FACTORS

TOLERANCE, PATHS = 0.001, 256
STEPPED, CURVE = HARD["stepped"]
CASES = {
    "stepped, two factors": STEPPED | {"model": TWO_FACTORS},
    "stepped, max_cycles": STEPPED | {"max_cycles": 1.1},
}


def measure(terms):
    with tempfile.TemporaryDirectory() as temporary:
        contract, prices, run, file = (Path(temporary, name) for name in ("c.yaml", "curve.csv", "run", "p.onnx"))
        contract.write_text(json.dumps(terms))
        prices.write_text("start,end,price\n" + "".join(f"{a},{b},{price}\n" for a, b, price in CURVE))
        # An untrained network leaves the grid's policy as the one that is reported.
        value = command("value", contract, prices, "--iterations", 1, "--run_dir", run)["value"]
        solution, began = load(run), processor_seconds()
        solution.export(file)
        seconds, megabytes = processor_seconds() - began, file.stat().st_size / 1e6
        session, deal = onnxruntime.InferenceSession(file), solution.problem.deal

    def served(step, *state):
        x = np.column_stack(state)[:, : solution.problem.state_dim].astype(np.float32)
        return session.run(None, {"t": np.full(len(x), deal.decisions.times[step], np.float32), "x": x})[0][:, 0]

    earned = grid_of(deal).variance_reduced([follow(deal, draw_normals(deal, PATHS, 1), served)])[0]
    return value, sample_mean(earned / value - 1), seconds, megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the names of the cases")
    names, missed = chosen_rows(parser, parser.parse_args().only, list(CASES)), False
    print(hardware())
    header("Case", "Reported value", "The file earns", "Standard error", "CPU seconds to export", "File, MB")
    for name in names:
        value, error, seconds, megabytes = in_fresh_process(measure, CASES[name])
        missed |= error.value < -TOLERANCE
        row(name, f"{value:,.0f}", f"{error.value:+.3%}", f"{error.stderr:.3%}", f"{seconds:.0f}", f"{megabytes:.0f}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

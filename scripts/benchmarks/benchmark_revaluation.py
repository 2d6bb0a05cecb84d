"""Times `plfeedback value` a day on, afresh, with --start_from and with --quick. Exits 1 on a missed target.

Each is a whole command in a new process. The curve moves as in the model, by 3% at the front, and each month by a
further 0.5% at random. With --chain, it then revalues on so many more days, each from the last, and ends with a fresh
valuation. Run it on an idle machine: the targets are in wall time.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import yaml

from plfeedback_energy.curves import read_curve
from scripts.benchmarks.measuring import chosen_rows, hardware, header, processor_seconds, row
from scripts.references.storage_cases import EXAMPLE_CURVE, PUBLISHED

TARGETS = {"--start_from": (3, 0.0005), "--quick": (5, 0.001)}
"""How many times faster than afresh, and how near."""
CASES = {
    "A": PUBLISHED["A"],
    "example": (yaml.safe_load(EXAMPLE_CURVE.with_name("contract.yaml").read_text()), read_curve(EXAMPLE_CURVE).rows()),
}


def value(folder, terms, curve, *flags):
    (folder / "contract.yaml").write_text(json.dumps(terms, default=str))
    (folder / "curve.csv").write_text("start,end,price\n" + "".join(f"{a},{b},{price}\n" for a, b, price in curve))
    command = [sys.executable, "-m", "plfeedback", "value", "contract.yaml", "curve.csv", "--json", *flags]
    wall, processor = time.perf_counter(), processor_seconds()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout) | {"wall": time.perf_counter() - wall, "processor": processor_seconds() - processor}


def next_day(terms, curve, result, random):
    """The terms after the first move of a result, and a moved curve."""
    today = date.fromisoformat(str(terms.get("valuation_date", terms["start"])))
    level = terms.get("initial_inventory", 0) + result["first_move"] * (str(today) == result["first_day"])
    shocks = 0.03 * random.choice([-1, 1]) * np.exp(-np.arange(len(curve)) / 6) + random.normal(0, 0.005, len(curve))
    moved = [[a, b, round(price * np.exp(shock), 3)] for (a, b, price), shock in zip(curve, shocks, strict=True)]
    return terms | {"valuation_date": today + timedelta(1), "initial_inventory": level}, moved


def compared(name, how, result, fresh):
    """Prints a row, and says whether it meets its targets."""
    (times, share), (low, high) = TARGETS.get(how, (1, 0)), result["optimum_between"]
    faster, off = fresh["wall"] / result["wall"], result["value"] / fresh["value"] - 1
    is_met = faster >= times and abs(off) <= share and "not_reused" not in result["note_codes"]
    figures = f"{result['value']:,.0f} ± {result['stderr']:,.0f}", f"{off:+.3%}", f"{high / low - 1:.2%}"
    seconds = f"{result['wall']:.1f}", f"{result['processor']:.1f}", f"{faster:.1f}"
    row(name, how, *figures, *seconds, "yes" if is_met else "NO")
    return is_met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the contracts")
    parser.add_argument("--chain", type=int, default=0, metavar="DAYS", help="further days, such as 20")
    options, met = parser.parse_args(), []
    print(hardware())
    header("Contract", "Command", "Value", "Off by", "Range", "Seconds", "Processor seconds", "Times faster", "Met")
    for name in chosen_rows(parser, options.only, CASES):
        with tempfile.TemporaryDirectory() as temporary:
            folder, inputs, random = Path(temporary), CASES[name], np.random.default_rng(0)
            result = value(folder, *inputs)
            for day in range(1, 2 + options.chain):
                inputs = next_day(*inputs, result, random)
                result = value(folder, *inputs, "--start_from", result["run"])
                if day in (1, 1 + options.chain):
                    fresh, quick = value(folder, *inputs), value(folder, *inputs, "--quick")
                    rows = {"afresh": fresh, "--start_from": result, "--quick": quick}
                    met += [compared(f"{name}, day {day}", how, each, fresh) for how, each in rows.items()]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())

"""Runs `plfeedback value` with its defaults on contracts whose prices have spikes. Exits 1 on a missed target."""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from scripts.benchmarks.benchmark_storage import command
from scripts.benchmarks.measuring import chosen_rows, hardware, header, in_fresh_process, processor_seconds, row

ERROR, WIDEST_RANGE = 0.003, 0.01

# The parameters of QuantLib's Python example, on days 93 to 123.
SWING = {"kind": "swing", "valuation_date": "2025-01-01", "start": "2025-04-04", "end": "2025-05-05", "daily_max": 1}
SWING |= {"strike": 30}
SWING["model"] = {"mean_reversion": 1, "short_vol": 0.1, "spike_rate": 1, "spike_size": 0.25, "spike_decay": 4}
FLAT = "start,end,price\n2025-04-04,2025-05-04,30\n"

STORE = {"valuation_date": "2024-03-27", "start": "2024-04-01", "end": "2025-04-01", "capacity": 1e6}
STORE |= {"injection": 1e6 / 110, "withdrawal": 1e6 / 59, "injection_cost": 0.3, "withdrawal_cost": 0.2}
STORE["model"] = {"mean_reversion": 7, "short_vol": 1.4, "long_vol": 0.3}
STORE["model"] |= {"spike_rate": 4, "spike_size": 0.4, "spike_decay": 200}
TTF = Path(__file__).parents[2] / "plugins" / "plfeedback_energy" / "data" / "ttf_2024-03-27.csv"


class Case(NamedTuple):
    terms: dict
    curve: str
    optimum: float | None = None
    doubt: float = 0.0
    """How well the optimum is known."""


CASES = {
    "swing, no limit": Case(SWING, FLAT, 40.1289, 5e-5),
    "swing, 5 units": Case(SWING | {"total_max": 5}, FLAT, 8.58, 0.01),
    "a year's store": Case(STORE, TTF.read_text()),
}


def valued(case, seed):
    with tempfile.TemporaryDirectory() as temporary:
        contract, curve, run = (Path(temporary, name) for name in ("contract.yaml", "curve.csv", "run"))
        contract.write_text(json.dumps(case.terms))
        curve.write_text(case.curve)
        return command("value", contract, curve, "--seed", seed, "--run_dir", run) | {"cpu": processor_seconds()}


def ours(names, seed):
    figures = "Optimum", "Value", "Error", "Network", "Range", "Width"
    header("Case", *figures, "Seconds", "CPU seconds", "MB", "Notes", "Met")
    for name in names:
        case = CASES[name]
        found = in_fresh_process(valued, case, seed)
        value, (low, high), best = found["value"], found["optimum_between"], case.optimum
        is_right = not best or (abs(value / best - 1) <= ERROR and low - case.doubt <= best <= high + case.doubt)
        yield (met := is_right and high - low < WIDEST_RANGE * value)
        row(
            name,
            best or "",
            f"{value:,.4f} ± {found['stderr']:,.4f}, by the {found['policy']}",
            f"{value / best - 1:+.3%}" if best else "",
            f"{found['network_value']:,.4f} ± {found['network_value_stderr']:,.4f}",
            f"{low:,.4f} to {high:,.4f}",
            f"{(high - low) / value:.2%}",
            *(f"{found[key]:,.0f}" for key in ("seconds", "cpu", "megabytes")),
            ", ".join(found["note_codes"]),
            met,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the cases to run")
    parser.add_argument("--seed", type=int, default=0)
    parsed = parser.parse_args()
    names = chosen_rows(parser, parsed.only, CASES)
    print(hardware())
    met = list(ours(names, parsed.seed))
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()

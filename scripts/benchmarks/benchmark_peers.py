"""The time to come within 0.1% of the optimum, against StOpt, QuantLib and Neuromancer.

Each peer runs under the interpreter that its flag names, and is left out without one. They need no plfeedback:

    python -m venv peers && peers/bin/pip install pystopt QuantLib neuromancer wandb

Every side has a ladder of efforts, and each rung runs in a fresh process. A rung counts if it is within 0.1% by two
standard errors. A plain run starts at the rung that counted when the ladders were last searched, and climbs if it must.
With --search it starts at the foot, and the next rung must count too, with the next seed. A side that never counts
shows its last rung.

A policy is judged on fresh paths, off the clock. "Seconds" run from the end of the imports until the side has its
policy or value. "Whole" runs from the start of the process until its call returns. So that has the imports, and for us
also the valuation on fresh paths that `solve` ends with, or the bound and the hedges of `--quick`. Train
something first, so that the kernel is compiled.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scripts.benchmarks.measuring import chosen_rows, hardware, header, row
from scripts.references.shortfalls import LinearQuadratic, Store, Swing

ERROR = 1e-3
MODULES = {"ours": "ours", "stopt": "stopt_storage", "quantlib": "quantlib_options"}
MODULES |= {"neuromancer": "neuromancer_regulator"}
# Neuromancer imports wandb, which must send nothing, and Numba, which would compile plotting code for long.
OFFLINE = {"WANDB_MODE": "disabled", "WANDB_ERROR_REPORTING": "false", "NUMBA_DISABLE_JIT": "1"}


class Side(NamedTuple):
    name: str
    tool: str
    method: str
    wording: str
    """Of a rung."""
    ladder: list
    found: object
    """The rung that the last search ended on."""


class Case(NamedTuple):
    states: int
    terms: dict
    judge: type | float
    """What solves the problem and judges a policy, or else the published optimum."""
    paths: int
    sides: list[Side]


def training(method, found, ladder=(100, 200, 400, 800, 1600)):
    return Side("plfeedback, training", "ours", method, "{:,} iterations", list(ladder), found)


QUICK = Side("plfeedback, `--quick` grid", "ours", "quick", "", [None], None)


def storage(factors, sample, nodes):
    """Warin's reservoir (arXiv 2106.08097). More factors come with fees, without which the long one would drop out."""
    model = {"mean_reversion": 3.65, "short_vol": 0.08 * 365**0.5, "long_vol": 0.3, "seasonal_vol": 0.2}
    terms = {"start": "2025-01-01", "end": "2026-01-01", "capacity": 100, "initial_inventory": 50}
    terms |= {"injection": 5, "withdrawal": 10, "model": dict(list(model.items())[: factors + 1])}
    terms |= {"injection_cost": 0.6, "withdrawal_cost": 0.4} if factors > 1 else {}
    forwards = [30 + 5 * math.cos(2 * math.pi * day / 365) + math.cos(2 * math.pi * day / 7) for day in range(365)]
    samples = [(8000, 4), (16_000, 4), (32_000, 5), (64_000, 6)]
    trees = ("{} nodes a slow factor", [3, 5, 7, 9, 13, 19]) if factors > 1 else ("", [None])
    sides = [training("network", 1200, (300, 600, 1200)), QUICK]
    sides += [Side("StOpt, regression", "stopt", "regression", "{:,} paths, {} meshes", samples, sample)]
    sides += [Side("StOpt, tree", "stopt", "tree", *trees, nodes)]
    return Case(1 + factors, {"terms": terms, "forwards": forwards}, Store, 1024, sides)


def swing():
    """The parameters of QuantLib's Python example, with at most 5 units on days 93 to 123."""
    terms = {"kind": "swing", "valuation_date": "2025-01-01", "start": "2025-04-04", "end": "2025-05-05"}
    terms |= {"strike": 30, "daily_max": 1, "total_max": 5}
    terms["model"] = {"mean_reversion": 1, "short_vol": 0.1, "spike_rate": 1, "spike_size": 0.25, "spike_decay": 4}
    grids = [(31, 25, 50), (62, 50, 100), (124, 50, 200), (124, 100, 200), (248, 100, 400)]
    peer = Side("QuantLib, finite differences", "quantlib", "swing", "{} by {} by {} points", grids, grids[2])
    return Case(3, {"terms": terms, "forwards": [30] * 31}, Swing, 4096, [training("network", 400), QUICK, peer])


def max_call():
    """Becker, Cheridito and Jentzen (2019) bound its value by 26.156 and 26.162."""
    terms = {"assets": 5, "spot": 100.0, "strike": 100.0, "interest": 0.05, "dividends": 0.1, "volatility": 0.2}
    fits = [(8_000, 2), (32_000, 3), (64_000, 4)]
    peer = Side("QuantLib, regression", "quantlib", "max_call", "{:,} paths, degree {}", fits, fits[-1])
    return Case(5, terms | {"horizon": 3.0, "dates": 9}, 26.159, 0, [training("max_call", 800), peer])


def regulator():
    from scripts.references.known_optima import Regulator

    problem = Regulator(states=4, controls=2)
    terms = {"a": problem.a.tolist(), "b": problem.b.tolist(), "steps": problem.time_steps}
    peer = Side("Neuromancer", "neuromancer", "regulator", "{:,} iterations", [125 << k for k in range(5)], 250)
    terms["dt"] = problem.horizon / problem.time_steps
    return Case(4, terms, LinearQuadratic, 16_384, [training("regulator", 200), peer])


CASES = {
    "storage, one factor": lambda: storage(1, (32_000, 5), None),
    "storage, two factors": lambda: storage(2, (64_000, 6), 3),
    "storage, three factors": lambda: storage(3, (64_000, 6), 5),
    "swing with spikes": swing,
    "max call": max_call,
    "regulator": regulator,
}


class Contest:
    """A case, with its optimum and the fresh paths that every side's policy follows."""

    def __init__(self, case, folder, pythons):
        self.case, self.folder, self.pythons, self.optimum = case, Path(folder), pythons, case.judge
        if case.paths:
            self.judge = case.judge(**case.terms)
            self.fresh = self.judge.simulate(case.paths, np.random.default_rng([1, 2, 3]))
            self.optimum, self.seen = self.judge.solve(self.fresh)
            np.save(self.folder / "fresh.npy", self.fresh)

    def run(self, side, effort, seed):
        """The side's times, with its error as a share of the optimum: the worse one, of a policy and a value."""
        command = [self.pythons[side.tool], "-m", f"scripts.benchmarks.peers.{MODULES[side.tool]}", side.method]
        job = {"case": self.case.terms, "effort": effort, "seed": seed, "folder": str(self.folder)}
        (moves := self.folder / "moves.npy").unlink(missing_ok=True)
        asked, where = json.dumps(job | {"launched": time.time()}), {"cwd": Path(__file__).parents[2]}
        done = subprocess.run(command, input=asked, capture_output=True, text=True, env=os.environ | OFFLINE, **where)
        if done.returncode:
            sys.exit(f"{side.name} failed under {command[0]}:\n{done.stderr[-2000:]}")
        found, errors = json.loads(done.stdout), []
        if "value" in found:
            errors.append((abs(found["value"] - self.optimum), found.get("stderr", 0)))
        if moves.exists():
            lost = self.judge.shortfalls(self.fresh, self.seen, np.load(moves))
            errors.append((lost.mean(), lost.std() / math.sqrt(len(lost))))
        error, stderr = (each / self.optimum for each in max(errors))
        text = f"{error:.3%}" + f" ± {stderr:.3%}" * bool(stderr)
        print(f"{side.name}, {effort}, seed {seed}: {text}, {found['cpu']:.2f} CPU seconds", file=sys.stderr)
        return found | {"effort": effort, "error": text, "counts": error + 2 * stderr <= ERROR}

    def climb(self, side, seed, search):
        ladder = side.ladder[0 if search else side.ladder.index(side.found) :]
        for k, effort in enumerate(ladder):
            found = self.run(side, effort, seed)
            if found["counts"] and search and len(ladder) > 1:
                found["counts"] = self.run(side, ladder[min(k + 1, len(ladder) - 1)], seed + 1)["counts"]
            if found["counts"]:
                break
        return found


def cells(side, found):
    effort = side.wording.format(*np.ravel(found["effort"]))
    times = (f"{found[key]:.{2 if found[key] < 1 else 1}f}" for key in ("seconds", "cpu", "whole"))
    return side.name, effort, found["error"], "yes" if found["counts"] else "no", *times


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default="", help="a regular expression for the cases to run")
    parser.add_argument("--sides", default="", help="a regular expression for the sides to run")
    for peer in list(MODULES)[1:]:
        parser.add_argument(f"--{peer}", metavar="PYTHON", help="an interpreter that has this peer")
    parser.add_argument("--search", action="store_true", help="climb each ladder from its foot")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    pythons = {
        tool: os.path.abspath(path) if os.sep in path else path for tool in MODULES if (path := vars(options).get(tool))
    }
    pythons["ours"] = sys.executable
    cases = {name: CASES[name]() for name in chosen_rows(parser, options.only, list(CASES))}
    offered = {side.name: None for case in cases.values() for side in case.sides if side.tool in pythons}
    sides = chosen_rows(parser, options.sides, list(offered))
    print(f"{hardware()}. Seed {options.seed}.")
    header("Case", "States", "Optimum", "Side", "Effort", "Error", "Within 0.1%", "Seconds", "CPU seconds", "Whole")
    for name, case in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            contest = Contest(case, folder, pythons)
            for side in (side for side in case.sides if side.name in sides):
                found = contest.climb(side, options.seed, options.search)
                row(name, case.states, f"{contest.optimum:,.6g}", *cells(side, found))


if __name__ == "__main__":
    main()

"""Trains each constrained problem with the defaults, and holds it to its targets. Exits 1 if one is missed.

The optima are those of scripts/references/constraint_references.py. Each row runs in a new process, and its seconds,
which are the processor's, cover training and the value and levels on fresh paths. With --neuromancer, that library also
solves two of the problems by a penalty. Give it an environment of its own, with `pip install neuromancer`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from plfeedback import Always, Chance, DiscreteProblem, Expectation, Fixed, PLFeedbackWarning, Unbounded, solve
from plfeedback_benchmarks.epidemic import Epidemic
from plfeedback_benchmarks.reservoir import Reservoir
from scripts.benchmarks.measuring import chosen_rows, hardware, header, in_fresh_process, processor_seconds, row

SECONDS, UNDER_A_CHANCE, OVER_A_LIMIT = 90, 0.003, 1e-3


class Walk(DiscreteProblem):
    """Its cost is counted in `cost_unit`s, and its constraint in `limit_unit`s."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 20
    controls, initial = Unbounded(1), Fixed([1.0])

    def __init__(self, limit: float = 0.2, cost_unit: float = 1.0, limit_unit: float = 1.0):
        self.limit, self.cost_unit, self.limit_unit = limit, cost_unit, limit_unit

    def step(self, t, dt, x, u, z):
        return x + u * dt + dt.sqrt() * z

    def stage_cost(self, t, dt, x, u):
        return self.cost_unit * dt * u[:, 0] ** 2

    def side_constraints(self):
        unit = self.limit_unit
        return {"spread": Expectation(terminal=lambda x: unit * x[:, 0] ** 2, at_most=unit * self.limit)}


class AboveThroughout(Walk):
    when = None

    def stage_cost(self, t, dt, x, u):
        return super().stage_cost(t, dt, x, u) / 2

    def side_constraints(self):
        return {"above": Chance(lambda t, x: self.limit_unit * x[:, 0], at_least=self.limit, when=self.when)}


class AboveAtTheEnd(AboveThroughout):
    initial, when = Fixed([0.0]), [1.0]


class UnderACeiling(Walk):
    initial = Fixed([0.0])

    def step(self, t, dt, x, u, z):
        return x + u * dt + 0.3 * (z / 2**0.5).erf()

    def side_constraints(self):
        return {"under": Always(lambda t, x: self.limit - x[:, 0])}


class EpidemicInThousandths(Epidemic):
    def side_constraints(self):
        beds = super().side_constraints()["beds"]
        return {"beds": replace(beds, margin=lambda t, x: 1000 * beds.margin(t, x))}


class Case(NamedTuple):
    problem: Callable
    optimum: float | None = None
    """`None` if no policy meets the limit."""
    within: float = 0.0
    price: float = 0.0
    price_within: float = float("inf")
    ceiling: float | None = None
    """For `Always`: the number that its margin is measured from."""


CASES = {
    "expectation": Case(Walk, 1.740700, 0.002, 5.640794, 0.03),
    "chance at the end": Case(partial(AboveAtTheEnd, 0.95), 0.5945, 0.015, 3.877),
    "chance throughout": Case(partial(AboveThroughout, 0.95), 0.1965, 0.015, 2.753),
    "reservoir": Case(Reservoir, 10_308, 0.001, 642),
    "epidemic": Case(Epidemic, 4.594190, 0.005, 88.4, ceiling=0.1),
    "epidemic on a budget": Case(partial(Epidemic, budget=10.0), 0.668568, 0.005, 0.01324),
    "always, under noise": Case(partial(UnderACeiling, 0.5), 0.778, float("inf"), 1.815, ceiling=0.5),
    "expectation of 0.04": Case(partial(Walk, 0.04)),
    "expectation, 1,000 times the cost": Case(partial(Walk, cost_unit=1e3), 1740.700, 0.002, 5640.794, 0.03),
    "expectation, 1,000 times the amount": Case(partial(Walk, limit_unit=1e3), 1.740700, 0.002, 5.640794e-3, 0.03),
    "chance at the end, 1,000 times the cost": Case(partial(AboveAtTheEnd, 0.95, cost_unit=1e3), 594.5, 0.015, 3877),
    "chance at the end, 1,000 times the margin": Case(
        partial(AboveAtTheEnd, 0.95, limit_unit=1e3), 0.5945, 0.015, 3.877
    ),
    "epidemic, 1,000 times the margin": Case(EpidemicInThousandths, 4.594190, 0.005, 0.0884, ceiling=100.0),
}
PEER_LIMITS = {"expectation": 0.2, "epidemic": 0.1}


def measure(name, seed):
    warnings.simplefilter("ignore", PLFeedbackWarning)  # The table lists the notes.
    start, problem = processor_seconds(), CASES[name].problem()
    with tempfile.TemporaryDirectory() as folder:
        solution = solve(problem, seed=seed, run_dir=folder, trainer={"enable_progress_bar": False})
        estimate, (result,) = solution.estimate, solution.constraints.values()
        codes = sorted({note.code for note in solution.notes})
    return estimate, result, codes, processor_seconds() - start


def with_error(value, stderr):
    return f"{value:,.6g}" + f" ± {stderr:.1g}" * (stderr > 1e-7 * abs(value))  # Any less is rounding.


def judged(case, estimate, result, codes):
    """The row's cells, and whether it meets its targets."""
    level, limit = result.level.value, result.limit
    if case.ceiling:
        level, limit = case.ceiling - result.worst_margin, case.ceiling
    cells = [with_error(level, result.level.stderr), f"{limit:g}"]
    if case.optimum is None:
        return ["None", "", "", *cells, "", ""], not result.met and "limit_not_met" in codes
    (constraint,) = case.problem().side_constraints().values()
    is_kept = level >= limit - UNDER_A_CHANCE if isinstance(constraint, Chance) else level < limit * (1 + OVER_A_LIMIT)
    off, price_off = estimate.value / case.optimum - 1, result.price / case.price - 1
    value = [f"{case.optimum:,.7g}", with_error(estimate.value, estimate.stderr), f"{off:+.3%}"]
    passed = is_kept and abs(off) <= case.within and abs(price_off) <= case.price_within
    return [*value, *cells, f"{result.price:.4g}", f"{price_off:+.1%}"], passed


def by_neuromancer(python, name, weights, seed):
    script = Path(__file__).parent / "peers" / "neuromancer_penalties.py"
    command = [python, script, name, "--weights", *map(str, weights), "--seed", str(seed)]
    # Neuromancer imports wandb, which must send nothing, and Numba, which would compile plotting code for long.
    offline = {"WANDB_MODE": "disabled", "WANDB_ERROR_REPORTING": "false", "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | offline, check=False)
    if done.returncode:
        raise SystemExit(f"Neuromancer failed under {python}:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def side_by_side(ours, python, weights):
    header("Problem", "Seed", "Solver", "Cost", "Off by", "Level", "Over its limit by", "Seconds")
    for (name, seed), (estimate, result, _, seconds) in ours.items():
        if name not in PEER_LIMITS:
            continue
        case, limit = CASES[name], PEER_LIMITS[name]
        level = limit - result.worst_margin if case.ceiling else result.level.value
        own = {"cost": estimate.value, "cost_stderr": estimate.stderr, "seconds": seconds}
        solvers = {"plfeedback": own | {"level": level, "level_stderr": result.level.stderr}}
        for weight, found in zip(weights, by_neuromancer(python, name, weights, seed), strict=True):
            solvers[f"Neuromancer, weight {weight:g}"] = found
        for solver, found in solvers.items():
            cells = []
            for key, aim in (("cost", case.optimum), ("level", limit)):
                cells += [with_error(found[key], found[f"{key}_stderr"]), f"{found[key] / aim - 1:+.2%}"]
            row(name, seed, solver, *cells, f"{found['seconds']:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--neuromancer", metavar="PYTHON", help="an interpreter that can import neuromancer")
    parser.add_argument("--weights", type=float, nargs="+", default=[10, 20, 100], help="of Neuromancer's penalty")
    options = parser.parse_args()
    chosen = chosen_rows(parser, options.only, CASES)
    if options.neuromancer and not PEER_LIMITS.keys() & chosen:
        parser.error(f"--neuromancer needs one of these rows: {'; '.join(PEER_LIMITS)}")
    print(f"{hardware()}. A row may take {SECONDS} s. A figure after ± is a standard error.")
    columns = "Optimum", "Value", "Off by", "Level", "Limit", "Price", "Price off by"
    header("Problem", "Seed", *columns, "Notes", "Seconds", "Met")
    missed, found = False, {}
    for name in chosen:
        for seed in options.seeds:
            estimate, result, codes, seconds = found[name, seed] = in_fresh_process(measure, name, seed)
            cells, passed = judged(CASES[name], estimate, result, codes)
            verdict = "NO" if not passed else "too slow" if seconds > SECONDS else "yes"
            row(name, seed, *cells, ", ".join(codes), f"{seconds:.0f}", verdict)
            missed |= verdict != "yes"
    if options.neuromancer:
        side_by_side(found, options.neuromancer, options.weights)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

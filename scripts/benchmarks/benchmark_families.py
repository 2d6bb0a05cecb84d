"""Trains each family once with the defaults, and holds its members to their targets. Exits 1 if one is missed.

The puts are those of Longstaff and Schwartz (2001), the backlogs have a closed form, and the optima of `reorder` are
those of Zheng and Federgruen (1991). Each member is also exported, and simulated with NumPy and onnxruntime alone.
Every training runs in a new process. Its seconds are the processor's, and cover training and the value on fresh paths.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnxruntime
import torch

from plfeedback import Fixed, StoppingProblem, solve
from plfeedback_inventory.backlog import Backlog
from plfeedback_inventory.reorder import Reorder
from scripts.benchmarks.measuring import (
    chosen_rows,
    hardware,
    header,
    in_fresh_process,
    peak_megabytes,
    processor_seconds,
    row,
)

SECONDS, MEGABYTES, SINGLE_TRAININGS, STANDARD_ERRORS = 120, 2048, 4, 4
STRIKE, INTEREST, DATES = 40.0, 0.06, 50
RUNS, WARM_UP, PERIODS = 1024, 200, 1000


class Put(StoppingProblem):
    state_dim, noise_dim, horizon, time_steps, maximize = 1, 1, 1.0, DATES, True

    def __init__(self, spot: float = 40.0, volatility: float = 0.2):
        self.initial, self.volatility = Fixed([spot]), volatility

    def step(self, t, dt, x, z):
        return x * torch.exp((INTEREST - self.volatility**2 / 2) * dt + self.volatility * math.sqrt(dt) * z)

    def stopping_cost(self, t, x):
        return -torch.exp(-INTEREST * t) * (STRIKE - x[:, 0]).relu()


def put_earnings(act, rng, spot, volatility):
    price = np.full(1 << 16, float(spot))
    paid, is_alive, dt = np.zeros_like(price), np.ones(len(price), bool), 1 / DATES
    for n in range(DATES + 1):
        stops = is_alive & (act(n * dt, price[:, None])[:, 0] > 0.5 if n < DATES else True)
        paid[stops], is_alive = math.exp(-INTEREST * n * dt) * (STRIKE - price[stops]).clip(0), is_alive & ~stops
        price *= np.exp((INTEREST - volatility**2 / 2) * dt + volatility * math.sqrt(dt) * rng.normal(size=len(price)))
    return paid


def backlog_costs(act, rng, penalty):
    x, total = np.full((RUNS, 4), 5.0), 0
    for period in range(WARM_UP + PERIODS):
        left = x[:, 0] - rng.normal(5, 1.6, RUNS)
        x = np.column_stack([left + x[:, 1], x[:, 2:], act(0, x)])
        total += (period >= WARM_UP) * np.maximum(left, -penalty * left)
    return total / PERIODS


def reorder_costs(act, rng, mean_demand):
    stock, total = np.zeros(RUNS), 0
    for period in range(WARM_UP + PERIODS):
        orders, units = act(0, stock[:, None]).T
        stock = stock + orders * units - rng.poisson(mean_demand, RUNS)
        total += (period >= WARM_UP) * (64 * orders + np.maximum(stock, -9 * stock))
    return total / PERIODS


class Case(NamedTuple):
    problem: type
    vary: dict[str, tuple[float, float]]
    optima: dict[tuple[float, ...], float]
    tolerance: float
    simulate: Callable[..., np.ndarray]


PUTS = {
    (36, 0.2): 4.4778,
    (40, 0.2): 2.3141,
    (44, 0.2): 1.1099,
    (36, 0.4): 7.1013,
    (40, 0.4): 5.3120,
    (44, 0.4): 3.9477,
}
BACKLOGS = {(4,): 5.00811, (9,): 6.27882, (19,): 7.37979, (39,): 8.36398}
REORDERS = {(10,): 35.022, (21,): 50.406, (40,): 64.512, (60,): 77.306, (75,): 79.554}
CASES = {
    "put": Case(Put, {"spot": (36, 44), "volatility": (0.2, 0.4)}, PUTS, 0.003, put_earnings),
    "backlog": Case(Backlog, {"penalty": (4, 39)}, BACKLOGS, 0.003, backlog_costs),
    "reorder": Case(Reorder, {"mean_demand": (10, 75)}, REORDERS, 0.02, reorder_costs),
}


def served(member, case, values, folder):
    """The mean and the standard error of what the exported policy earns."""
    member.export(file := Path(folder, "member.onnx"))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options)

    def act(t, x):
        return session.run(None, {"t": np.full(len(x), t, np.float32), "x": x.astype(np.float32)})[0]

    amounts = case.simulate(act, np.random.default_rng(0), **values)
    return amounts.mean(), amounts.std() / math.sqrt(len(amounts))


def measure(name, seed, is_family):
    case, members = CASES[name], []
    with tempfile.TemporaryDirectory() as folder:
        start, quiet = processor_seconds(), {"enable_progress_bar": False}
        solution = solve(
            case.problem(), vary=case.vary if is_family else None, seed=seed, run_dir=folder, trainer=quiet
        )
        seconds = processor_seconds() - start
        for numbers in case.optima if is_family else ():
            member = solution.at(**(values := dict(zip(case.vary, numbers, strict=True))))
            members.append((member.estimate, served(member, case, values, folder)))
    return members, seconds, peak_megabytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the families to run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--no_single", action="store_true", help="leave out the single training that sets the cost")
    options = parser.parse_args()
    chosen = chosen_rows(parser, options.only, CASES)
    print(f"{hardware()}. A figure after ± is a standard error.")
    header("Family", "Seed", "Member", "Optimum", "Value", "Off by", "By onnxruntime", "Met")
    costs, verdicts = [], []
    for name, seed in ((name, seed) for name in chosen for seed in options.seeds):
        case, (members, seconds, megabytes) = CASES[name], in_fresh_process(measure, name, seed, True)
        for (numbers, optimum), (own, (earned, stderr)) in zip(case.optima.items(), members, strict=True):
            agrees = abs(earned - own.value) < STANDARD_ERRORS * math.hypot(stderr, own.stderr)
            verdicts.append(agrees and abs(own.value / optimum - 1) < case.tolerance)
            cells = (
                f"{own.value:.4f} ± {own.stderr:.4f}",
                f"{own.value / optimum - 1:+.2%}",
                f"{earned:.3f} ± {stderr:.3f}",
            )
            row(name, seed, ", ".join(map(str, numbers)), optimum, *cells, "yes" if verdicts[-1] else "NO")
        single = math.nan if options.no_single else in_fresh_process(measure, name, seed, False)[1]
        verdicts.append(seconds < SECONDS and megabytes < MEGABYTES and not seconds > SINGLE_TRAININGS * single)
        costs.append((name, seed, *(f"{x:.0f}" for x in (seconds, single, megabytes)), "yes" if verdicts[-1] else "NO"))
    header("Family", "Seed", "Seconds", "Seconds for one member", "Peak MB", "Met")
    for cells in costs:
        row(*cells)
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())

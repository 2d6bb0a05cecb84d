"""Writes docs/reference/combinations.md, by building a tiny problem of each combination and asking the code about it.

It prints the reason for each refusal. Nothing is trained.
"""

import warnings
from itertools import combinations

import numpy as np
import torch

from plfeedback import (
    Always,
    Box,
    Chance,
    Choice,
    DiffusionProblem,
    DiscreteProblem,
    Empirical,
    Entropic,
    Expectation,
    ExpectedShortfall,
    InputError,
    Integers,
    Normal,
    PolicyModule,
    PopulationProblem,
    Scenarios,
    StationaryProblem,
    StoppingProblem,
)
from plfeedback.analysis.optimality.measuring import refuse_without_a_gap
from plfeedback.base.errors import NotMeasured
from scripts.manual.pages import ROOT

PAGE = ROOT / "docs/reference/combinations.md"
YES, NO_GAP, NO = "yes", "no gap", "refused"
_STEPS = 8
_DRAWS = np.random.default_rng(0).normal(size=(200, _STEPS, 1))


class Tiny:
    state_dim, noise_dim, time_steps, initial = 2, 1, _STEPS, Normal([0.0, 0.0], 1.0)

    def __init__(self, weight: float = 1.0):
        self.weight = weight

    def cost(self, x):
        return self.weight * (x**2).sum(1)


class Diffusion(Tiny, DiffusionProblem):
    horizon, controls = 1.0, Box(-1, 1)

    def drift(self, t, x, u):
        return u - x

    def diffusion(self, t, x, u):
        return torch.ones_like(x).unsqueeze(-1)

    def running_cost(self, t, x, u):
        return self.cost(x)


class Discrete(Tiny, DiscreteProblem):
    horizon, controls = 1.0, Box(-1, 1)

    def step(self, t, dt, x, u, z):
        return x / 2 + u + z

    def stage_cost(self, t, dt, x, u):
        return self.cost(x)


class Discounted(Tiny, StationaryProblem):
    discount, controls = 0.5, Box(-1, 1)

    def step(self, x, u, z):
        return x / 2 + u + z

    def stage_cost(self, x, u):
        return self.cost(x)


class Average(Discounted):
    discount = 1.0


class Stopping(Tiny, StoppingProblem):
    horizon = 1.0

    def step(self, t, dt, x, z):
        return x / 2 + z

    def stopping_cost(self, t, x):
        return self.cost(x[:, :1])


class Planner(Tiny, PopulationProblem):
    horizon, controls, crowd_size = 1.0, Box(-1, 1), 1024

    def step(self, t, dt, x, u, z, crowd):
        return x / 2 + u + z

    def stage_cost(self, t, dt, x, u, crowd):
        return self.cost(x - crowd.mean(x) / 2)


class Equilibrium(Planner):
    competitive = True


def _margin(t, x):
    return 20 - x[:, 0]


KINDS = (Diffusion, Discrete, Discounted, Average, Stopping, Planner, Equilibrium)
FEATURES = {
    "`Expectation`": {"limits": Expectation(stage=lambda t, dt, x, u: x[:, 0] ** 2, at_most=100)},
    "`Chance`": {"limits": Chance(_margin, at_least=0.9)},
    "`Always`": {"limits": Always(_margin)},
    "`observed_state`": {"observed_state": lambda self, t, x: x[:, :1]},
    "`Entropic`": {"objective": Entropic(0.1)},
    "`ExpectedShortfall`": {"objective": ExpectedShortfall(0.8)},
    "`Empirical`": {"noise_law": Empirical(_DRAWS[:, 0])},
    "`Scenarios`": {"noise_law": Scenarios(_DRAWS)},
    "`Integers`": {"controls": Integers(-3, 3)},
    "`Choice`": {"controls": Choice(2)},
    "`vary`": {"vary": {"weight": (1.0, 2.0)}},
}
_TEXT = """# What works with what

<!-- Written by `python scripts/manual/combinations.py`, which asks the code. -->

Each column is [a kind of problem](../start.md): discounted and average are stationary, and planner and equilibrium are
populations. "No gap" means that it trains, but [its distance from the optimum](../explanation/gap.md) is not measured.
The settings are the defaults. A refusal comes before training, with a remedy.

{table}

In a discrete problem any two rows work together, except these:

{pairs}
"""


def built(kind, *features):
    """A problem with these features, and its settings."""
    attributes = {name: value for each in features for name, value in FEATURES[each].items()}
    limits = {each.strip("`"): FEATURES[each]["limits"] for each in features if "limits" in FEATURES[each]}
    if attributes.pop("limits", None):
        attributes["side_constraints"] = lambda self: limits
    if issubclass(kind, StationaryProblem) and "observed_state" in attributes:
        attributes["observed_state"] = lambda self, x: x[:, :1]
    settings = {"vary": attributes.pop("vary", None), "engine": "eager"}
    return type(kind.__name__, (kind,), attributes)(), settings


def verdict(kind, *features):
    try:
        problem, settings = built(kind, *features)
        simulator = PolicyModule(problem, **settings).simulator
        bound = refuse_without_a_gap(simulator.problem)
        if kind is not Discrete:  # Its check only searches for jumps in the costs, which is slow.
            bound.check(simulator)
    except InputError as reason:
        print(kind.__name__, *features, reason)
        return NO_GAP if isinstance(reason, NotMeasured) else NO
    return YES


def _are_alternatives(first, second):
    return bool(FEATURES[first].keys() & FEATURES[second].keys() - {"limits"})


def page():
    with warnings.catch_warnings(action="ignore"):
        rows = [["With", *(kind.__name__ for kind in KINDS)], ["Nothing more", *map(verdict, KINDS)]]
        rows += [[each, *(verdict(kind, each) for kind in KINDS)] for each in FEATURES]
        pairs = [pair for pair in combinations(FEATURES, 2) if not _are_alternatives(*pair)]
        found = {pair: verdict(Discrete, *pair) for pair in pairs}
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines.insert(1, "|---" * len(rows[0]) + "|")
    alone, exceptions = {row[0]: row[1 + KINDS.index(Discrete)] for row in rows}, dict[tuple, list]()
    for (first, second), together in found.items():
        if together not in (YES, alone[first], alone[second]):
            exceptions.setdefault((together, second), []).append(first)
    words = {NO: "is refused", NO_GAP: "has no gap"}
    items = [f"- {one} {words[how]} with {', '.join(others)}." for (how, one), others in sorted(exceptions.items())]
    return _TEXT.format(table="\n".join(lines), pairs="\n".join(items))


if __name__ == "__main__":
    PAGE.write_text(page())

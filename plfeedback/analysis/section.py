"""Learned values against exact ones, along a problem's section."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Recall, across_grids
from plfeedback.analysis.evaluation import sign
from plfeedback.base.errors import InputError
from plfeedback.base.means import mean_and_stderr
from plfeedback.base.validators import count
from plfeedback.model.initial import Fixed
from plfeedback.model.problem import Problem
from plfeedback.simulation.simulator import Simulator, paths_within

_FIRST_PATHS, _GROWTH, _MOST_PATHS = 1 << 11, 4, 1 << 17
_BUDGETS = {100: 1 << 28, 10: 1 << 31}
"""For each ratio of error to noise, how many normals on the fast path it is worth."""


class SectionErrors(NamedTuple):
    """Norms of the learned value less the exact one, along a problem's section."""

    l1: float
    l2: float
    linf: float
    noise: float
    """The L2 norm of the standard errors."""


class Profile(NamedTuple):
    """A policy's value at each point of the section, from `paths` paths each."""

    values: list[float]
    stderrs: list[float]
    paths: int

    def errors(self, problem: Problem) -> SectionErrors:
        section, exact = problem.section(), exact_along_section(problem)
        assert section is not None
        assert exact is not None
        values, stderrs = torch.tensor([self.values, self.stderrs], dtype=torch.float64)
        errors, weights = (values - exact).abs(), section.weights.cpu().double()
        norms = weights @ errors, (weights @ errors**2).sqrt(), errors.max(), (weights @ stderrs**2).sqrt()
        return SectionErrors(*(norm.item() for norm in norms))


def exact_along_section(problem: Problem) -> Tensor | None:
    """`None` unless the problem has both a section and an exact value."""
    if (section := problem.section()) is None or _inherits_its_exact_value(problem):
        return None
    exact = problem.exact_value(section.states.new_tensor(float(problem.start_time)), section.states)
    return None if exact is None else exact.cpu().double()


def _inherits_its_exact_value(problem: Problem) -> bool:
    """From a class without its side constraints, whose optimum is that of another problem."""
    owner = next(each for each in type(problem).__mro__ if "exact_value" in vars(each))
    return bool(problem.side_constraints()) and getattr(owner, "side_constraints", None) is Problem.side_constraints


def profiles(
    simulators: Sequence[Simulator], *, paths: int | None, seed: int, recall: Recall | None = None
) -> list[Profile]:
    """Values along the section, on nested noise.

    Without `paths`, each policy gets as many as bring its noise well under its error, up to a fixed budget.
    """
    problem = simulators[0].problem
    if (section := problem.section()) is None or exact_along_section(problem) is None:
        raise InputError(
            f"{type(problem).__name__} needs both a section and an exact_value to measure its error."
            + " One that it inherits from a class without its side constraints does not count."
            * _inherits_its_exact_value(problem)
        )
    # Few, large scrambles gain most from Sobol points, and the noise is still well measured over all the points.
    starts, replicates = [Fixed(point) for point in section.states], max(4, 32 // len(section.states))
    scrambles = [range(n * replicates, (n + 1) * replicates) for n in range(len(starts))]
    found: dict[int, Profile] = {}
    wanted, size = list(range(len(simulators))), _FIRST_PATHS if paths is None else count("paths", paths, minimum=2)
    while wanted:
        chosen = [simulators[n] for n in wanted]
        costs = [
            across_grids(chosen, start, paths=size, seed=seed, scrambles=own, recall=recall).objectives
            for start, own in zip(starts, scrambles, strict=True)
        ]
        means, stderrs = mean_and_stderr(sign(problem) * torch.stack(costs), axis=1)
        found |= {n: Profile(means[:, k].tolist(), stderrs[:, k].tolist(), size) for k, n in enumerate(wanted)}
        size *= _GROWTH
        wanted = [n for n in wanted if paths is None and _needs(size, found[n], simulators[n])]
    return [found[n] for n in range(len(simulators))]


def _needs(paths: int, profile: Profile, simulator: Simulator) -> bool:
    errors = profile.errors(simulator.problem)

    def affordable(budget: int) -> int:
        numbers = simulator.backend.affordable(budget, slowdown=16)
        return paths_within(numbers // len(profile.values), simulator, 1, _MOST_PATHS)

    return any(errors.l2 < ratio * errors.noise and paths <= affordable(budget) for ratio, budget in _BUDGETS.items())


def section_errors(simulator: Simulator, *, paths: int | None, seed: int = 0) -> SectionErrors:
    return profiles([simulator], paths=paths, seed=seed)[0].errors(simulator.problem)

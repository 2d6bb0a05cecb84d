"""The value of a fixed policy, on paths that training never saw."""

from typing import NamedTuple

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.moments import Moments
from plfeedback.core.checks import Numbers, count, vector
from plfeedback.core.initial import Fixed, InitialLaw
from plfeedback.core.problem import Problem
from plfeedback.errors import InputError
from plfeedback.simulation.diagnosis import explain_non_finite
from plfeedback.simulation.limits import MAX_PATHS, within
from plfeedback.simulation.noise import Batch, Stream
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.threads import spread

REPLICATES = 32
_NUMBERS_IN_A_CHUNK = 1 << 22


def sign(problem: Problem) -> int:
    """What a cost is multiplied by in reports."""
    return -1 if problem.maximize else 1


def paths_within(numbers: int, simulator: Simulator, low: int, high: int) -> int:
    """The largest power of two from `low` to `high` of paths that hold no more than this many numbers."""
    problem = simulator.problem
    per_path = simulator.grid.steps * max(1, problem.noise_dim + simulator.scheme.extra_normals(problem))
    return min(max(1 << max(numbers // (per_path + problem.state_dim), 1).bit_length() - 1, low), high)


def finite_costs(simulator: Simulator, batch: Batch) -> Tensor:
    costs = simulator.paths(batch).costs
    if not costs.isfinite().all():
        explain_non_finite(simulator, batch, gradients=False)
    return costs


def evaluate(
    simulator: Simulator,
    *,
    at: Numbers | None = None,
    paths: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
) -> Estimate:
    """Estimate the value from the point `at`, or averaged over the initial law.

    Sobol points are not independent of one another, so the error comes from the spread of independent scrambles.
    Memory is set by `chunk_size`, whatever the number of paths.
    """
    problem, steps = simulator.problem, simulator.grid.steps
    sampler = simulator.sampler(initial=starting_at(problem, at))
    # Eager PyTorch gets a smaller budget, and needs wide chunks to be worth its dispatch.
    budget = 1 << (27 if simulator.engine == "fast" else 26)
    paths = paths_within(budget, simulator, 1 << 12, 1 << 20) if paths is None else paths
    paths = within("paths", paths, MAX_PATHS, minimum=2)
    chunk = paths_within(_NUMBERS_IN_A_CHUNK, simulator, 128, 1 << 15) if chunk_size is None else chunk_size
    seed, chunk = count("seed", seed, minimum=0), count("chunk_size", chunk)
    if not sampler.is_random:
        return Estimate(sign(problem) * finite_costs(simulator, sampler.batch(1, (seed,))).item(), 0.0, 1, steps, 1)

    replicates, means = min(REPLICATES, paths), Moments()

    def replicate(index: int) -> Tensor:
        costs = Moments()
        for batch in sampler.scramble((paths + index) // replicates, chunk, (seed, Stream.EVALUATION, index)):
            costs.update(finite_costs(simulator, batch))
        return costs.compute()[0]

    # Only the fast path is known to be safe on threads: the eager one runs the user's own code.
    means.update(torch.stack(spread(replicate, range(replicates), threaded=simulator.engine == "fast")))
    mean, stderr = means.compute()
    return Estimate(sign(problem) * mean.item(), stderr.item(), paths, steps, replicates)


def starting_at(problem: Problem, at: Numbers | None) -> InitialLaw:
    if at is None:
        return problem.initial
    point = vector("at", at)
    if len(point) != problem.state_dim:
        names = f" ({', '.join(problem.state_names)})" if problem.state_names else ""
        raise InputError(
            f"at has {len(point)} coordinates, but the state has {problem.state_dim}{names}. Give one for each."
        )
    return Fixed(point)


class SectionErrors(NamedTuple):
    """Norms of the learned value less the exact one, along a problem's section."""

    l1: float
    l2: float
    linf: float
    noise: float
    """The L2 norm of the standard errors."""


def section_errors(simulator: Simulator, *, paths: int, seed: int = 0) -> SectionErrors:
    """Compare with the exact value, using `paths` fresh paths from each point of the section."""
    problem, section = simulator.problem, simulator.problem.section()
    start = torch.tensor(simulator.grid.start, dtype=torch.float64)
    exact = None if section is None else problem.exact_value(start, section.states)
    if section is None or exact is None:
        raise InputError(f"{type(problem).__name__} needs both a section and an exact_value to measure its error.")
    estimates = [evaluate(simulator, at=point, paths=paths, seed=seed) for point in section.states]
    values, stderrs = torch.tensor([(e.value, e.stderr) for e in estimates], dtype=torch.float64).T
    errors, weights = (values - exact).abs(), section.weights.double()
    norms = weights @ errors, (weights @ errors**2).sqrt(), errors.max(), (weights @ stderrs**2).sqrt()
    return SectionErrors(*(norm.item() for norm in norms))

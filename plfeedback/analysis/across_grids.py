"""Values on several grids from the same Brownian paths, so that their differences are paired."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.replicates import REPLICATES, Case, finite_costs, on_recorded_paths, scoring, verify
from plfeedback.core.initial import InitialLaw
from plfeedback.core.laws import scenarios_of
from plfeedback.core.scheme import Scheme
from plfeedback.simulation.held import Held
from plfeedback.simulation.nested import NestedSampler
from plfeedback.simulation.noise import Stream
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.threads import spread

_NUMBERS_IN_A_CHUNK = 1 << 20

Recall = Callable[[str, Callable[[], list[float]]], list[float]]
"""Given the key of a piece of work and a way to compute it, returns its result, perhaps from an earlier attempt."""


def across_grids(
    simulators: Sequence[Simulator],
    starts: Sequence[InitialLaw],
    *,
    paths: int,
    seed: int,
    replicates: int = REPLICATES,
    recall: Recall | None = None,
) -> Tensor:
    """`(starts, replicates, simulators)` independent estimates of the value, signed as it is reported.

    Each start gets `paths` fresh paths of its own. Where nothing is random, there is one replicate.
    """
    problem = simulators[0].problem
    verify([Case(simulator, starts[0]) for simulator in simulators])
    if scenarios_of(problem):  # They have one grid, and each path that is set aside is a replicate.
        cases = ([Case(simulator, start) for simulator in simulators] for start in starts)
        return sign(problem) * torch.stack(
            [on_recorded_paths(each, paths=None, seed=seed).objectives for each in cases]
        )
    fine = [_finest(simulator) for simulator in simulators]
    extras = [scheme.extra_normals(problem) for scheme, _ in fine]
    samplers = [NestedSampler(start, {steps for _, steps in fine}, problem.noise_dim, max(extras)) for start in starts]
    replicates, size = (replicates, -(-paths // replicates)) if samplers[0].is_random else (1, 1)
    chunk = max(_NUMBERS_IN_A_CHUNK // (samplers[0].steps * max(problem.noise_dim + max(extras), 1)), 128)
    fast = all(simulator.engine == "fast" for simulator in simulators)
    chunk = 1 << (chunk if fast else 4 * chunk).bit_length() - 1
    scores = [[scoring(Case(each, start), paths=paths, seed=seed) for each in simulators] for start in starts]

    def simulate(job: int) -> list[float]:
        place, totals = job // replicates, torch.zeros(len(simulators), dtype=torch.float64)
        for batch in samplers[place].scramble(size, chunk, (seed, Stream.NESTED, job)):
            for n, simulator in enumerate(simulators):
                own = samplers[place].on_grid(batch, fine[n][1], extras[n])
                own = simulator.scheme.grouped(own) if isinstance(simulator.scheme, Held) else own
                totals[n] += scores[place][n](finite_costs(simulator, own)).sum()
        return (totals / size).tolist()

    def one(job: int) -> list[float]:
        return recall(f"{paths}/{job}", lambda: simulate(job)) if recall else simulate(job)

    costs = torch.tensor(spread(one, range(len(starts) * replicates), threaded=fast), dtype=torch.float64)
    return sign(problem) * costs.view(len(starts), replicates, len(simulators))


def _finest(simulator: Simulator) -> tuple[Scheme, int]:
    """The scheme that uses the normals, and its number of steps."""
    scheme, steps = simulator.scheme, simulator.grid.steps
    return (scheme.inner, steps * scheme.parts) if isinstance(scheme, Held) else (scheme, steps)

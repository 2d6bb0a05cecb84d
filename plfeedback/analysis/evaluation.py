"""The value of a fixed policy, on paths that training never saw."""

import torch

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.replicates import Case, noted, replicate
from plfeedback.core.initial import Fixed, InitialLaw
from plfeedback.core.problem import Problem
from plfeedback.core.validators import Numbers, vector
from plfeedback.errors import InputError
from plfeedback.simulation.simulator import Simulator


def sign(problem: Problem) -> int:
    """What a cost is multiplied by in reports."""
    return -1 if problem.maximize else 1


def evaluate(
    simulator: Simulator,
    *,
    at: Numbers | None = None,
    paths: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
) -> Estimate:
    """Estimate the problem's objective from the point `at`, or over the initial law.

    Memory is set by `chunk_size`, whatever the number of paths.
    """
    return noted(simulator, "The value", plain(simulator, starting_at(simulator.problem, at), paths, seed, chunk_size))


def plain(simulator: Simulator, initial: InitialLaw, paths: int | None, seed: int, chunk_size: int | None) -> Estimate:
    """The value with no control variate, and with its doubt not yet noted."""
    figures = [{0: sign(simulator.problem)}]
    return replicate([Case(simulator, initial)], figures, paths=paths, seed=seed, chunk_size=chunk_size).estimates[0]


def starting_at(problem: Problem, at: Numbers | None) -> InitialLaw:
    if at is None:
        return problem.initial
    point = vector("at", at)
    if len(point) != problem.state_dim:
        names = f" ({', '.join(problem.state_names)})" if problem.state_names else ""
        raise InputError(
            f"at has {len(point)} coordinates, but the state has {problem.state_dim}{names}. Give one for each."
        )
    try:
        problem.admissible(torch.tensor(problem.start_time), point.float()[None])
    except InputError as error:
        raise InputError(f"The problem allows no control at the state given by at. Choose another. {error}") from error
    except Exception:  # The simulation reports it, if it recurs on the right device and in the right dtype.
        pass
    return Fixed(point)

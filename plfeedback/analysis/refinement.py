"""A diffusion's value against that of the same policy on a finer grid.

Training lowers the cost that the scheme reports, and that includes the scheme's own error. Where it has exploited
that error, the value is one that no real policy has, and the policy does worse on a finer grid.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import torch

from plfeedback.analysis.across_grids import across_grids
from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import sign, starting_at
from plfeedback.analysis.replicates import paths_within
from plfeedback.analysis.run_length import RunBias, check_run_length
from plfeedback.checks.diagnosis import short
from plfeedback.core.initial import InitialLaw
from plfeedback.core.numbers import mean_and_stderr
from plfeedback.core.policy import Policy
from plfeedback.core.problem import DiffusionProblem
from plfeedback.core.scheme import noise_dependence
from plfeedback.core.stationary import StationaryProblem
from plfeedback.core.validators import Numbers, vector
from plfeedback.errors import add_note
from plfeedback.findings import Finding
from plfeedback.simulation.limits import MAX_STEPS
from plfeedback.simulation.noise import Stream
from plfeedback.simulation.rollout import rollout
from plfeedback.simulation.simulator import Simulator

FINER = 4
_WORTH_MENDING, _FLATTERING, _PESSIMISTIC = 0.005, 0.015, 0.05
"""Shares of the value: a loss on the finer grid that is mended, one that is noted, and a gain that is noted."""
_STANDARD_ERRORS = 3.0
_NUMBERS, _FEWEST_PATHS, _MOST_PATHS, _MORE = 1 << 21, 1 << 9, 1 << 12, 8
_DWARFING, _ROUNDING = 10.0, 3e-7
"""A value over this multiple of what the controls and the noise change in it is mostly a constant."""


class Refinement(NamedTuple):
    own: Estimate
    finer: Estimate
    loss: float
    """How much worse the policy is on the finer grid, as a share of the value. Zero if noise could explain it."""

    @property
    def is_worth_mending(self) -> bool:
        return self.loss > _WORTH_MENDING

    def __str__(self) -> str:
        return (
            f"On a finer grid of {self.finer.time_steps:,} steps, the same policy's value is {self.finer.value:.7g}, "
            f"against {self.own.value:.7g} for the same paths on {self.own.time_steps:,} steps."
        )


def can_exploit(simulator: Simulator) -> bool:
    """Whether the scheme lets the control see the noise that it scales."""
    return simulator.scheme.anticipates and noise_dependence(simulator.problem) == "control"


def check_grid(simulator: Simulator, seed: int) -> Refinement | RunBias | None:
    """Note a value that a finer grid, or a longer run, does not bear out. A discrete problem has no such error."""
    if isinstance(simulator.problem, StationaryProblem):
        return check_run_length(simulator, seed)
    found, note = _judged(simulator, simulator.problem.initial, seed)
    if note:
        add_note(simulator.notes, note)
    return found


def check_grid_at(simulator: Simulator, at: Numbers, seed: int) -> None:
    """The same for a diffusion's value from one start, where the scheme's error may be quite another."""
    _, note = _judged(simulator, starting_at(simulator.problem, at), seed)
    if note and note.code in ("grid_flatters", "grid_is_coarse"):  # The others say the same of every start.
        add_note(simulator.notes, note.prefixed(f"From the start {short(vector('at', at))}: "))


def _judged(simulator: Simulator, initial: InitialLaw, seed: int) -> tuple[Refinement | None, Finding | None]:
    if not isinstance(simulator.problem, DiffusionProblem) or FINER * simulator.grid.steps > MAX_STEPS:
        return None, None
    try:
        found = refined(simulator, seed, initial)
    except Exception as error:  # The problem may hold a table for its own grid.
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        return None, Finding(
            "grid_unchecked", f"The scheme's error is not measured, since a finer grid fails: {reason}"
        )
    if found.loss > _FLATTERING:
        remedy = "Use more time_steps" + ", and if that is no cure, the scheme euler" * simulator.scheme.anticipates
        message = f"The scheme's error flatters this value, and no real policy may reach it. {found} {remedy}."
        return found, Finding("grid_flatters", message)
    if found.loss < -_PESSIMISTIC:
        message = f"The grid is coarse, and the policy is better than this value. {found} Use more time_steps."
        return found, Finding("grid_is_coarse", message)
    return found, Finding("finer_grid", str(found)) if can_exploit(simulator) else None


def refined(simulator: Simulator, seed: int, initial: InitialLaw | None = None) -> Refinement:
    """Both grids on the same Brownian paths: on few, and on more where those leave the verdict open."""
    both, problem = [simulator, simulator.derived(time_steps=FINER * simulator.grid.steps)], simulator.problem
    first, size = paths_within(_NUMBERS, both[1], _FEWEST_PATHS, _MOST_PATHS), 0.0
    for paths in (first, _MORE * first):
        (values,) = across_grids(both, [initial or problem.initial], paths=paths, seed=seed)
        means, stderrs = (numbers.tolist() for numbers in mean_and_stderr(values))
        loss, stderr = (number.item() for number in mean_and_stderr(sign(problem) * (values[:, 1] - values[:, 0])))
        # The rounding of a large constant must not pass for the scheme's error.
        size, noise = size or size_of(simulator, means[0]), _STANDARD_ERRORS * stderr + _ROUNDING * abs(means[0])
        if loss + noise < _WORTH_MENDING * size or loss - noise > _FLATTERING * size:
            break
    own, finer = (
        Estimate(mean, error, paths, each.grid.steps, len(values))
        for mean, error, each in zip(means, stderrs, both, strict=True)
    )
    return Refinement(own, finer, loss / size if abs(loss) > noise else 0.0)


def size_of(simulator: Simulator, value: float) -> float:
    """What errors are a share of: the value, unless gains and costs cancel in it, or a constant dwarfs them."""
    problem, policy = simulator.problem, simulator.policy
    batch = simulator.on_device(simulator.sampler(sobol=False).batch(64, (0, Stream.PILOT)))
    paths = simulator.paths(batch, record=True)
    typical, gain = paths.costs.median().item(), math.inf
    spread = (paths.costs - typical).abs().median().item()
    with torch.no_grad():
        final = problem.terminal_cost(paths.states[-1]).median().item()
        if isinstance(policy, Policy) and policy.learns and abs(value) > _DWARFING * spread:
            with suppress(Exception):  # A sound problem may refuse the states that doing nothing leads to.
                idle = rollout(problem, simulator.scheme, policy.control_near_centre, batch).costs
                gain = (idle - paths.costs).abs().nan_to_num(math.inf, math.inf).median().item() or math.inf
    if abs(value) > _DWARFING * (gain + spread):
        return max(0.5 * _DWARFING * spread, 0.1 * gain)
    return max(abs(value), 0.1 * spread, 0.1 * min(abs(final), abs(typical - final)), 1e-30)

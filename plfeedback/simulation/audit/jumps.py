"""Names the methods of a problem whose changes training cannot see."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from plfeedback.core.conversion import converted
from plfeedback.core.problem import Problem
from plfeedback.core.scheme import Feedback
from plfeedback.policies.network import NetworkPolicy
from plfeedback.simulation.audit.sites import sites_along
from plfeedback.simulation.audit.smoothness import flaw_between
from plfeedback.simulation.methods import Arguments, control_from, methods_of
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.rollout import Paths

PATHS = 128
_COSTS = ("running_cost", "stage_cost", "terminal_cost")
_DYNAMICS = ("drift", "diffusion", "step")
_SMOOTH_IT = "Smooth its comparisons and rounding (a steep sigmoid for an indicator), and remove any detach or numpy."


class Jump(NamedTuple):
    message: str
    is_mistake: bool
    """Otherwise it may be harmless, as where an angle wraps around."""


def off_centre(problem: Problem, policy: Feedback, spread: float) -> Feedback:
    """The control set's centre, or with `spread`, controls that are off it by another amount on each path."""
    generator = torch.Generator().manual_seed(0)
    if isinstance(policy, NetworkPolicy):
        offsets = spread * torch.randn(PATHS, policy.output_dim, generator=generator).to(policy.output_unit)
        return lambda t, x: policy.control(t, x, offsets[: len(x)] * policy.output_unit)
    offsets = spread * torch.randn(PATHS, problem.controls.dim, generator=generator)
    return lambda t, x: control_from(problem, t, x, offsets[: len(x)].to(x))


def jumps_between(problem: Problem, batch: Batch, references: Sequence[Paths], other: Paths) -> Iterator[Jump]:
    """Look between the paths that one batch takes under each reference policy, and those under another."""
    problem = converted(problem, other.states.dtype, torch.device("cpu"))

    def stacked(group: Sequence[Paths]) -> list[Arguments]:
        """The arguments at each date, and then at the horizon, with the paths of the whole group in one batch."""
        each = [[*sites_along(paths, batch, problem.noise_dim), {"x": paths.states[-1]}] for paths in group]
        return [
            {
                name: (torch.cat([s[name] for s in sites]) if first.ndim else first).cpu()
                for name, first in sites[0].items()
            }
            for sites in zip(*each, strict=True)
        ]

    *pairs, ends = zip(stacked(references), stacked([other] * len(references)), strict=True)
    for name, method in methods_of(problem, pairs[0][0]).items():
        for moving, what in (("u", "the control"), ("x", "a state that the control moves")):
            between = [ends] if name == "terminal_cost" else pairs if name in _COSTS + _DYNAMICS else []
            if flaws := {flaw_between(method, first, second, moving) for first, second in between} - {None}:
                fault = "jumps as a function of" if "jump" in flaws else "has no gradient to, but changes with,"
                is_mistake = name in _COSTS or (moving == "u" and "jump" not in flaws)
                yield Jump(
                    f"{method.label} {fault} {what}, and training cannot see that change. {_SMOOTH_IT}", is_mistake
                )
                if is_mistake:
                    break

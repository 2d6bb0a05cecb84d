"""Finds controls that lie outside their set, which the validation of sets is too slow to do while simulating."""

from typing import NamedTuple

import torch

from plfeedback.core.controls import unvalidated
from plfeedback.core.problem import Problem
from plfeedback.simulation.diagnosis import short
from plfeedback.simulation.methods import control_from
from plfeedback.simulation.rollout import Paths

_ROUNDING = 1e-4


class Breach(NamedTuple):
    where: str
    """The first time, state and control."""
    unavoidable: bool
    """Whether, at some date, every path is in breach."""
    empty: bool
    """Whether the set's own centre is outside it too. Otherwise the policy is at fault."""

    def explained(self, problem: Problem) -> str:
        name = type(problem).__name__
        if not self.empty:
            return f"The policy leaves the control set of {name} {self.where}. Map its controls into the set."
        return (
            f"{name}.admissible gives an empty control set {self.where}: low exceeds high, or the radius is "
            "negative. Clamp the bounds, or narrow earlier sets so that this state cannot be reached."
        )


@torch.no_grad()
def first_breach(problem: Problem, paths: Paths) -> Breach | None:
    """Where recorded controls leave their set by more than rounding."""
    with unvalidated():
        steps = zip(paths.times, paths.states, paths.controls, strict=False)
        distances = torch.stack([problem.admissible(t, x).distance(u) for t, x, u in steps])
    sizes = paths.controls.nan_to_num(0.0, 0.0, 0.0).abs().amax((0, 2))
    outside = distances > _ROUNDING * sizes
    if not outside.any():
        return None
    n, path = outside.nonzero()[0].tolist()
    t, x, u = paths.times[n], paths.states[n], paths.controls[n]
    with unvalidated():
        empty = problem.admissible(t, x).distance(control_from(problem, t, x, torch.zeros_like(u)))[path] > 0
    where = f"at t = {t:.6g}, for x = {short(x[path])} and u = {short(u[path])}"
    return Breach(where, bool(outside.all(1).any()), bool(empty))

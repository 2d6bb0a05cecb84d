"""Finds the methods of a problem that jump, or have no gradient. The pathwise gradient cannot see such a change."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Literal, NamedTuple, cast

import torch
from torch import Tensor

from plfeedback.base.errors import InputError
from plfeedback.base.findings import Finding, findings_in
from plfeedback.checks.formulation import HowToCheck
from plfeedback.checks.methods import Arguments, Method, control_from, methods_of, points_along, rows_of
from plfeedback.checks.slopes import MISLEADING, WIDE_MOVE, share_missed
from plfeedback.checks.stiffness import COSTS
from plfeedback.model.controls import gradient_obstacle
from plfeedback.model.conversion import converted
from plfeedback.model.discrete_controls import choices_in
from plfeedback.model.policy import Policy
from plfeedback.model.problem import has_fixed_controls
from plfeedback.policies.scaled import ScaledPolicy, raw_unit
from plfeedback.simulation.paths import Batch, Stream
from plfeedback.simulation.rollout import Paths
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import is_plugged_in

PATHS, _DATES = 128, 16
_DYNAMICS = ("drift", "diffusion", "step", "observed_state")
_REFUSALS = (InputError, RuntimeError, LookupError, ValueError)
"""Other policies than training's own may reach states that the problem refuses."""
_USE_Z = "It must depend on its arguments alone: take all randomness from the problem's noise."
_SMOOTH_IT = "Smooth its comparisons and rounding (a steep sigmoid for an indicator), and remove any detach or numpy."

Flaw = Literal["no gradient", "jump"]

_HALVINGS = 24
_ROUNDING, _SAME = 1e-4, 1e-5


class Jump(NamedTuple):
    method: str
    cause: str
    """The method and its fault, without the remedy."""
    is_mistake: bool
    """Otherwise it may be harmless, as where an angle wraps around."""
    is_random: bool = False
    """Whether the method has randomness of its own, which no estimator can serve."""

    @property
    def surely_misleads(self) -> bool:
        """A jump of the dynamics may not, since the costs may be the same on both sides."""
        return self.method not in _DYNAMICS

    @property
    def message(self) -> str:
        if self.is_random:
            return f"{self.cause}. {_USE_Z}"
        return f"{self.cause}, and training cannot see that change. {_SMOOTH_IT}"

    def note(self, lookahead_advice: str) -> Finding:
        return Finding(
            "unseen_jump", f"The policy may be far from optimal: {self.message}{lookahead_advice}", cause=self.cause
        )


def jumps_near(simulator: Simulator, pilot: Batch, spread: float = 1.0, every: int = 1) -> list[Jump]:
    """Where `check` looks: between the policy's paths, and those of controls at and off the centre of their set.

    Args:
        spread: How far off, in units of the raw outputs.
        every: Look at one date in this many.
    """
    policy, batch = simulator.policy, pilot.rows(torch.arange(PATHS) % len(pilot.initial))
    assert isinstance(policy, Policy)

    @torch.no_grad()
    def paths(spread: float) -> Paths:
        near = partial(policy.control_near_centre, spread=spread)
        if not spread:  # A draw for each path cannot be traced.
            return simulator.backend_under(near).run(simulator.on_device(batch), record=True).paths
        return simulator.eager_paths(batch, near, record=True)

    with suppress(*_REFUSALS):
        references = [simulator.paths(batch, record=True), paths(0.0)]
        return _one_a_method(jumps_between(simulator, batch, references, paths(spread), every))
    return []


def known_jumps(simulator: Simulator) -> list[str]:
    """The causes that training has noted. Otherwise those on some of the dates, over the whole of a bounded set."""
    if noted := findings_in(simulator.notes, "unseen_jump"):
        return [note.data["cause"] for note in noted]
    pilot = simulator.on_device(simulator.path_source().batch(PATHS, (0, Stream.PILOT)))
    return [jump.cause for jump in jumps_over_the_set(simulator, pilot)]


def jumps_over_the_set(simulator: Simulator, pilot: Batch, reach: float = 1.0) -> list[Jump]:
    return jumps_near(
        simulator, pilot, reach * width_of_the_set(simulator, pilot), math.ceil(simulator.grid.steps / _DATES)
    )


def width_of_the_set(simulator: Simulator, pilot: Batch) -> float:
    """In units of the raw outputs, or 1 if it has no bound. Jumps can mislead scaling into a tiny unit."""
    least = raw_unit(cast(Policy, simulator.policy), pilot.initial).min().item()
    return 1.0 if simulator.problem.controls.open_sides().any() else max(1 / least, 1.0)


def jumps_since(simulator: Simulator, sample: Batch, earlier: Callable[[Batch], Paths]) -> list[Jump]:
    """Between an earlier policy's paths and this one's: ordinary ones, and then those whose cost changed the most."""
    with suppress(*_REFUSALS):
        change = simulator.paths(sample).costs - earlier(sample).costs
        rare = (change - change.nanmedian()).abs().nan_to_num(0.0, 0.0).argsort(descending=True, stable=True).cpu()
        for rows in (torch.arange(PATHS) % len(change), rare[:PATHS])[: 1 + (len(change) > PATHS)]:
            batch = sample.rows(rows)
            before, now = earlier(batch), simulator.paths(batch, record=True)
            if found := _one_a_method(jumps_between(simulator, batch, [before], now)):
                return found
    return []


def _follows_the_set(simulator: Simulator) -> bool:
    """Whether the controls jump where their set does. A policy with a map of its own answers for its gradient."""
    problem, policy = simulator.problem, simulator.policy
    has_own_map = isinstance(policy, ScaledPolicy) and type(policy).control is not ScaledPolicy.control
    return not (has_fixed_controls(problem) or has_own_map or gradient_obstacle(problem.controls))


def _one_a_method(jumps: Iterator[Jump]) -> list[Jump]:
    first: dict[str, Jump] = {}
    for jump in jumps:
        first.setdefault(jump.method, jump)
    return [*first.values()]


def jumps_between(
    simulator: Simulator, batch: Batch, references: Sequence[Paths], other: Paths, every: int = 1
) -> Iterator[Jump]:
    """Look between the paths that one batch takes under each reference policy, and those under another."""
    problem = converted(HowToCheck.of(simulator.problem).as_differentiated(), other.states.dtype, torch.device("cpu"))
    on_each_date = COSTS + _DYNAMICS + ("admissible",) * _follows_the_set(simulator)

    def stacked(group: Sequence[Paths]) -> list[Arguments]:
        """The arguments at each date, and then at the horizon, with the paths of the whole group in one batch."""
        each = [[*points_along(paths, batch, problem), {"x": paths.states[-1]}] for paths in group]
        return [
            {
                name: (torch.cat([s[name] for s in points]) if first.ndim else first).cpu()
                for name, first in points[0].items()
            }
            for points in zip(*each, strict=True)
        ]

    *pairs, ends = zip(stacked(references), stacked([other] * len(references)), strict=True)
    for (first, second), choice in product(pairs, choices_in(problem.controls)):  # Nothing lies between two options.
        second["u"][:, choice.controls] = first["u"][:, choice.controls]
    methods = methods_of(problem, pairs[0][0])
    methods["admissible"] = methods["admissible"]._replace(function=partial(control_from, problem, relaxed=True))
    yield from _jump_in_the_transition(simulator, batch)
    for name, method in methods.items():
        for moving, what in (("u", "the control"), ("x", "a state that the control moves")):
            between = [ends] if name == "terminal_cost" else pairs[::-every][::-1] if name in on_each_date else []
            if flaws := {_flaw_between(method, first, second, moving) for first, second in between} - {None}:
                if not all(torch.allclose(method(at), method(at), equal_nan=True) for pair in between for at in pair):
                    yield Jump(name, f"{method.label} draws random numbers, or remembers earlier calls", True, True)
                    break
                fault = "jumps as a function of" if "jump" in flaws else "has no gradient to, but changes with,"
                is_mistake = name in COSTS or (moving == "u" and "jump" not in flaws)
                yield Jump(name, f"{method.label} {fault} {what}", is_mistake)
                if is_mistake:
                    break


def _jump_in_the_transition(simulator: Simulator, batch: Batch) -> Iterator[Jump]:
    """A user's transition has a memory, which the points along paths lack. So it is tested on whole paths."""
    if is_plugged_in(transition := simulator.transition) and isinstance(simulator.policy, ScaledPolicy):
        fractional = simulator.with_fractions()
        missed = statistics.median(share_missed(fractional, batch, WIDE_MOVE, seed) or 0.0 for seed in range(3))
        if missed > MISLEADING:
            name = type(transition).__name__
            yield Jump(name, f"The cost under {name} jumps, or changes where it has no gradient", is_mistake=True)


def _flaw_between(method: Method, first: Arguments, second: Arguments, moving: str) -> Flaw | None:
    """Bisect between each path's arguments under one policy and those under another, with the same noise.

    Only what the controls can move then differs, so a jump in a price that no policy affects is never blamed.

    Args:
        moving: Which arguments to move: `x`, `u` or both.
    """
    names = [name for name in moving if name in method.reads]
    if not names:
        return None
    second = second | {name: _without_rounding(first[name], second[name]) for name in names}
    ends = [method(first), method(first | {name: second[name] for name in names})]
    usable = torch.cat([each.reshape(len(each), -1) for each in (*ends, *(second[n] for n in names))], 1).isfinite()
    if not usable.all(1).any():
        return None
    first, second = (rows_of(point, usable.all(1)) for point in (first, second))
    segment = _Segment(method, first, names)
    low, high = (segment.at(torch.cat([point[name] for name in names], dim=1)) for point in (first, second))
    change = (high.value - low.value).abs()
    if not (change > _ROUNDING * low.value.abs()).any():
        return None
    flat = not (low.gradient.any() or high.gradient.any())
    least_jump = 0.02 * change.median() + 1e-3 * change.max()
    for _ in range(_HALVINGS):
        if not flat and ((high.value - low.value).abs() <= least_jump / 2).all():
            return None
        middle = segment.at((low.place + high.place) / 2)
        flat = flat and not middle.gradient.any()
        in_lower_half = _unexplained(low, middle) > _unexplained(middle, high)
        low, high = middle.where(~in_lower_half, low), middle.where(in_lower_half, high)
    if flat:
        return "no gradient"
    slope = torch.maximum(low.gradient.abs(), high.gradient.abs())
    explained = 8 * (slope * (high.place - low.place).abs()).sum(1) + _ROUNDING * low.value.abs()
    return "jump" if ((high.value - low.value).abs() > explained + least_jump).any() else None


def _without_rounding(first: Tensor, second: Tensor) -> Tensor:
    """Two engines round a price differently. Where a cost is a small difference of prices, that looks like a jump."""
    return first.where((second - first).abs().amax(0) < _SAME * first.abs().amax(0), second)


class _Point:
    """For each path: a place, and the value and the gradient there."""

    def __init__(self, place: Tensor, value: Tensor, gradient: Tensor) -> None:
        self.place, self.value, self.gradient = place, value, gradient

    def where(self, chosen: Tensor, other: "_Point") -> "_Point":
        return _Point(
            self.place.where(chosen[:, None], other.place),
            self.value.where(chosen, other.value),
            self.gradient.where(chosen[:, None], other.gradient),
        )


class _Segment:
    def __init__(self, method: Method, point: Arguments, names: list[str]) -> None:
        self._method, self._point, self._names = method, point, names

    @torch.enable_grad()
    def at(self, place: Tensor) -> _Point:
        tracked = place.clone().requires_grad_()
        parts = tracked.split([self._point[name].shape[1] for name in self._names], dim=1)
        result = self._method(self._point | dict(zip(self._names, parts, strict=True))).reshape(len(place), -1)
        # Unequal weights keep the changes of two outputs from cancelling.
        value = result.double() @ torch.linspace(1, 2, result.shape[1], dtype=torch.float64).sqrt()
        (gradient,) = torch.autograd.grad(value.sum() + 0 * tracked.sum(), tracked)
        return _Point(place, value.detach(), gradient)


def _unexplained(low: _Point, high: _Point) -> Tensor:
    return (high.value - low.value - ((low.gradient + high.gradient) / 2 * (high.place - low.place)).sum(1)).abs()

"""A policy over the states that training visited: how often paths leave them, and how steep it is among them."""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.base.errors import InputError, PLFeedbackWarning
from plfeedback.base.findings import Finding
from plfeedback.base.precision import full_precision
from plfeedback.model.grid import spread_over
from plfeedback.model.initial import InitialLaw
from plfeedback.model.policy import memory_width
from plfeedback.model.problem import hides_state, names_of
from plfeedback.model.scheme import Feedback
from plfeedback.policies.scaled import observed_width
from plfeedback.policies.sight import observed
from plfeedback.simulation.paths import Stream
from plfeedback.simulation.rollout import Paths, along
from plfeedback.simulation.simulator import Simulator, paths_within

_DATES, _MARGIN, _TAIL_POINTS, _CHUNK = 8, 0.05, 10, 512
_DATES_FOR_A_SLOPE, _STEP = 12, 1e-2
_FEW, _GROSS = 64, 3.0
_NUMBERS_SAMPLED, _FEWEST_PATHS, _MOST_PATHS = 1 << 21, 1 << 10, 1 << 14


def share_outside(simulator: Simulator, starts: Sequence[InitialLaw], seed: int) -> float:
    """The share of fresh paths from `starts` that leave the region of training, on any of a few dates.

    On each date the region is where the policy's paths from the training law go: the box and the ellipsoid that
    hold a sample of them, a little widened.
    """
    paths = paths_within(_NUMBERS_SAMPLED, simulator, _FEWEST_PATHS, _MOST_PATHS)
    seen = _states(simulator, simulator.problem.initial, paths, (seed, Stream.TRAINING))
    size = max(paths // 2 // len(starts), 64)
    fresh = torch.cat([_states(simulator, law, size, (seed, Stream.SAMPLES, n)) for n, law in enumerate(starts)], dim=1)

    low, high, centre = seen.amin(1, keepdim=True), seen.amax(1, keepdim=True), seen.mean(1, keepdim=True)
    # A state that never varies still has the width of its rounding.
    width = high - low + 1e-4 * seen.abs().amax((0, 1)) + 1e-30
    seen_scaled, fresh_scaled = (seen - centre) / width, (fresh - centre) / width
    spread = seen_scaled.mT @ seen_scaled / seen.shape[1] + 1e-4 * torch.eye(seen.shape[2], dtype=torch.float64)
    whitening = torch.linalg.cholesky(spread.inverse())
    reach = (seen_scaled @ whitening).norm(dim=2).amax(1, keepdim=True)
    # A sample's extremes fall short of a long tail by about as much as they lead its next few points.
    lead = min(_TAIL_POINTS, seen.shape[1])
    below = _MARGIN * width + 2 * (seen.topk(lead, dim=1, largest=False).values[:, -1:] - low)
    above = _MARGIN * width + 2 * (high - seen.topk(lead, dim=1).values[:, -1:])
    outside_box = ((fresh < low - below) | (fresh > high + above)).any(2)
    outside_ellipsoid = (fresh_scaled @ whitening).norm(dim=2) > (1 + _MARGIN) * reach + 1
    return (outside_box | outside_ellipsoid).any(0).double().mean().item()


class TrainingBox:
    """The box that the states of training fill over the whole horizon, widened until only a gross miss is outside."""

    def __init__(self, simulator: Simulator, *, of_observations: bool = False) -> None:
        self._simulator, self._is_seen = simulator, of_observations

    @cached_property
    def observed(self) -> "TrainingBox":
        """That of what a controller is given."""
        return TrainingBox(self._simulator, of_observations=True) if hides_state(self._simulator.problem) else self

    @property
    def _names(self) -> list[str]:
        policy, problem = self._simulator.policy, self._simulator.problem
        return [f"y[{n}]" for n in range(observed_width(policy, problem))] if self._is_seen else names_of(problem)[0]

    @cached_property
    def _box(self) -> tuple[Tensor, Tensor]:
        simulator = self._simulator
        batch = simulator.on_device(simulator.path_source(sobol=False).batch(_FEW, (0, Stream.PILOT)))
        paths = simulator.backend_at_hand.run(batch, record=True)  # Serving needs no compiler.
        if self._is_seen:
            return along(paths.paths, partial(observed, simulator.problem)).aminmax(dim=0)
        return paths.states.flatten(0, 1).aminmax(dim=0)

    def missed_by(self, x: Tensor) -> Finding | None:
        """What to tell a user who asks about these `(batch, state)` states."""
        low, high = self._box
        margin = _GROSS * torch.maximum(high - low, high.abs().maximum(low.abs()))
        # A state that is always zero, such as an unused factor, gives no scale.
        outside = ((x < low - margin) | (x > high + margin)) & (margin > 0)
        if not outside.any():
            return None
        n = int(outside.any(0).nonzero()[0])
        return Finding(
            "far_from_training",
            f"The policy was trained where {self._names[n]} lies between about "
            f"{low[n]:.3g} and {high[n]:.3g}, and is asked about states far outside that, where its "
            "control may be poor. Check the units, or widen the initial law and train again.",
        )

    def at_times(self, function: Feedback, shape: tuple[int, ...], name: str, t: float | Tensor, x: Tensor) -> Tensor:
        """A policy or a value at a user's times and states, with a warning where training says nothing of those."""
        simulator, problem = self._simulator, self._simulator.problem
        result = "control" if name == "policy" else name
        t, x = (torch.as_tensor(value, dtype=simulator.dtype, device=simulator.device) for value in (t, x))
        if x.ndim != 2 or x.shape[1] != len(self._names) or t.shape not in ((), (1,), (len(x),)):
            raise InputError(
                f"{name} takes one time or (batch,) times, and (batch, {len(self._names)}) "
                f"{'observations, as observed_state gives them' if self._is_seen else 'states'}, "
                f"but got shapes {tuple(t.shape)} and {tuple(x.shape)}."
            )
        grid, t = simulator.grid, t if HowToAnalyse.of(problem).depends_on_time else torch.zeros_like(t)
        if not (t.isfinite().all() and x.isfinite().all()):
            warnings.warn(f"A time or a state is not finite, so its {result} means nothing.", PLFeedbackWarning, 4)
        elif len(outside := t[(t < grid.start - 1e-2 * grid.dt) | (t > grid.end + 1e-2 * grid.dt)]):
            warnings.warn(
                f"The policy was trained for times from {grid.start:g} to {grid.end:g}, so its {result} at "
                f"t = {outside[0]:g} may be poor. Give the time in the problem's own unit, not as a step's number, or "
                "train on a longer horizon.",
                PLFeedbackWarning,
                stacklevel=4,
            )
        elif message := self.missed_by(x):
            warnings.warn(message, PLFeedbackWarning, stacklevel=4)
        results = x.new_full((len(x), *shape), torch.nan)
        for time in t.unique() if len(x) else ():
            if not time.isnan():
                rows = t == time if t.numel() > 1 else slice(None)
                with full_precision(simulator.device):
                    results[rows] = function(time, x[rows].clone())
        results[x.isnan().any(1)] = torch.nan
        return results


def _states(simulator: Simulator, initial: InitialLaw, paths: int, key: tuple[int, ...]) -> Tensor:
    """`(dates, paths, state)` states at which decisions are made."""
    steps, source = simulator.grid.steps, simulator.path_source(sobol=False, initial=initial)
    dates = spread_over(steps, _DATES)
    batches = source.scramble(paths if source.is_random else 1, _CHUNK, key)
    return torch.cat([simulator.paths(batch, record=True).states[dates].cpu().double() for batch in batches], dim=1)


def steepest_slope(policy: Any, paths: Paths) -> float:
    """The largest difference quotient of the control by the state that is found near these paths."""
    states = paths.states.flatten(0, 1)
    # Wide enough that float32 resolves the change in both the state and the control.
    steps = _STEP * states.std(0, correction=0).maximum(0.1 * states.abs().mean(0))
    steps = torch.where(steps > 0, steps, _STEP)
    dates = spread_over(len(paths.controls), _DATES_FOR_A_SLOPE)
    width, slopes = memory_width(policy), []
    memory = states.new_zeros(paths.states.shape[1], width)
    for n, (t, x, u) in enumerate(zip(paths.times, paths.states, paths.controls, strict=False)):
        if n in dates:
            slopes.append(_steepest(partial(policy, memory=memory) if width else policy, t, x, steps))
        memory = policy._remember(t, x, u, memory) if width else memory
    return max(slopes)


def _steepest(policy: Feedback, t: Tensor, x: Tensor, steps: Tensor) -> float:
    """Power iteration on each path's Jacobian finds its steepest direction, and a step along it gives the quotient."""
    u = policy(t, x)
    jacobian = torch.stack([(policy(t, x + move) - u) / move.sum() for move in steps.diag()], dim=2).nan_to_num(0, 0, 0)
    direction = jacobian[torch.arange(len(x)), jacobian.norm(dim=2).argmax(1)]
    for _ in range(10):
        direction = torch.nn.functional.normalize(direction, dim=1, eps=1e-30)
        direction = (jacobian.mT @ (jacobian @ direction.unsqueeze(2))).squeeze(2)
    y = x + (direction / (direction / steps).abs().amax(1, keepdim=True)).nan_to_num(0, 0, 0)
    return ((policy(t, y) - u).norm(dim=1) / (y - x).norm(dim=1)).nan_to_num(0, 0, 0).max().item()

"""What the stock rules decide and do, as functions of a training's state. Their callbacks say when."""

import math
import statistics
from collections.abc import Iterator
from itertools import islice
from typing import Any, Literal, cast

import torch
from torch import Tensor

from plfeedback.base.devices import Number, larger, unread
from plfeedback.base.errors import add_note
from plfeedback.base.findings import Finding
from plfeedback.base.means import mean_and_stderr
from plfeedback.base.precision import precise
from plfeedback.checks.slopes import gain_from_release
from plfeedback.checks.stability import amplifies, instability_along
from plfeedback.checks.stiffness import stiff_terms
from plfeedback.learning.estimators import ImportanceSampled
from plfeedback.learning.gradients import norm_of
from plfeedback.learning.scaling import scaler_of
from plfeedback.learning.state import TrainingState
from plfeedback.model.policy import memory_width
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.modes import Weights, holding, weights_of
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import places_of

_RUNAWAY = 1e4
"""A cost of this many material changes is a runaway of the policy, and no fault of the problem's methods."""


# BestPolicy and Divergence.


def compare_with_the_best(state: TrainingState, costs: Tensor, lowest: float, others: list[float]) -> tuple[bool, bool]:
    """Whether a later policy's held-out costs are now the lowest, and whether that policy is the one to keep.

    Args:
        others: The held-out costs whose mean is `lowest`.
    """
    selection, material_change = state.source.selection, state.baseline.material_change
    cost, is_paired = costs.mean().item(), len(others) == len(costs)  # The limit on validation may have changed.
    excess, stderr = map(float, mean_and_stderr(precise(costs - costs.new_tensor(others)))) if is_paired else (0, 0)
    is_lowest = cost + selection.margin * stderr < lowest
    if is_lowest or (state.has_own_loss and cost < lowest + _RUNAWAY * material_change):
        return is_lowest, True
    # One ruinous path makes the error as large as the excess, and must not pass for noise.
    is_a_tie = excess <= min(4 * stderr, 0.1 * material_change) if is_paired else cost <= lowest
    return False, is_a_tie and selection.prefers_later


def divergence(state: TrainingState, costs: Tensor, lowest: float) -> Literal["best", "noise", "climb", "runaway"]:
    """What held-out costs mean beside the lowest so far."""
    if state.softening.factors or not state.estimator.is_on_the_objective:  # Its cost is bound to swing.
        return "noise"
    (cost, stderr), material = map(float, mean_and_stderr(precise(costs))), state.baseline.material_change
    # A penalty is meant to raise the cost, so under one the latest policy counts as the best unless it ran away.
    # So it does where a rise is overfitting, which a lower rate does not cure.
    if cost < lowest + (state.has_own_loss or state.source.selection.may_rise) * _RUNAWAY * material:
        return "best"
    # One costly path is no divergence, unless it is very costly.
    if cost - lowest > 0.25 * material + min(3 * stderr, 10 * material) and state.step < state.iterations:
        return "runaway" if cost - lowest > _RUNAWAY * material else "climb"
    return "noise"


def has_runaways(state: TrainingState, batch: Batch) -> bool:
    baseline, costs = state.baseline, state.softening.of(state.simulator).paths(batch).costs
    return bool((costs > baseline.cost + _RUNAWAY * max(baseline.material_change, baseline.spread)).any())


def stop_extrapolating(state: TrainingState) -> bool:
    """A network that extrapolates drives a bounded control onto its bound, which can feed a runaway."""
    if not ((scaler := scaler_of(state.simulator, state.pilot)) and scaler.has_bounds):
        return False
    with holding(state.policy, state.baseline.weights):
        limits = scaler.feature_range()
    scaler.stop_extrapolating(limits)
    return True


# Scaling.


def calibrate(state: TrainingState) -> None:
    if not (scaler := scaler_of(state.softening.of(state.simulator), state.pilot, state.criterion)):
        return
    if state.estimator.is_pathwise:
        scaler.calibrate(instability_along)
    else:
        scaler.calibrate_without_gradients(lambda: state.estimator.visited(state.simulators.training, state.pilot))


def rescale(state: TrainingState) -> bool:
    """Says whether any scale was wrong enough to change."""
    scaler = scaler_of(state.simulator, state.pilot)
    return scaler is not None and scaler.refresh(state.estimator.visited(state.simulators.training, state.pilot))


# Tails.

_PILOTS_FOR_TAILS = 8
_HEAVY = 3.5
"""How much further from the median the 99th percentile lies than the 90th: 1.8 for a normal, and 2.7 for its square."""


def pilot_costs(state: TrainingState) -> Tensor:
    """Of enough paths to show a tail."""
    pilots = map(state.simulators.another_pilot, range(_PILOTS_FOR_TAILS))
    return precise(torch.cat([state.simulator.paths(each).costs for each in pilots]))


def are_heavy(costs: Tensor) -> bool:
    median, high, rare = costs.quantile(costs.new_tensor([0.5, 0.9, 0.99])).tolist()
    # The last term allows for rounding, where nothing varies.
    return bool(rare - median > _HEAVY * (high - median) + 1e-4 * abs(median))


# Saturation.

_STRENGTH = 0.6
"""The most that the pull can be, as a share of a typical gradient. A clear signal always outweighs it."""
_PULL_UNTIL = 0.5
"""The share of the run by which the pull has faded to nothing, so that the result is not biased."""
_PULLED_PATHS = 64
_GOLDEN = 0.6180339887
"""Its multiples spread the pulled dates evenly over the grid."""


def can_saturate(state: TrainingState) -> bool:
    policy, x = cast(Any, state.simulator.policy), state.pilot.initial[:_PULLED_PATHS]
    return policy.saturation_penalty(x.new_tensor(state.simulator.grid.start), x) is not None


@torch.enable_grad()
def pull_to_the_centre(state: TrainingState, size: Number) -> None:
    """Add the pull to the policy's gradients, whose typical norm is `size`."""
    if (strength := _STRENGTH * (1 - state.step / (_PULL_UNTIL * state.iterations))) <= 0:
        return
    simulator: Any = state.simulator
    paths = simulator.paths(state.pilot.first(_PULLED_PATHS), record=True)
    date = int(state.step * _GOLDEN % 1 * simulator.grid.steps)
    penalty = simulator.policy.saturation_penalty(paths.times[date], paths.states[date])
    trained = [parameter for parameter in simulator.policy.parameters() if parameter.grad is not None]
    if not trained or penalty is None or (penalty.is_cpu and not 0 < penalty.item() < math.inf):
        return
    pulls = torch.autograd.grad(penalty, trained, materialize_grads=True)
    weight = size * strength / larger(unread(torch.nn.utils.get_total_norm(pulls)), 1.0)
    if not penalty.is_cpu:
        pulls, weight = tuple((weight * each).nan_to_num(0.0, 0.0, 0.0) for each in pulls), 1.0
    torch._foreach_add_([each.grad for each in trained], pulls, alpha=weight)


def _is_stuck(state: TrainingState) -> bool:
    """Whether controls sit on a bound although moving inwards would help. Only the pathwise gradient can tell."""
    negligible = 0.1 * state.baseline.material_change
    can_tell = state.estimator.is_pathwise and state.criterion.is_the_objective
    return can_tell and gain_from_release(state.simulator, state.pilot, negligible) > negligible


def release_stuck_controls(state: TrainingState) -> bool:
    """Says whether there were any."""
    simulator, pilot, baseline = cast(Any, state.simulator), state.pilot, state.baseline
    policy = simulator.policy
    if not (_is_stuck(state) and policy.release_saturation(places_of(simulator.paths(pilot, record=True), policy))):
        return False
    message = f"Controls were stuck on their bounds at iteration {state.step:,}, and were released."
    add_note(state.notes, Finding("controls_released", message))
    baseline.cost = max(baseline.cost, state.objective_on(pilot).item())
    return True


# Settling.

_RECENCY = 7
"""The average weights iteration n by about n to this power, less one (Shamir and Zhang, 2013)."""
_NEGLIGIBLE = 1e-4
"""Of what training has gained, or of the cost if that is less. What is left to gain is then about as small."""


@torch.no_grad()
def averaged(state: TrainingState, average: Weights, stride: int) -> Weights:
    """The running average of the trained weights, after `stride` more iterations."""
    now: Weights = dict(state.policy.named_parameters())
    share = _RECENCY * stride / (state.step + (_RECENCY - 1) * stride)
    if [(name, each.shape) for name, each in now.items()] != [(name, each.shape) for name, each in average.items()]:
        average = now
    return {name: average[name].to(each).lerp(each, share) for name, each in now.items()}


def can_settle(state: TrainingState) -> bool:
    """Whether a level held-out cost means that training is over."""
    follows_its_schedule = state.settings_in_use.scheduler != "decay" or state.loop.searches_lines
    # Lookahead, prices and softened penalties go through stages that follow the count of iterations.
    has_stages = not (state.estimator.is_pathwise and state.criterion.is_the_objective) or state.softening.factors
    # The held-out paths show little of a tail or of a family's hardest member, and recorded ones are few.
    is_unseen = (
        isinstance(state.estimator, ImportanceSampled)
        or not (state.problem.objective.is_mean and state.source.selection.prefers_later)
        or state.settings.vary
    )
    # A use for the memory, or a way round a jump, may be found after a long plateau.
    may_gain_late = memory_width(state.policy) or state.baseline.jumps
    return not (follows_its_schedule or has_stages or is_unseen or may_gain_late or state.has_own_loss)


def has_settled(state: TrainingState, costs: list[list[float]]) -> bool:
    """Whether the last third of some looks' held-out `costs` are level. The last are those of the present policy."""
    if len(costs) < 2 or len(costs[0]) != len(costs[-1]):  # The limit on validation may have changed.
        return False
    *earlier, now = torch.tensor(costs[-max(len(costs) // 3, 2) :], dtype=torch.float64)
    cost, baseline = now.mean().item(), state.baseline
    # The gain is free of the cost's offset, but is huge where the untrained policy is unstable.
    negligible = _NEGLIGIBLE * min(baseline.cost - cost, abs(cost))
    changes = (abs(mean) + stderr for mean, stderr in (mean_and_stderr(each - now) for each in earlier))
    is_level = all(each < negligible for each in changes) and cost < baseline.lowest + negligible
    return is_level and not _is_stuck(state)


# Penalties.

REVIEW_EVERY, _STEEPNESS = 20, 3.0
"""A review every so many iterations holds the gradient near this multiple of the one without penalties."""
RESTORE_PENALTIES_FROM, _PENALTIES_FULL_BY = 0.89, 0.95
"""From the first share of a training, penalties grow back to their full weight, which they have by the second."""
_HINDERING = 6.0
"""A penalty hinders training if the gradients were this multiple of the one without penalties."""
_VANISHED, _FEW_PATHS, _MOST_TRIED = 0.02, 32, 30
_UNSTABLE = 10.0
_MOST_SETTLING, _PATIENCE = 200, 10


def hindering_penalties(state: TrainingState, batch: Batch, squares: list[float]) -> dict[str, float]:
    """Each term to soften, with its steepness over the rest's. `squares` are of the recent gradients' norms."""
    found = stiff_terms(state.simulators.training, state.pilot)
    state.softening.factors = dict.fromkeys(found, 1.0)
    hinders = (
        found and _steepness(state, batch, squares) > _HINDERING and _can_vanish(state) and not _is_unstable(state)
    )
    return state.loop.broadcast(found if hinders else {})


def soften(state: TrainingState, stiffness: dict[str, float], doublings: int) -> None:
    steepness = _STEEPNESS * 2.0**doublings
    state.softening.factors = {term: min(steepness / each, 1.0) for term, each in stiffness.items()}


def next_doublings(state: TrainingState, batch: Batch, squares: list[float], stiffest: float, doublings: int) -> int:
    """How often the softened penalties' weights are now to be doubled."""
    steepness, full = _steepness(state, batch, squares), math.ceil(math.log2(stiffest / _STEEPNESS))
    change = (steepness < _STEEPNESS / 1.5) - (steepness > 1.5 * _STEEPNESS)
    if state.step >= RESTORE_PENALTIES_FROM * state.iterations:
        reviews = max((_PENALTIES_FULL_BY * state.iterations - state.step) / REVIEW_EVERY, 1)
        change = math.ceil((full - doublings) / reviews)
    return state.loop.broadcast(min(max(doublings + change, 0), full))


def remove_penalties(state: TrainingState) -> None:
    """Remove what is left of the penalties, as far as that lowers the cost on other paths."""
    others, lowest, best, misses = state.simulators.another_pilot(1), math.inf, {}, 0
    for _ in islice(_polyak_steps(state, state.pilot), _MOST_SETTLING):
        if (cost := state.problem.objective(state.simulator.paths(others).costs).item()) < lowest:
            lowest, best, misses = cost, weights_of(state.policy), 0
        elif (misses := misses + 1) > _PATIENCE:
            break
    state.policy.load_state_dict(best or state.policy.state_dict())


@torch.enable_grad()
def _steepness(state: TrainingState, batch: Batch, squares: list[float]) -> float:
    """Of the recent gradients, as a multiple of the gradient without penalties."""
    rest = state.softening.without_penalties(state.simulators.training).loss(batch)
    slope = norm_of(torch.autograd.grad(rest, _trained(state), materialize_grads=True)) if rest.requires_grad else 0.0
    return math.sqrt(statistics.fmean(squares or [0.0])) / (slope or math.inf)


def _trained(state: TrainingState) -> list[Tensor]:
    return [each for each in state.policy.parameters() if each.requires_grad]


def _is_unstable(state: TrainingState) -> bool:
    """Unstable dynamics make any cost of the state steep. Scaling that down would only let the state run away."""
    with holding(state.policy, {}):
        cast(ScaledPolicy, state.policy).output_layer.data.zero_()  # With no feedback.
        return amplifies(state.simulators.differentiated, state.pilot, _UNSTABLE)


def _can_vanish(state: TrainingState) -> bool:
    """A term that no policy nearby takes almost to zero is the objective itself, and must not be scaled down."""
    with holding(state.policy, {}):
        steps = _polyak_steps(state, state.pilot.first(_FEW_PATHS))
        first = next(steps)
        return first == 0 or any(each < _VANISHED * first for each in islice(steps, _MOST_TRIED))


@torch.enable_grad()
def _polyak_steps(state: TrainingState, batch: Batch) -> Iterator[float]:
    """Gives the penalties' cost, and then takes the step that would remove it if they were linear (Polyak, 1969)."""
    simulator, trained = state.simulators.differentiated, _trained(state)
    rest = state.softening.without_penalties(simulator)
    while True:
        penalty = simulator.loss(batch) - rest.loss(batch)
        slopes = torch.autograd.grad(penalty, trained, materialize_grads=True)
        yield penalty.item()
        if not (penalty > 0 and 0 < (norm := norm_of(slopes)) < math.inf):
            return
        for weights, slope in zip(trained, slopes, strict=True):
            weights.data.sub_(slope, alpha=penalty.item() / norm**2)

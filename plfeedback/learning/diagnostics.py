"""Looks for signs that a training has not found the best policy. A failure is an error, and a doubt is a note."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from plfeedback.base.errors import TrainingError, add_note
from plfeedback.base.findings import Finding, findings_in
from plfeedback.base.means import mean_and_stderr
from plfeedback.base.precision import precise
from plfeedback.checks.admissibility import breach_along
from plfeedback.checks.diagnosis import finite_costs
from plfeedback.checks.jumps import Jump, jumps_since
from plfeedback.checks.slopes import gain_downhill, gain_from_release
from plfeedback.checks.stability import amplifies, instability_along, runaway_along
from plfeedback.checks.stiffness import stiff_terms
from plfeedback.learning.gradient_choice import lookahead_advice
from plfeedback.learning.state import TrainingState
from plfeedback.simulation.modes import holding, relaxed
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import Paths
from plfeedback.simulation.simulator import Simulator

_WINDOW, _SPIKY_WINDOWS = 100, 3
"""Gradients explode if this many windows have a spike, or half of them, or if most have a mild one."""
_SPIKE, _MILD_SPIKE, _NEIGHBOURS, _NEGLIGIBLE = 30.0, 8.0, 10, 1e-2
"""A spike is this multiple of the median norm before it and after it, and at least this share of the first norm."""
_STILL_FALLING = 0.02
"""The share of the cost that the second half of a run may gain without a note."""
_SLOWLY_FALLING, _UNSLOWED = 0.001, 0.15
"""The same, where training has hardly slowed: where that half made this share of all its progress."""
_BLOCKS = 8
_LONG_ENOUGH = 500
"""Iterations after which a poor policy is a failure, and not just unfinished."""
_PILOTS_FOR_JUMPS = 8
_COSTLY_ROUNDING = 0.01
"""As a share of the cost."""
_STALL_GAIN, _VERY_STIFF, _LEAST_SUM_OF_RATES = 0.01, 100.0, 0.1
"""A stall: one step gains this share of the cost, a penalty is this steep, or the rates of all steps sum to less."""
_PENALTY_PROBE_MOVE = 0.01
"""A penalty that a move of this many units does not meet is not what holds the policy."""
_OWN_LOSS = Finding(
    "own_loss",
    "training_step returns a loss of its own, which the held-out cost cannot judge. So the last policy is kept, and a "
    "rise in that cost was not taken for divergence. Values are those of the problem's objective, without any penalty.",
)


@dataclass
class ConvergenceDiagnostics:
    """The course of a training's gradients and costs. Checkpoints keep these fields by their names."""

    norms: list[float] = field(default_factory=list)
    """Of the gradients in the current window."""
    first_norm: float = 0.0
    spikes: list[list[float]] = field(default_factory=list)
    """For each window with a spike: its least and largest norm, and the spike's height."""
    costs: dict[int, list[float]] = field(default_factory=dict)
    """By iteration: the criterion's merit on each block of the pilot's paths."""

    def record_cost(self, state: TrainingState) -> None:
        step = state.step
        # Also at powers of two, so that a run which stops early has a cost near its own midpoint.
        is_due = (step.bit_count() <= 1 or step == _settled_by(state, state.iterations)) and step not in self.costs
        if is_due and state.criterion.is_one_landscape and (blocks := _blocks(state)):
            self.costs[step] = blocks

    def record_gradient(self, norm: float, step: int) -> None:
        self.norms.append(norm)
        self.first_norm = self.first_norm or norm
        if len(self.norms) == _WINDOW:
            # The first window spans the fall from an untrained policy.
            height = _highest_spike(self.norms, _NEGLIGIBLE * self.first_norm)
            if step > _WINDOW and height > _MILD_SPIKE:
                self.spikes.append([min(self.norms), max(self.norms), height])
            self.norms.clear()

    def exploding_gradients(self, state: TrainingState) -> Finding | None:
        spikes, windows = self.spikes, state.step // _WINDOW - 1
        high = sum(height > _SPIKE for *_, height in spikes)
        are_many = high >= max(min(_SPIKY_WINDOWS, windows / 2), 1) or len(spikes) >= max(0.75 * windows, 2)
        if not (are_many and state.estimator.is_pathwise):
            return None
        # A trained policy's first gradient is too small to measure a spike by, and a stiff penalty makes spikes.
        # So does a landscape that moves. In each case, the paths must be unstable too.
        may_mislead = state.baseline.began_trained or state.softening.factors or not state.criterion.is_one_landscape
        if may_mislead and not amplifies(state.simulator, state.pilot):
            return None
        least, largest = min(each[0] for each in spikes), max(each[1] for each in spikes)
        return Finding(
            "gradients_exploded",
            f"Gradients exploded: their norm swung from {least:.2g} to {largest:.2g}, so the policy may be far "
            "from optimal. That happens where the dynamics are unstable over a long horizon, or a few paths "
            "are very costly. Try a shorter horizon with a terminal cost, and compare other seeds."
            + lookahead_advice(state.problem, state.policy),
        )

    def falling_cost(self, state: TrainingState) -> Finding | None:
        costs, step = self.costs, state.step
        half = max((each for each in costs if each <= _settled_by(state, step)), default=None)
        if half is None or len(now := _blocks(state)) != len(costs[half]):
            return None
        gain, stderr = mean_and_stderr(np.subtract(costs[half], now))
        cost = statistics.fmean(now)
        progress = statistics.fmean(costs[min(costs)]) - cost
        size = max(abs(cost), 1e-3 * progress)  # A cost that tends to zero falls by a large share for ever.
        # Beside a stiff penalty, the rest of the cost swings with the optimiser's steps.
        is_unslowed = gain > _UNSLOWED * progress and not state.softening.factors
        if not gain > max((_SLOWLY_FALLING if is_unslowed else _STILL_FALLING) * size, 3 * stderr):
            return None
        return Finding(
            "still_falling",
            f"The cost was still falling: it gained {gain:.2g}, or {gain / (size or gain):.1%}, from iteration "
            f"{half:,} to {step:,}. The policy may not be optimal yet. Train for more iterations."
            + " That cost includes the penalties of the constraints."
            * bool(state.problem.side_constraints()),
        )


def final_diagnostics(
    state: TrainingState, course: ConvergenceDiagnostics, others: Iterable[Finding | None] = ()
) -> None:
    """Judge the policy that a fit ends on, and add what is doubtful to its closing notes.

    Args:
        others: Doubts that only the loop can know of.
    """
    simulator, pilot, known, learns = state.simulator, state.pilot, state.baseline.jumps, state.policy.learns
    is_pathwise = learns and state.estimator.is_pathwise
    met = _jumps_met(state) if is_pathwise and not known else []
    jumps = known or [jump.message for jump in met]  # They make other signs unreliable.
    breach = breach_along(simulator, pilot)
    doubts = [
        *(jump.note(lookahead_advice(state.problem, state.policy)) for jump in met),
        breach and breach.explained(state.problem),
        learns and (instability_along(simulator, pilot) or runaway_along(simulator, pilot)),
        _shortfall(state, " ".join(jumps)) or (learns and not jumps and _stall(state)),
        is_pathwise and state.simulators.is_relaxed and _rounding(state),
        state.has_own_loss and _OWN_LOSS,
        *others,
        course.exploding_gradients(state),
        learns and not (jumps or state.settled_at) and course.falling_cost(state),
    ]
    for doubt in doubts:
        if doubt and doubt not in state.notes:
            add_note(state.closing_notes, doubt)


def _jumps_met(state: TrainingState) -> list[Jump]:
    def untrained(batch: Batch) -> Paths:
        with holding(state.policy, state.baseline.weights):
            return state.simulator.paths(batch, record=len(batch.initial) <= len(pilots[0].initial))

    several = state.simulator.backend.is_compiled and state.simulator.path_source().is_random
    pilots = [state.simulators.another_pilot(index) for index in range(_PILOTS_FOR_JUMPS if several else 2)]
    sample = Batch.joined(pilots)
    return jumps_since(state.simulator, sample, untrained)


def _shortfall(state: TrainingState, jumps: str) -> Finding | None:
    baseline, pilot, step = state.baseline, state.pilot, state.step
    material, costs = baseline.material_change, finite_costs(state.simulator, pilot)
    is_pathwise = state.estimator.is_pathwise
    stuck = (
        gain_from_release(state.simulator, pilot, 0.1 * material) / material
        if is_pathwise and state.criterion.is_the_objective
        else 0.0
    )
    # One costly path among the pilot's is no failure.
    noise = min(3 * mean_and_stderr(costs)[1].item(), 10 * material)
    if state.objective_on(pilot).item() - baseline.cost > 0.25 * material + noise or stuck > 1:
        fault = "has collapsed onto the bounds of its controls" if stuck > 1 else "is worse than an untrained one"
        # A subclass's own loss may aim at something other than the lowest cost.
        if state.has_own_loss:
            return Finding(
                "own_loss_misleads",
                f"The policy {fault}. Check what training_step adds to the cost, or lower the learning_rate.",
            )
        if step >= _LONG_ENOUGH:
            remedy = "Lower the learning_rate."
            if is_pathwise and state.simulators.is_relaxed:
                remedy += " Or rounding to whole numbers is the cause, as beside a stiff penalty."
                remedy += lookahead_advice(state.problem, state.policy)
            raise TrainingError(f"Training failed: the best policy {fault}. {jumps or remedy}")
        remedy = "The likely cause is the jump." if jumps else "Train longer."
        return Finding("far_from_optimal", f"After only {step:,} iterations, the policy is far from optimal. {remedy}")
    if stuck > 0.1 and not jumps:  # A jump makes the gradient a poor guide to that, and is already noted.
        return Finding(
            "stuck_on_bound",
            "Some controls sit on a bound although moving off it would lower the cost, so the policy is not "
            "optimal. Train longer, or lower the learning_rate.",
        )
    return None


def _stall(state: TrainingState) -> Finding | None:
    """Signs that training ended short of an optimum, which the course of its costs does not show."""
    baseline, simulators, step = state.baseline, state.simulators, state.step
    if state.has_own_loss or step < state.iterations or findings_in(state.notes, "no_gradient"):
        return None
    cause, remedy = "", "Train for more iterations, or at a higher learning_rate."
    if state.estimator.is_objective_gradient:
        simulator = state.simulators.differentiated
        gain = gain_downhill(simulator, simulators.pilot, simulators.another_pilot(1))
        if gain > _STALL_GAIN * max(abs(state.objective_on(simulators.pilot).item()), 0.1 * baseline.material_change):
            cause = f"one more step downhill gains {gain:.2g}"
        elif not state.softening.factors:
            stiffness = max(stiff_terms(simulator, simulators.pilot, _PENALTY_PROBE_MOVE).values(), default=0.0)
            if stiffness > _VERY_STIFF:
                cause = f"a penalty is {stiffness:.2g} times steeper than the rest of the cost"
                remedy = "Lower its weight, or train for more iterations with the rule penalties, which softens it."
    rate = state.settings_in_use.learning_rate
    if not (cause or baseline.began_trained or state.loop.searches_lines) and step * rate < _LEAST_SUM_OF_RATES:
        cause = f"a rate of {rate:g} can hardly have moved the weights"
    if not cause:
        return None
    return Finding(
        "stalled",
        f"Training stalled short of an optimum: after {step:,} iteration{'s' * (step != 1)}, {cause}. {remedy}",
    )


def _rounding(state: TrainingState) -> Finding | None:
    """Fractions can do no worse than whole numbers, so this is also about the most that a better rounding can gain."""
    whole, pilot, objective = state.simulator, state.pilot, state.problem.objective
    fractional = Simulator(whole.problem, whole.scheme, relaxed(state.policy), whole.grid.steps, "eager")
    rounded, unrounded = finite_costs(whole, pilot), precise(fractional.paths(pilot).costs)
    loss, stderr = (objective(rounded) - objective(unrounded)).item(), mean_and_stderr(rounded - unrounded)[1].item()
    size = max(objective(rounded).abs().item(), 0.1 * state.baseline.material_change)
    if not loss > _COSTLY_ROUNDING * size + 3 * stderr:
        return None
    return Finding(
        "costly_rounding",
        f"Rounding the controls to whole numbers costs about {loss:.2g}, which the value includes. "
        "Training moves through fractions, so another whole-number policy may recover some of that. "
        "If the controls are choices more than amounts, compare with a rule of your own.",
    )


def _settled_by(state: TrainingState, iterations: int) -> int:
    """After this, little should be left to gain. Lookahead spends the first half on shorter horizons."""
    return iterations // 2 if state.estimator.is_pathwise else 4 * iterations // 5


def _highest_spike(norms: list[float], floor: float) -> float:
    """As a multiple of its neighbours. A steady fall has none, and nor has a step to a new level."""
    highest = 0.0
    for n in range(_NEIGHBOURS, len(norms) - _NEIGHBOURS):
        if norms[n] > floor:
            sides = norms[n - _NEIGHBOURS : n], norms[n + 1 : n + 1 + _NEIGHBOURS]
            highest = max(highest, norms[n] / (max(map(statistics.median, sides)) or floor or 1.0))
    return highest


def _blocks(state: TrainingState) -> list[float]:
    # What a stiff penalty costs on the way says only how large the optimiser's steps are.
    costs = state.criterion.costs(state.softening.without_penalties(state.simulator), state.pilot)
    if not all(each.isfinite().all() for each in costs.values()):
        return []
    blocks = zip(*(each.tensor_split(min(_BLOCKS, len(each))) for each in costs.values()), strict=True)
    return [state.criterion.merit(state.problem, dict(zip(costs, block, strict=True))).item() for block in blocks]


def overfitting(state: TrainingState) -> Finding | None:
    """What to tell the user, if the policy has learnt its training paths by heart."""
    simulator, negligible = state.simulator, 0.01 * state.baseline.material_change

    def costs(batch: Batch) -> Tensor:
        return precise(simulator.paths(batch).costs)

    return simulator.path_source().overfitting(simulator.problem, costs, negligible, state.step)

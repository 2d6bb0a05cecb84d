"""Where the gradient is chosen, for training and for `check` alike. Nothing else sets a training's estimator.

| When | Function | Chooses |
|---|---|---|
| Before any simulation | `choose_from_settings` | Lookahead if it is asked for or needed, or else the sort's own |
| At the untrained policy | `choose_after_probing` | Lookahead, if the cost jumps or is flat |
| Early in training | `choose_in_training` | Lookahead, if the pathwise gradient has proved wrong |
| For the rule `Tails` | `choose_sampling` | Importance sampling, if the mean rests on rare paths |
| On resuming | `choose_as_saved` | Lookahead, if the checkpoint has it. `Tails` restores its own choice. |

The second and the third act only under `gradient="auto"`. Once lookahead is chosen and the policy is scaled,
`tune_lookahead` rebuilds it to suit the problem. The callers are `PolicyModule`, `baseline.py`, the callbacks
`GradientWatch` and `Tails`, and `lightning/saving.py`, in the order of the table.
"""

import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch

from plfeedback.base.errors import InputError, TrainingError, line_of
from plfeedback.base.findings import Finding, findings_in
from plfeedback.checks.jumps import Jump, jumps_near, jumps_over_the_set, width_of_the_set
from plfeedback.checks.slopes import MISLEADING, WIDE_MOVE, gain_at_random, is_on_a_plateau, share_missed
from plfeedback.checks.stability import amplifies, runaway_along
from plfeedback.learning.constraints.criterion import Constrained
from plfeedback.learning.estimators import ImportanceSampled, Pathwise
from plfeedback.learning.formulation import HowToLearn
from plfeedback.learning.lookahead.estimator import LookaheadEstimator
from plfeedback.learning.lookahead.rollouts import RolloutEstimator
from plfeedback.learning.state import TrainingState
from plfeedback.learning.values.fitting import is_recursive
from plfeedback.model.constraints import Chance
from plfeedback.model.controls import gradient_obstacle, is_continuous
from plfeedback.model.discrete_controls import parts_of
from plfeedback.model.policy import Policy, has_recall
from plfeedback.model.problem import Problem, has_fixed_controls, hides_state
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.constrained import limits_of
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.simulator import Simulator

_CHECKS, _UNTIL = (50, 100, 200, 400), 0.25
"""The iterations at which the gradient is tested, and the share of a training after which it is too late to change."""
_SHORT_MOVE, _TRIALS = 0.02, 3
_WIDE_SET = 5.0
"""A set this many units wide is always searched for jumps."""
_EDGES = 3.0
"""A search this much wider reaches the set's boundary. A jump may show only under extreme controls."""
_SUSPECT = 0.03
"""An error of the gradient against finite differences that is normal at kinks."""


def choose_from_settings(state: TrainingState) -> None:
    """A gradient that was asked for, but cannot train the policy, is refused."""
    problem, gradient, name = state.problem, state.settings.gradient, type(state.problem).__name__
    reason = gradient_obstacle(problem.controls) if state.policy.learns else None
    if reason and gradient == "pathwise":
        raise InputError(f"{name} has a Choice, which the pathwise gradient cannot train. Leave gradient at auto.")
    own = HowToLearn.of(problem).estimator(partial(getattr, state, "step"))
    if (own and not state.criterion.is_the_objective) or (
        not _has_a_value(state) and (reason or gradient == "lookahead")
    ):
        remedy = "Leave gradient at auto" if not (reason or own) else f"{name} does not have one"
        raise InputError(f"Only the pathwise gradient can train for {type(state.criterion).__name__}. {remedy}.")
    if not (reason or gradient == "lookahead"):
        state.estimator = own or Pathwise(state.criterion)
    elif not (why := _obstacle(problem, state.policy)):
        _note_lookahead(state, reason if gradient == "auto" else None)
        state.estimator = _lookahead(state)
    elif reason:
        raise InputError(f"{name} has a Choice, which only lookahead can train, but {why}.")
    else:
        raise InputError(f"Lookahead cannot train {name}, since {why}.")


def choose_after_probing(state: TrainingState, pilot: Batch, jumps: Sequence[Jump]) -> bool:
    """Says whether lookahead has taken over. `jumps` are those that were found near the policy's own controls."""
    reason = None
    if may_change(state) and not (
        reason := _misleading_jump(simulator := state.simulators.differentiated, pilot, jumps)
    ):
        is_flat = state.criterion.is_the_objective and is_on_a_plateau(simulator, pilot)
        reason = "the cost is flat around the untrained policy" if is_flat else None
    if blind := state.criterion.blind_spot(state.simulators.differentiated, pilot):
        if not may_change(state):
            raise InputError(
                f"{type(state.problem).__name__} cannot be trained, since {blind}. For a share of paths, state a "
                f"Chance with a smooth margin.{lookahead_advice(state.problem, state.policy)}"
            )
        reason = blind
    if reason := state.loop.broadcast(reason):  # Every process must have the same estimator.
        _note_lookahead(state, reason)
        state.estimator = _lookahead(state)
    return bool(reason)


def choose_in_training(state: TrainingState) -> bool:
    """Says whether lookahead has taken over, in which case training must start over."""
    step = state.step
    if step not in _CHECKS or step > _UNTIL * state.iterations or not may_change(state) or state.loop.searches_lines:
        return False
    simulator = state.softening.of(state.simulators.differentiated)
    if reason := state.loop.broadcast(_failure_in_training(simulator, state.simulators.another_pilot)):
        _note_lookahead(state, f"{reason} at iteration {step}")
        tune_lookahead(state, is_trained=state.baseline.began_trained, since=state.progress)
        state.softening.factors = {}
    return bool(reason)


def choose_sampling(state: TrainingState, *, has_heavy_tails: bool) -> None:
    if state.criterion.is_the_objective and type(state.estimator) in (Pathwise, ImportanceSampled):
        state.estimator = (ImportanceSampled if has_heavy_tails else Pathwise)(state.criterion)


def choose_as_saved(state: TrainingState, saved: dict[str, Any]) -> None:
    """From an estimator's `state_dict`. Only lookahead's has any entries."""
    if saved:
        state.estimator = _lookahead(state, **saved)
    elif looks_ahead(state):
        state.estimator = Pathwise(state.criterion)


def may_change(state: TrainingState) -> bool:
    """Whether `auto` has yet to give up the pathwise gradient, and could."""
    is_open = state.settings.gradient == "auto" and isinstance(state.estimator, Pathwise) and _has_a_value(state)
    return is_open and not _obstacle(state.problem, state.policy)


def _has_a_value(state: TrainingState) -> bool:
    """Whether the criterion is the cost of some plain problem, whose value lookahead can learn."""
    return state.criterion.is_the_objective or isinstance(state.criterion, Constrained)


def looks_ahead(state: TrainingState) -> bool:
    return isinstance(state.estimator, LookaheadEstimator)


def tune_lookahead(state: TrainingState, *, is_trained: bool, since: float = 0.0) -> None:
    """Start lookahead afresh, in the manner that suits the problem under the policy as it is now scaled."""
    limits = limits_of(state.problem).values()
    has_a_failure = any(each.kind is Chance for each in limits) or state.criterion.blind_spot(
        state.simulator, state.pilot
    )
    differentiates = not has_a_failure and _has_a_smooth_step(state.simulator, state.pilot)
    roams = not differentiates and _control_set_jumps(state.simulator, state.pilot)
    grows = not (is_trained or roams or limits)  # A price is for the whole horizon.
    state.estimator = _lookahead(state, differentiates=differentiates, grows=grows, roams=roams, since=since)


def _lookahead(state: TrainingState, **options: Any) -> LookaheadEstimator:
    return (RolloutEstimator if has_recall(state.policy) else LookaheadEstimator)(state, **options)


def _note_lookahead(state: TrainingState, reason: str | None) -> None:
    """It is no warning, since nothing is left to mend."""
    note = Finding("lookahead", f"The gradient is lookahead, since {reason}.", reason=reason)
    if reason and note not in state.notes:
        state.notes.append(note)


def _obstacle(problem: Problem, policy: Policy) -> str | None:
    """Why lookahead cannot train this policy, and what would let it."""
    if why := HowToLearn.of(problem).obstacle_to_lookahead():
        return why
    if problem.side_constraints() and not problem.objective.is_mean:
        return f"its learned value cannot hold both {problem.objective} and side constraints. Use the mean"
    if problem.side_constraints() and (hides_state(problem) or has_recall(policy)):
        return "it cannot yet price side constraints under hidden state or memory. Add a penalty to the cost instead"
    if not (is_recursive(problem.objective) or has_recall(policy)):
        return (
            f"the best policy under {problem.objective} depends on the costs so far, which its learned value does "
            "not see. Give the policy a memory, or use the mean or the entropic objective"
        )
    if not (isinstance(policy, ScaledPolicy) and policy.learns):
        return (
            f"it disturbs a network's raw outputs, and {type(policy).__name__} does not show any. Use a stock policy, "
            "a plain torch module or a subclass of ScaledPolicy"
        )
    if gradient_obstacle(problem.controls) and policy.output_dim != problem.controls.raw_dim:
        return f"{type(policy).__name__} does not have one output for each option. Leave its output_dim alone"
    return None


def known_failure(simulator: Simulator) -> str | None:
    """Why the pathwise gradient is of no use, if that is plain or training has noted it."""
    noted = (note.data["reason"] for note in findings_in(simulator.notes, "lookahead"))
    return gradient_obstacle(simulator.problem.controls) or next(noted, None)


def lookahead_advice(problem: Problem, policy: Policy) -> str:
    """To end a note on a pathwise gradient that has failed."""
    why = _obstacle(problem, policy)
    return f" Lookahead cannot take over, since {why}." if why else " Or train with --gradient lookahead."


def zero_gradient(simulator: Simulator, pilot: Batch, policy: Policy, jumps: Sequence[str] = ()) -> Finding:
    """The note on a gradient of zero, where lookahead has not taken over. It is an error if any policy does better."""
    name = type(simulator.problem).__name__
    if gain_at_random(simulator, pilot):
        cause = " ".join(jumps) or (
            "Smooth its comparisons, maxima and rounding (a steep sigmoid for an indicator), and remove any detach."
        )
        raise TrainingError(
            f"The cost of {name} depends on the controls but has no gradient, so nothing can be learned. "
            f"{cause}{lookahead_advice(simulator.problem, policy)}"
        )
    return Finding(
        "no_gradient",
        f"The cost of {name} has no gradient to the controls, and no other policy that was tried "
        "does better. Unless the problem leaves no choice, the value is that of an untrained policy.",
    )


@contextmanager
def explaining_numpy(problem: Problem, policy: Policy) -> Iterator[None]:
    """Replaces torch's error, whose advice to detach would hide the gradient. A stray call is too easy to mend for
    `auto` to answer it with a slower training."""
    try:
        yield
    except RuntimeError as error:
        if "call numpy() on Tensor that requires grad" not in str(error):
            raise
        raise InputError(
            f"{type(problem).__name__} hands a tensor to NumPy{line_of(error)}, and the pathwise gradient cannot pass "
            f"through numpy. Write that line with torch.{lookahead_advice(problem, policy)}"
        ) from error


def _misleading_jump(simulator: Simulator, pilot: Batch, jumps: Sequence[Jump]) -> str | None:
    """The cause of a jump that makes the gradient wrong. Not all do: the cost may not feel an angle that wraps."""
    width = width_of_the_set(simulator, pilot)
    if not jumps:
        # Where a gradient is blind to jumps, the move that it found useful may be too small to show them.
        missed = share_missed(simulator, pilot, _SHORT_MOVE, 0) if width < _WIDE_SET else None
        if missed is not None and missed < _SUSPECT:
            return None
        jumps = jumps_over_the_set(simulator, pilot)
    if not jumps and (share_missed(simulator, pilot, WIDE_MOVE * width, 0) or 0.0) > MISLEADING:
        jumps = jumps_over_the_set(simulator, pilot, _EDGES)
    if not jumps or any(each.is_random for each in jumps):
        return None
    if not (sure := [each for each in jumps if each.surely_misleads]):
        shares = (share_missed(simulator, pilot, WIDE_MOVE * width, seed) for seed in range(_TRIALS))
        if all(share is not None and share < _SUSPECT for share in shares):
            return None
    return (sure or jumps)[0].cause


def _failure_in_training(simulator: Simulator, pilots: Callable[[int], Batch]) -> str | None:
    """What has gone wrong with the pathwise gradient under the present policy, if anything has."""
    shares = (share_missed(simulator, pilots(n), _SHORT_MOVE, n) or 0.0 for n in range(_TRIALS))
    disagrees = (first := next(shares)) > _SUSPECT and statistics.median([first, *shares]) > MISLEADING
    # With no jump and stable paths, the cause is a few very costly paths, and lookahead would follow the same gradient.
    if disagrees and (not _has_a_smooth_step(simulator, pilots(0)) or amplifies(simulator, pilots(0))):
        return "the pathwise gradient disagreed with finite differences"
    return "the paths and their gradient still grew exponentially" if runaway_along(simulator, pilots(0)) else None


@torch.enable_grad()
def _has_a_smooth_step(simulator: Simulator, pilot: Batch) -> bool:
    """Whether the controls include amounts that may follow the gradient of one step."""
    parts = [part for part in parts_of(simulator.problem.controls) if not gradient_obstacle(part)]
    if not parts or not all(map(is_continuous, parts)):
        return False
    try:
        simulator.loss(pilot.first(2))
    except RuntimeError:  # As where a method calls NumPy.
        return False
    return not (jumps_over_the_set(simulator, pilot) or jumps_over_the_set(simulator, pilot, _EDGES))


def _control_set_jumps(simulator: Simulator, pilot: Batch) -> bool:
    """Whether the control set jumps with the state. The best policy may then lie far along one side of the jump."""
    if gradient_obstacle(simulator.problem.controls) or has_fixed_controls(simulator.problem):
        return False
    jumps = jumps_near(simulator, pilot) + jumps_over_the_set(simulator, pilot)
    return any(each.method == "admissible" for each in jumps)

"""Asks a problem's formulation for its bound, and holds every gap to the same checks, whichever method measured it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import error_scale, sign
from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.analysis.gap import MAY_BE_LOOSE, Bound, Gap
from plfeedback.analysis.optimality.duality import Duality
from plfeedback.analysis.optimality.full_information import UNSEEN, gap_by_full_information
from plfeedback.analysis.optimality.reference import UNREACHED
from plfeedback.base.errors import NotMeasured, first_line
from plfeedback.base.findings import Finding, findings_in
from plfeedback.base.means import ROUNDING
from plfeedback.base.precision import full_precision
from plfeedback.checks.features import hidden_states
from plfeedback.learning.values.bellman import Bellman
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.learning.values.samples import is_recursive
from plfeedback.model.controls import gradient_obstacle
from plfeedback.model.initial import InitialLaw
from plfeedback.model.policy import has_recall, memory_width
from plfeedback.model.problem import Problem, hides_state
from plfeedback.simulation.path_sources import source_of
from plfeedback.simulation.simulator import Simulator

GAP_CODES = ("large_gap", "loose_gap", "doubtful_gap")
"""Of the notes that follow from a gap, and so go when another gap replaces it."""
_LOOSE, _LARGE = 0.005, 0.02
"""Shares of the value from which a gap is noted: if it is an estimate that nothing bears out, and in any case."""
_DWARFED = 10
"""Where a constant dwarfs the rest of the value, that rest is this many times what `error_scale` gives."""
_DRIFT = 100
"""How many times its rounding a value in float32 may be from a bound that was worked out in float64."""
_MORE_FEATURES = (
    "A little more training gained nothing, so the rest may be the worth of what the policy cannot see. If it may see "
    "that, add it to features."
)


def learned_value(simulator: Simulator, seed: int) -> ValueNetwork:
    """The value of the simulator's policy."""
    if memory_width(simulator.policy):
        raise NotMeasured("This policy remembers the past, so its value is not one of the time and the state alone.")
    with _differentiating(simulator), simulator.coupling.frozen():
        return HowToAnalyse.of(simulator.problem).bound().learn_value(simulator, seed)


def gap_of(
    simulator: Simulator,
    network: Callable[[], ValueNetwork],
    value: Callable[[], Estimate],
    initial: InitialLaw,
    paths: int | None,
    seed: int,
    duality: Duality | None = None,
) -> Gap:
    """The learned value and the estimated one are asked for only once it is known that there is a gap.

    Args:
        duality: For a problem with side constraints, whose gap rests on another value than that of its own cost.
    """
    bound = refuse_without_a_gap(simulator.problem)
    with failures_as_reasons(), _differentiating(simulator), simulator.coupling.frozen():
        bound.check(simulator)
        if hides_state(simulator.problem) or has_recall(simulator.policy):
            return gap_by_full_information(bound, simulator, value(), initial, paths, seed)
        if duality:
            return duality.gap(bound, simulator, value(), initial, paths, seed)
        return bound.gap(Bellman(simulator, network()), value(), initial, paths, seed)


def refuse_without_a_gap(problem: Problem) -> Bound:
    """Raise `NotMeasured` for the reasons that are known before training. If there is none, give the bound."""
    if not source_of(problem).can_redraw:
        raise NotMeasured(
            "The gap is not measured on recorded paths, since it needs other draws of each step's noise. If the steps "
            "are independent, pool them in Empirical."
        )
    if gradient_obstacle(problem.controls):
        raise NotMeasured("The gap is not measured for a Choice, since measuring it needs a gradient by the controls.")
    if problem.side_constraints() and not problem.objective.is_mean:
        raise NotMeasured(
            f"The gap is not measured for side constraints under {problem.objective}, since their prices add to that "
            "objective and not to a path's cost. It is measured under the mean."
        )
    if problem.side_constraints() and (hides_state(problem) or problem._policy_memory):
        raise NotMeasured(
            "The gap is not measured for side constraints under hidden state or memory. Without those, the problem has "
            "a bound, which is that of a controller who sees everything."
        )
    bound = HowToAnalyse.of(problem).bound()
    if not is_recursive(problem.objective):
        raise NotMeasured(
            f"The gap is not measured under {problem.objective}, whose best policy depends on the costs so far. It is "
            "measured under the mean and the entropic objective."
        )
    return bound


@contextmanager
def failures_as_reasons() -> Iterator[None]:
    """The search goes to states that the policy never visits. If a problem refuses those, the run must survive."""
    try:
        yield
    except NotMeasured:
        raise
    except Exception as error:
        summary = first_line(error)
        raise NotMeasured(
            f"The gap is not measured, since the search for better controls raised {type(error).__name__}: {summary}"
        ) from error


@contextmanager
def _differentiating(simulator: Simulator) -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad(), full_precision(simulator.device):
        yield


def checked(gap: Gap, value: Estimate, simulator: Simulator) -> Gap:
    """The gap, widened to reach the value, called proven only if nothing doubts it, and naming any hidden state."""
    reported, size = sign(simulator.problem), error_scale(simulator, sign(simulator.problem) * value.value)
    (low, high), cost = sorted(reported * end for end in gap.optimum_between), reported * value.value
    rounding = ROUNDING * max(size, abs(cost))
    # A value with no sampling error at all is doubted by a note of its own, which does not bear on a proof.
    doubt = gap.doubt or f"The value {value.doubt}." * bool(value.doubt and value.stderr > 0)
    if low > cost + (allowance := value.interval(0.999)[1] - value.value + _DRIFT * rounding):
        doubt = doubt or "Its own paths put the optimum behind the policy's value, so they have missed rare events."
        low, high = cost - allowance - (high - low), max(high, cost + allowance)
    ends = sorted(reported * end for end in (min(low, cost), high))
    gap = replace(gap, optimum_between=(ends[0], ends[1]), doubt=doubt)
    if doubt and gap.proven:
        gap = replace(gap, proven=False, reason="Its method gives a proof, but this sample does not support one.")
    if doubt:
        gap = replace(gap, proven_bound=None)
    if not hides_state(simulator.problem) and (hidden := hidden_states(simulator)):
        names = ", ".join(hidden[:3]) + f" and {len(hidden) - 3} more" * (len(hidden) > 3)
        against = f"It is against a controller who sees everything, while features may hide {names}."
        remedy = _MORE_FEATURES if gap.remedy in (MAY_BE_LOOSE, UNREACHED) else gap.remedy
        gap = replace(gap, reason=f"{gap.reason} {against}", remedy=remedy, sees_everything=True)
    return replace(gap, remedy=HowToAnalyse.of(simulator.problem).advised(gap.remedy))


def consistent_with_notes(gap: Gap, simulator: Simulator) -> Gap:
    """A note that doubts the policy never stands beside a gap of 0. Such a note may come after the gap is measured."""
    if not any(note.doubts_policy and note.code not in GAP_CODES for note in findings_in(simulator.notes)):
        return gap
    rounding = ROUNDING * max(map(abs, gap.optimum_between))
    if gap.proven:
        return replace(gap, value=max(gap.value, rounding))
    if gap.value <= rounding:
        raise NotMeasured(
            "The gap is not measured, since the search for better controls found none, while a note doubts the policy. "
            "Do what that note says."
        )
    return replace(gap, reason=f"A note doubts the policy, so the true gap may be larger. {gap.reason}")


def notes_on(gap: Gap, simulator: Simulator, start: str) -> list[Finding]:
    """`start` names where the gap was measured from."""
    notes = [Finding("doubtful_gap", f"The range of the optimum may be too narrow. {gap.doubt}")] * bool(gap.doubt)
    if gap.remedy == UNSEEN:  # It says nothing of the training.
        return notes
    value = max(gap.optimum_between, key=lambda end: sign(simulator.problem) * end)
    size = error_scale(simulator, sign(simulator.problem) * value) if gap.remedy else math.inf
    size = max(size, min(abs(value), _DWARFED * size))
    best = "a controller who sees everything" if gap.sees_everything else "optimal"
    amount = f"from {start}, the policy may be about {gap.value:.3g} from {best}. {gap.remedy}"
    may_be_loose = gap.remedy == HowToAnalyse.of(simulator.problem).advised(MAY_BE_LOOSE)
    if gap.value - gap.stderr > _LARGE * size:
        notes.append(Finding("large_gap", f"The gap is large: {amount}"))
    elif gap.value > _LOOSE * size and may_be_loose and not gap.proven:
        notes.append(Finding("loose_gap", f"The gap is probably loose: {amount}"))
    return notes

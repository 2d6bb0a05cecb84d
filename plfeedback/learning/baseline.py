"""The untrained policy: scaled, checked and measured once, so that training can be judged against it."""

from collections.abc import Callable

import torch

from plfeedback.base.errors import InputError, add_note
from plfeedback.base.findings import Finding
from plfeedback.checks.admissibility import breach_along
from plfeedback.checks.jumps import Jump, jumps_near
from plfeedback.checks.leaks import check_leaks
from plfeedback.checks.names import misnamed
from plfeedback.checks.slopes import slope_of
from plfeedback.learning.gradient_choice import (
    choose_after_probing,
    explaining_numpy,
    lookahead_advice,
    looks_ahead,
    tune_lookahead,
    zero_gradient,
)
from plfeedback.learning.state import Baseline, TrainingState
from plfeedback.model.scheme import can_exploit
from plfeedback.simulation.modes import weights_of


def prepare(state: TrainingState, scale: Callable[[], None]) -> None:
    """Set `state.untrained`, unless it is set. Weights that were loaded are kept.

    Args:
        scale: Scales the untrained policy for the present estimator. It is called again if that changes.
    """
    if state.untrained is not None:
        return
    for note in check_leaks(state.simulator) + misnamed(state.problem):
        add_note(state.notes, note)
    loaded = {} if state.has_initial_weights else weights_of(state.policy)
    if loaded:  # Progress is still measured from an untrained policy.
        state.policy.load_state_dict(state.initial_weights)
    if can_exploit(state.simulator.problem, state.scheme):
        message = (
            f"The noise depends on the control, and the scheme {state.settings.scheme} reads the policy at points "
            "that depend on the step's own noise. Training can exploit that, and report a value that no real "
            "policy reaches. Compare with a finer grid, or train with euler."
        )
        add_note(state.notes, Finding("scheme_anticipates", message))
    try:
        with explaining_numpy(state.problem, state.policy):
            state.criterion.prepare(state.simulator, state.pilot)
            jumps = _scaled_for_its_estimator(state, scale, is_trained=bool(loaded))
            state.untrained = _measured(state, jumps, began_trained=bool(loaded))
    finally:
        if loaded:
            state.policy.load_state_dict(loaded)
            state.simulators.follow_changes()


def _scaled_for_its_estimator(state: TrainingState, scale: Callable[[], None], *, is_trained: bool) -> list[Jump]:
    """Settle the estimator, and return the jumps that it cannot see."""
    drawn, pilot = weights_of(state.policy), state.pilot
    scale()
    if looks_ahead(state):
        tune_lookahead(state, is_trained=is_trained)
    if not (state.policy.learns and state.estimator.is_pathwise):
        return []
    if not choose_after_probing(state, pilot, jumps := jumps_near(state.simulator, pilot)):
        return jumps
    tune_lookahead(state, is_trained=is_trained)  # The scales come from the states that it explores.
    state.policy.load_state_dict(drawn)
    return _scaled_for_its_estimator(state, scale, is_trained=is_trained)  # Once more, now as lookahead scales it.


def _measured(state: TrainingState, jumps: list[Jump], *, began_trained: bool) -> Baseline:
    simulator, pilot, messages = state.simulator, state.pilot, [jump.message for jump in jumps]
    # A set that only some paths of an untrained policy find empty is judged again at the end.
    if (breach := breach_along(simulator, pilot)) and breach.unavoidable:
        raise InputError(breach.explained(state.problem))
    cost = state.objective_on(pilot).item()
    spread = simulator.paths(pilot).costs.max().item() - cost
    for jump in jumps:
        add_note(state.notes, jump.note(lookahead_advice(state.problem, state.policy)))
    if state.policy.learns and state.estimator.is_pathwise and not _has_a_gradient(state):
        add_note(state.notes, zero_gradient(simulator, pilot, state.policy, messages))
    return Baseline(weights_of(state.policy), cost, spread, jumps=messages, began_trained=began_trained)


@torch.enable_grad()
def _has_a_gradient(state: TrainingState) -> bool:
    return slope_of(state.estimator.loss(state.simulator, state.pilot), state.policy) != 0

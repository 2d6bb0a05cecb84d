"""Finds where a problem with hidden state would tell its policy more than is observed."""

from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from plfeedback.base.errors import InputError
from plfeedback.base.findings import Finding
from plfeedback.checks.methods import control_from
from plfeedback.model.grid import spread_over
from plfeedback.model.problem import base_of, has_fixed_controls, names_of
from plfeedback.model.scheme import Feedback
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.policies.sight import observed
from plfeedback.simulation.family.joint import Joint
from plfeedback.simulation.paths import Stream, wave
from plfeedback.simulation.simulator import Simulator

_PATHS, _DATES = 256, 64


@torch.no_grad()
def check_leaks(simulator: Simulator) -> list[Finding]:
    """Raise an `InputError` if `admissible` reads hidden state, and give a note if `features` does.

    Neither can leak, since the policy calls both on a stand-in for the state. But its controls could then be outside
    the true set, and its features are not those that the user wrote.
    """
    problem, policy, name = simulator.problem, simulator.policy, type(simulator.problem).__name__
    if not isinstance(policy, ScaledPolicy) or (sight := policy.sight) is None:
        return []
    own = problem.members.lead if isinstance(problem, Joint) else problem  # A family always has features.
    has_features = type(own).features is not base_of(own).features
    if has_fixed_controls(problem) and not has_features:
        return []
    batch = simulator.on_device(simulator.path_source(sobol=False).batch(_PATHS, (0, Stream.PILOT)))
    raw = 2 * wave(_PATHS, problem.controls.raw_dim).to(batch.initial)
    points = [(batch.initial.new_tensor(simulator.grid.start), batch.initial)]
    for spread in (0.0, 1.0):
        with suppress(InputError, RuntimeError, LookupError, ValueError):  # Other checks explain a step that fails.
            paths = simulator.eager_paths(batch, partial(policy.control_near_centre, spread=spread), record=True)
            points += [(paths.times[n], paths.states[n]) for n in spread_over(simulator.grid.steps, _DATES)]

    def read_by(method: Feedback) -> str:
        """The states that it reads, and that the observation does not give."""
        for t, x in points:
            shown = sight.stand_in(observed(problem, t, x))
            if _differ(true := method(t, x), method(t, shown), x):
                swaps = (torch.where(torch.arange(x.shape[1]).to(x.device) == n, shown, x) for n in range(x.shape[1]))
                names = [
                    each for each, y in zip(names_of(problem)[0], swaps, strict=True) if _differ(true, method(t, y), x)
                ]
                return ", ".join(names[:4]) or "a state"
        return ""

    if hidden := read_by(lambda t, x: control_from(problem, t, x, raw)):
        raise InputError(
            f"{name}.admissible depends on {hidden}, which observed_state does not give as a column of its own. So the "
            "control set would leak hidden state to the policy. If the controller does see it, keep it as a state and "
            "add that column to observed_state. If not, let the policy ask for any amount, and clamp that in step."
        )
    if not (has_features and (hidden := read_by(problem.features))):
        return []
    message = (
        f"{name}.features depends on {hidden}, which observed_state does not give as a column of its own. The policy "
        "may not see hidden state, so its features hold that at the centre of the initial law. Return any transform of "
        "the observation from observed_state itself."
    )
    return [Finding("features_hidden", message)]


def _differ(first: Tensor, second: Tensor, x: Tensor) -> bool:
    is_finite = x.isfinite().all(1) & first.isfinite().all(1)
    return not torch.allclose(first[is_finite], second[is_finite], rtol=1e-5, atol=0.0)

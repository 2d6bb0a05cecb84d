"""The gap of a policy that remembers, or cannot see the whole state, from a controller who sees everything.

That controller needs no memory and does at least as well. So a bound on its optimum is one on the problem's.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import monte_carlo_value, sign
from plfeedback.analysis.gap import Bound, Gap
from plfeedback.checks.stability import instability_along
from plfeedback.learning.estimators import Pathwise
from plfeedback.learning.formulation import HowToLearn
from plfeedback.learning.scaling import Scaler
from plfeedback.learning.values.bellman import Bellman
from plfeedback.model.conversion import converted, copy_with
from plfeedback.model.initial import InitialLaw
from plfeedback.model.problem import base_of, hides_state
from plfeedback.policies.time_state import TimeStateNetwork
from plfeedback.simulation.paths import Stream, derive_seed, seeded
from plfeedback.simulation.simulator import Simulator

_ITERATIONS, _PATHS, _RATE, _SLOWDOWN = 400, 256, 1e-2, 4
UNSEEN = (
    "It includes the worth of what the policy cannot see, which no training can gain. To judge the training, compare "
    "a run with more iterations or more memory."
)


def gap_by_full_information(
    bound: Bound, simulator: Simulator, value: Estimate, initial: InitialLaw, paths: int | None, seed: int
) -> Gap:
    """What such a controller gains over the simulator's policy, whose `value` is given, plus its own gap."""
    seeing, reported = _trained_to_see(simulator, initial, seed), sign(simulator.problem)
    theirs = monte_carlo_value(seeing, initial, None, derive_seed(seed, Stream.GAP), None)
    found = bound.gap(Bellman(seeing, bound.learn_value(seeing, seed)), theirs, initial, paths, seed)
    best = min(reported * end for end in found.optimum_between)
    low, high = sorted(reported * end for end in (best, max(reported * end for end in value.interval())))
    stderr = math.hypot(found.stderr, theirs.stderr, value.stderr)
    amount = max(reported * (value.value - theirs.value) + found.value, stderr)
    gap = replace(found, value=amount, stderr=stderr, optimum_between=(low, high), remedy="")
    if not hides_state(simulator.problem):
        return replace(gap, reason=f"It is measured from a policy with no memory. {found.reason}")
    reason = f"The bound is that of a controller who sees everything, and not only observed_state. {found.reason}"
    return replace(gap, reason=reason, remedy=UNSEEN, sees_everything=True)


def _trained_to_see(simulator: Simulator, initial: InitialLaw, seed: int) -> Simulator:
    from plfeedback.learning.soap import descend  # Slow to import.

    problem, key = simulator.problem, (seed, Stream.IMPROVEMENT, 2)
    features = partial(base_of(problem).features, problem) if hides_state(problem) else problem.features
    problem = copy_with(problem, {"observed_state": None, "features": features, "_policy_memory": 0})
    with seeded(*key):
        policy = TimeStateNetwork(converted(problem, torch.get_default_dtype(), torch.device("cpu")), simulator.grid)
    seeing = simulator.derived(problem=problem, policy=policy.to(simulator.device, simulator.dtype))
    seeing.notes = []  # What is noted of that policy is not true of the user's.
    trained, source, iteration = seeing.with_fractions(), seeing.path_source(initial=initial), 0
    how = HowToLearn.of(problem)
    estimator = how.estimator(lambda: iteration) or Pathwise(how.criterion())
    scaler = Scaler(trained, policy, trained.on_device(source.batch(_PATHS, key)))
    scaler.calibrate(instability_along) if estimator.is_pathwise else scaler.calibrate_without_gradients(lambda: None)

    def loss(number: int) -> Tensor:
        nonlocal iteration
        iteration += 1
        return estimator.loss(trained, trained.on_device(source.batch(_PATHS, key, iteration)))

    iterations = trained.backend.affordable(simulator.effort.iterations(_ITERATIONS), _SLOWDOWN)
    with trained.threads():
        for share in (0.2, 0.8):  # The first part takes the paths to where the scales must be right.
            part = math.ceil(share * iterations)
            descend([*policy.parameters()], loss, part, _RATE, compiled=trained.backend.is_compiled)
            scaler.refresh()
    return seeing

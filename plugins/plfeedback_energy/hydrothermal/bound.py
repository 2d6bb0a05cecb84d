"""A proven gap: what an operator who knows all the inflows would save, if charged for that knowledge.

The charge on a unit in store is the surprise in its learned value: what the next inflow makes of it, less the mean
over fresh draws. That has mean zero for every operator who cannot see ahead, however poor the learned value is. It is
linear in the storage, so each path is one linear programme, and is solved exactly.
"""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from plfeedback import Gap, PLFeedbackWarning, Solution
from plfeedback.toolkit import sample_mean
from plfeedback_energy.hydrothermal.foresight import Foresight

if TYPE_CHECKING:
    from plfeedback_energy.hydrothermal.problem import Hydrothermal

_PATHS, _PILOT_PATHS, _DRAWS = 256, 16, 64
_STRENGTHS = (0.5, 0.65, 0.8, 1.0)
"""Any multiple of the charge gives a bound. A linear one overshoots, so a pilot on paths of its own chooses."""
_STEP = 0.02
"""For the value's slope, as a share of a reservoir."""
_CHUNK = 256
_SMALL = 0.001
"""A standard error under this share of the value is too small for a doubt about it to matter."""


def proven_gap(problem: Hydrothermal, solution: Solution, at: Tensor | None, paths: int | None, seed: int) -> Gap:
    paths, generator = paths or _PATHS, torch.Generator().manual_seed(seed)
    times, states, controls, costs = solution.simulate(_PILOT_PATHS + paths, at=at, seed=seed)
    parts = zip(states.split(_CHUNK, dim=1), controls.split(_CHUNK, dim=1), strict=True)
    charges = torch.cat([_charges(problem, solution, times, *part, generator) for part in parts], dim=1).cpu().double()
    foresight, seen = Foresight(problem.system, problem.time_steps, problem.discount), states.cpu().double()

    def saving(path: int, strength: float) -> float:
        charge, (stored, inflows) = strength * charges[:, path], seen[:, path].split(4, dim=1)
        own = costs[path].item() + (charge * stored[1:]).sum().item()
        return own - foresight.least_cost(stored[0].numpy(), inflows[:-1].numpy(), charge.numpy())

    strength = min(_STRENGTHS, key=lambda each: sum(saving(path, each) for path in range(_PILOT_PATHS)))
    savings = np.array([saving(_PILOT_PATHS + path, strength) for path in range(paths)])
    value = solution.evaluate(at, seed=seed)
    gap, stderr, doubt = sample_mean(savings, negligible=_SMALL * abs(value.value))
    margin = float(stdtrit(min(paths, value.replicates) - 1, 0.975)) * math.hypot(stderr, value.stderr)
    reason = "Each path with its inflows known is a linear programme, which is solved exactly."
    return Gap(
        gap,
        stderr,
        True,
        (value.value - gap - margin, value.interval()[1]),
        reason,
        doubt=doubt and f"The gap {doubt}.",
    )


def _charges(
    problem: Hydrothermal,
    solution: Solution,
    times: Tensor,
    states: Tensor,
    controls: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """`(months, paths, regions)`: minus the surprise in the slope of the learned cost by each region's storage."""
    charges, paths = [], states.shape[1]
    steps = torch.eye(4, 8).to(states) * (_STEP * problem.system.storage_limit)[:, None]
    for t, x, u, after in zip(times[:-1], states[:-1], controls, states[1:], strict=True):
        z = torch.randn(_DRAWS // 2 * paths, 4, generator=generator).to(x)
        drawn = problem.step(t, torch.ones_like(t), x.repeat(_DRAWS, 1), u.repeat(_DRAWS, 1), torch.cat([z, -z]))
        ends = torch.cat([after, drawn])
        # Some fresh draws are rare inflows, where a poor value only loosens the bound.
        with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):
            level = solution.value(t + 1, ends)
            slopes = torch.stack([(solution.value(t + 1, ends + step) - level) / step.sum() for step in steps], dim=1)
        slopes = slopes.view(1 + _DRAWS, paths, 4)
        charges.append(slopes[1:].mean(0) - slopes[0])
    return torch.stack(charges)

"""The error of standing one finite crowd for the infinite one: its luck, which all members share, and its bias.

The same members are valued in independent, smaller crowds. What luck adds falls at least as the root of a crowd's
size, and the bias falls as its size (Chassagneux, Szpruch and Tse, 2022).
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Case, Contrast, Estimate, SharedPaths, combined
from plfeedback.analysis.evaluation import error_scale, sign
from plfeedback.analysis.formulation import Bias
from plfeedback.base.errors import add_note
from plfeedback.base.findings import Finding
from plfeedback.model.initial import InitialLaw
from plfeedback.simulation.crowd import MeanField
from plfeedback.simulation.paths import Stream
from plfeedback.simulation.simulator import Simulator

_CROWDS, _SMALLER = 16, 8
"""How many other crowds there are, and how many times smaller than the reported one."""
_NUMBERS = 1 << 18
"""For the members who are valued in each."""
_UNSETTLED = 0.05
"""Crowds whose values differ by this share may be going different ways, and a larger one need not do better."""


def with_error_of_the_crowd(
    estimates: Sequence[Estimate], cases: Sequence[Case], contrasts: Sequence[Contrast], seed: int
) -> list[Estimate]:
    simulator, widened = cases[0].simulator, []
    if not simulator.path_source().is_random:
        return list(estimates)
    own, others = _in_other_crowds(cases, seed)
    is_a_cost = cases[0].measure is None
    spread = (others[:, 0] - own[0]).square().mean().sqrt().item()
    if is_unsettled := is_a_cost and spread > _UNSETTLED * error_scale(simulator, own[0].item()):
        message = (
            f"Independent crowds of {_size(simulator) // _SMALLER:,} members differ in value by about {spread:.2g}, so "
            "the interval is widened by all of that. A mean may rest on a few members, or the crowd may tip one way or "
            "another by chance. Raise crowd_size, or start the crowd off the tipping point."
        )
        add_note(simulator.notes, Finding("crowds_differ", message))
    for estimate, contrast in zip(estimates, contrasts, strict=True):
        error = combined(contrast, (others - own).unbind(1)).square().mean().sqrt().item()
        error /= 1.0 if is_unsettled else math.sqrt(_SMALLER)
        widened.append(replace(estimate, stderr=math.hypot(estimate.stderr, error)))
    return widened


def bias(simulator: Simulator, initial: InitialLaw, paths: int | None, seed: int) -> Bias:
    """The row of an error budget."""
    if not simulator.path_source().is_random:
        return Bias("Finite crowd", "All members are alike, so one stands for the infinite crowd.")
    own, others = _in_other_crowds([Case(simulator, initial)], seed)
    changes, size = sign(simulator.problem) * (others - own)[:, 0], _size(simulator)
    stderr = changes.std().item() * math.sqrt(1 / _CROWDS + 1 / _SMALLER)
    mean, stderr = (each / (_SMALLER - 1) for each in (changes.mean().item(), stderr))
    meaning = f"The bias of {size:,} members against an infinite crowd. The value's interval allows for it."
    return Bias("Finite crowd", meaning, Estimate(mean, stderr, size, simulator.grid.steps, _CROWDS))


def _size(simulator: Simulator) -> int:
    return cast(MeanField, simulator.coupling).size


def _in_other_crowds(cases: Sequence[Case], seed: int) -> tuple[Tensor, Tensor]:
    """`(cases,)` objectives in the reported crowd, and `(crowds, cases)` ones of the same members in the others."""
    shared, size = SharedPaths(cases, seed), _size(cases[0].simulator) // _SMALLER
    paths = shared.source.paths_within(_NUMBERS, 512, 4096)
    members = [*shared.source.calibration(paths, paths, (seed, Stream.CROWD, 2))]

    def objectives(crowd: int) -> Tensor:
        with ExitStack() as stack:
            for field in {cast(MeanField, case.simulator.coupling) for case in cases} if crowd else ():
                stack.enter_context(field.in_another_crowd(size, crowd))
            costs = shared.all_costs(members)
        return torch.stack([case.objective(each) for case, each in zip(cases, costs, strict=True)])

    return objectives(0), torch.stack([*map(objectives, range(1, _CROWDS + 1))])

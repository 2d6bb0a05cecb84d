"""The places along some paths at which a problem's methods are examined."""

import torch

from plfeedback.checks.methods import Arguments
from plfeedback.core.grid import spread_over
from plfeedback.core.laws import noise_from
from plfeedback.core.problem import Problem
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.rollout import Paths

_DATES = 5


def points_along(paths: Paths, batch: Batch, problem: Problem, dates: int = _DATES) -> list[Arguments]:
    """The arguments of every method, at a few decision dates from the first to the last."""
    steps, generator = len(paths.controls), torch.Generator().manual_seed(0)
    return [
        {
            "t": paths.times[n],
            "dt": (paths.times[-1] - paths.times[0]) / steps,
            "x": paths.states[n],
            "u": paths.controls[n],
            "z": noise_from(problem, batch.noise[n, :, : problem.noise_dim], n),
            "raw": torch.randn(len(paths.costs), problem.controls.raw_dim, generator=generator),
        }
        for n in spread_over(steps, dates)
    ]


def rows_of(point: Arguments, rows: torch.Tensor | slice) -> Arguments:
    return {name: value[rows] if value.ndim else value for name, value in point.items()}


def finite_rows(point: Arguments) -> Arguments:
    return rows_of(point, torch.cat([point["x"], point["u"]], dim=1).isfinite().all(1))

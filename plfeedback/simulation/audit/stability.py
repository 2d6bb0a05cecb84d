"""Finds a grid on which the scheme amplifies small disturbances far more than the dynamics do."""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from plfeedback.core.precision import precise
from plfeedback.core.problem import DiffusionProblem
from plfeedback.core.scheme import ClosedLoop
from plfeedback.simulation.audit.sites import finite_rows, rows_of, sites_along
from plfeedback.simulation.methods import Arguments
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.simulator import Simulator

_TOLERATED_GROWTH = math.log(10)
_PATHS, _FINER, _DOUBLINGS = 5, 64, 24
_LARGEST_STATE, _LARGEST_QUICK_STATE = 256, 32


def instability(simulator: Simulator, sites: list[Arguments]) -> str | None:
    """What to tell the user, if the grid is too coarse."""
    problem, steps = simulator.problem, simulator.grid.steps
    if problem.state_dim > _LARGEST_STATE:  # The eigenvalues would take minutes.
        return None
    sites = [site for site in (rows_of(finite_rows(s), slice(_PATHS)) for s in sites) if len(site["x"])]
    true_growths = [_true_growth(simulator, site).clamp(min=0) for site in sites]

    def is_stable(steps: int) -> bool:
        # The median leaves out a rare path at a singular point. A path whose Jacobian is not finite says nothing.
        excess = [
            (_growth(simulator, s, steps) - true).nanmedian() for s, true in zip(sites, true_growths, strict=True)
        ]
        return not torch.stack(excess).clamp(min=0).nanmean() > _TOLERATED_GROWTH

    if not sites or is_stable(steps):
        return None
    enough = next((steps << k for k in range(1, _DOUBLINGS) if is_stable(steps << k)), None)
    method = "drift" if isinstance(problem, DiffusionProblem) else "step"
    return (
        f"A grid of {steps} steps is too coarse for {type(problem).__name__}.{method}: it is unstable, and blows up "
        f"disturbances that the dynamics do not. Use {f'--time_steps {enough} or more' if enough else 'more steps'}, "
        "or step the fast part exactly in a DiscreteProblem."
    )


def instability_along(simulator: Simulator, batch: Batch) -> str | None:
    """The same for the simulator's own policy, as far as that can be told in a moment."""
    if simulator.problem.state_dim > _LARGEST_QUICK_STATE:
        return None
    few = simulator.placed(Batch(batch.initial[:_PATHS], batch.noise[:, :_PATHS]))
    sites = sites_along(simulator.paths(few, record=True), few, simulator.problem.noise_dim)
    with suppress(RuntimeError):  # Training may never need the gradient by a state that autograd cannot follow.
        return instability(simulator, sites)
    return None


def _true_growth(simulator: Simulator, site: Arguments) -> Tensor:
    problem, grid = simulator.problem, simulator.grid
    if not isinstance(problem, DiffusionProblem):
        return _growth(simulator, site, _FINER * grid.steps)
    rates = _eigenvalues(lambda x, u: problem.drift(site["t"], x, u), site).real
    return rates.amax(1) * (grid.end - grid.start)


def _growth(simulator: Simulator, site: Arguments, steps: int) -> Tensor:
    """For each path, the log of a disturbance's growth over `steps` steps like this one, with the control held."""
    problem, scheme, grid = simulator.problem, simulator.scheme, simulator.grid

    def advance(x: Tensor, u: Tensor) -> Tensor:
        calm = x.new_zeros(len(x), problem.noise_dim + scheme.extra_normals(problem))
        dt = x.new_tensor((grid.end - grid.start) / steps)
        return scheme.step(ClosedLoop(problem, lambda *_: u), site["t"], dt, x, calm).state

    return steps * _eigenvalues(advance, site).abs().amax(1).log()


@torch.inference_mode(False)
@torch.enable_grad()
def _eigenvalues(function: Callable[[Tensor, Tensor], Tensor], site: Arguments) -> Tensor:
    """`(batch, state)` eigenvalues of each path's Jacobian by the state."""
    paths, dim = site["x"].shape
    # One copy of a path for each row of its Jacobian, so that a single backward pass finds them all.
    x, u = (site[name].repeat_interleave(dim, 0) for name in "xu")
    result = function(x.requires_grad_(), u) + 0 * x
    (rows,) = torch.autograd.grad(result, x, torch.eye(dim).to(result).repeat(paths, 1))
    jacobians = precise(rows).reshape(paths, dim, dim)
    finite = jacobians.isfinite().all(2).all(1, keepdim=True)
    return torch.where(finite, torch.linalg.eigvals(jacobians.nan_to_num(0.0, 0.0, 0.0)), math.nan)

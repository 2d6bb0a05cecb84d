"""Assertions for the tests of a plug-in. They raise `AssertionError`, and need no particular test runner."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from plfeedback.analysis.examination import examine
from plfeedback.base.errors import InputError, unknown_name
from plfeedback.base.threads import isolated
from plfeedback.model.controls import Unbounded
from plfeedback.model.initial import Fixed
from plfeedback.model.problem import DiffusionProblem, Problem
from plfeedback.model.scheme import ClosedLoop, Scheme

__all__ = ["assert_sound", "assert_weak_order"]

NoiseKind = Literal["none", "additive", "scalar", "diagonal", "general", "controlled"]

_STEPS = 2.0 ** -np.arange(6, 9)
_START = 0.3
_POINTS = torch.tensor([[0.7, -0.4], [-0.5, 0.9], [0.2, 0.3]], dtype=torch.float64)
_SLOPES = torch.tensor([[0.9, -0.6], [0.4, 1.1]], dtype=torch.float64)
_MOST_NODES = 100_000


@isolated()
def assert_sound(problem: Problem, *, fast: bool = False, **settings: Any) -> None:
    """Assert that `plfeedback check` finds no mistake.

    Args:
        problem: What to check.
        fast: Also assert that it runs on the fast path, which needs a C++ compiler.
        **settings: `preset`, or fields of `Recipe` such as `scheme` and `time_steps`.

    Example:
        >>> from plfeedback.testing import assert_sound
        >>> from plfeedback_finance.merton import Merton
        >>> assert_sound(Merton(), time_steps=4)
    """
    settings |= {"engine": "fast"} if fast else {}
    findings = examine(problem, **settings)
    if findings.mistakes:
        raise AssertionError("\n".join(findings.mistakes))


@isolated()
def assert_weak_order(
    scheme: Scheme, *, noises: Sequence[NoiseKind] = get_args(NoiseKind), tolerance: float = 0.15
) -> None:
    """Assert that the least order that a scheme shows on nonlinear test problems is its `weak_order`.

    It measures the error of one step by quadrature, so there is no sampling noise. For that to be exact, any extra
    normals must enter through polynomials or through their sign.

    Args:
        scheme: A scheme for a `DiffusionProblem`.
        noises: The kinds of noise for which it claims that order, of `none`, `additive`, `scalar`, `diagonal`,
            `general` (not commuting) and `controlled`.
        tolerance: How far a fitted order may be from the stated one.

    Example:
        >>> from plfeedback.schemes.euler import Euler
        >>> from plfeedback.testing import assert_weak_order
        >>> assert_weak_order(Euler(), noises=["none"])
    """
    if not isinstance(scheme, Scheme) or not issubclass(DiffusionProblem, scheme.solves):
        raise InputError(f"{scheme!r} has no order to measure. Pass an instance of a scheme for a DiffusionProblem.")
    for noise in noises:
        if noise not in get_args(NoiseKind):
            raise unknown_name("kind of noise", noise, get_args(NoiseKind))
    orders = {noise: _measured_order(scheme, noise) for noise in noises}
    reached = all(order >= scheme.weak_order - tolerance for order in orders.values())
    if not reached or min(orders.values()) > scheme.weak_order + tolerance:
        shown = ", ".join(f"{noise} {order:.2f}" for noise, order in orders.items())
        raise AssertionError(
            f"{type(scheme).__name__} states weak order {scheme.weak_order}, but by kind of noise it shows: {shown}."
        )


class _Manufactured(DiffusionProblem):
    """Nonlinear and time-dependent, with noises that do not commute. Here v = exp(slope . x - t)."""

    state_dim, horizon = 2, 1.0
    controls, initial = Unbounded(2), Fixed([0.0, 0.0])

    def __init__(self, noise: NoiseKind, slope: Tensor) -> None:
        self.noise, self.slope = noise, slope
        self.noise_dim = {"none": 0, "scalar": 1}.get(noise, 2)
        self.diagonal_noise = noise == "diagonal"
        self.noise_depends_on = "time" if noise == "additive" else "control" if noise == "controlled" else "state"

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u + (x.flip(1) + t).sin()

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        if self.noise == "diagonal":
            return 0.5 + 0.4 * (x + t).sin()
        y = 0 * x if self.noise == "additive" else x + u if self.noise == "controlled" else x
        columns = [0.5 + 0.4 * (y.flip(1) + t).sin(), 0.6 * (y * x.new_tensor([1.5, -1.0]) - t).cos() * self.slope]
        return torch.stack(columns, dim=-1)[:, :, : self.noise_dim]

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        loadings = self.diffusion(t, x, u)
        exposure = self.slope * loadings if self.diagonal_noise else self.slope @ loadings
        return (1 - self.drift(t, x, u) @ self.slope - exposure.square().sum(-1) / 2) * self.value(t, x)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return (x @ self.slope - t).exp()


def _measured_order(scheme: Scheme, noise: NoiseKind) -> float:
    """The slope of one step's error against its length, less one, by the method of manufactured solutions.

    Take any smooth v(t, x), and let the running cost be minus the generator applied to v. By Ito's formula the exact
    mean of v after a step, plus the step's cost, is then v before it. A scheme of weak order p misses by O(dt^(p + 1)).
    The mean is taken by quadrature, so there is no Monte Carlo noise. See Roache (2002).
    """
    problems = [_Manufactured(noise, slope) for slope in _SLOPES]
    errors = [np.linalg.norm([_error(scheme, p, x, dt) for p in problems for x in _POINTS]) for dt in _STEPS]
    return float(np.polyfit(np.log(_STEPS), np.log(errors), 1)[0] - 1)


def _error(scheme: Scheme, problem: _Manufactured, x: Tensor, length: float) -> float:
    z, weights = _quadrature(problem.noise_dim + scheme.extra_normals(problem))
    t, dt = x.new_tensor(_START), x.new_tensor(length)
    system = ClosedLoop(problem, lambda t, x: -(1 + t) * x.tanh())
    after, cost = scheme.step(system, t, dt, x.repeat(len(z), 1), z)
    return float(weights @ (problem.value(t + dt, after) + cost) - problem.value(t, x))


def _quadrature(normals: int) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite nodes and weights. An even count keeps the sign of a normal a fair coin."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(6 if 6**normals <= _MOST_NODES else 4)
    chosen = np.array(list(itertools.product(range(len(nodes)), repeat=normals)), dtype=int)
    return torch.tensor(nodes[chosen]), torch.tensor((weights / weights.sum())[chosen].prod(1))

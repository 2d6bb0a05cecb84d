"""A scheme advances closed-loop dynamics by one step. It never sees a network."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from plfeedback.model.problem import DiffusionProblem, DiscreteProblem, NoiseDependence, Problem

Feedback = Callable[[Tensor, Tensor], Tensor]
"""Any policy, learned or not: `(t, x)` to `(batch, control)`."""


class Step(NamedTuple):
    """What a scheme returns: `(batch, state)` states and `(batch,)` costs.

    Example:
        >>> import torch
        >>> from plfeedback import Step
        >>> Step(state=torch.zeros(4, 2), cost=torch.ones(4)).cost.shape
        torch.Size([4])
    """

    state: Tensor
    """`(batch, state)` at the end of the step."""
    cost: Tensor
    """`(batch,)` paid during the step."""


class Diffusion(NamedTuple):
    """Noise loadings: `(batch, state, noise)`, or `(batch, state)` for diagonal noise."""

    loadings: Tensor

    def times(self, dw: Tensor) -> Tensor:
        """The `(batch, state)` move that `(batch, noise)` increments cause."""
        if self.loadings.ndim == 2:
            return self.loadings * dw
        if dw.shape[1] <= 4:  # Batched products of tiny matrices are slow.
            return (self.loadings * dw.unsqueeze(1)).sum(-1)
        return (self.loadings @ dw.unsqueeze(-1)).squeeze(-1)

    def column(self, j: int) -> Tensor:
        """The `(batch, state)` loadings on noise `j`."""
        if self.loadings.ndim == 3:
            return self.loadings[:, :, j]
        return self.loadings * (torch.arange(self.loadings.shape[1], device=self.loadings.device) == j)


class Coefficients(NamedTuple):
    drift: Tensor
    diffusion: Diffusion
    cost_rate: Tensor


class ClosedLoop:
    """A problem with a policy plugged in: its coefficients depend on time and state alone.

    Call it with a 0-dimensional time and `(batch, state)` states, for the `drift`, `diffusion` and `cost_rate` there.
    A diffusion has `times(dw)`, the move that Brownian increments cause, `column(j)`, and the problem's own `loadings`.

    Attributes:
        noise_dim: The number of noises.
        noise_depends_on: The most that the noise reads: `"time"`, `"state"` or `"control"`.

    Example:
        >>> import torch
        >>> from plfeedback import ClosedLoop
        >>> from plfeedback_benchmarks.radial import Radial
        >>> ClosedLoop(Radial(), lambda t, x: -x)(torch.tensor(0.0), torch.tensor([[0.5, 0.25]])).drift
        tensor([[-0.5000, -0.2500]])
    """

    def __init__(self, problem: Problem, policy: Feedback) -> None:
        self._problem, self._policy = problem, policy
        self.noise_dim = problem.noise_dim
        self.noise_depends_on = noise_dependence(problem)

    def __call__(self, t: Tensor, x: Tensor) -> Coefficients:
        problem, u = cast(DiffusionProblem, self._problem), self._policy(t, x)
        return Coefficients(problem.drift(t, x, u), self._diffusion(t, x, u), problem.running_cost(t, x, u))

    def diffusion(self, t: Tensor, x: Tensor) -> Diffusion:
        """The noise alone. It saves the policy call where the noise ignores the control."""
        if self.noise_depends_on == "control":
            return self._diffusion(t, x, self._policy(t, x))
        return self._diffusion(t, x, x.new_zeros(x.shape[0], self._problem.controls.dim))

    def advance(self, t: Tensor, dt: Tensor, x: Tensor, z: Tensor) -> Step:
        """A `DiscreteProblem`'s own step. As a scheme receives it, `z` already holds draws from its law."""
        problem, u = cast(DiscreteProblem, self._problem), self._policy(t, x)
        cost = problem.stage_cost(t, dt, x, u) + problem.realised_cost(t, dt, x, u, z)
        offset = problem.control_variate(t, dt, x, u, z)
        return Step(problem.step(t, dt, x, u, z), cost if offset is None else cost + offset)

    def _diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Diffusion:
        if self.noise_dim == 0:
            return Diffusion(x.new_zeros(*x.shape, 0))
        return Diffusion(cast(DiffusionProblem, self._problem).diffusion(t, x, u))


class Scheme(ABC):
    """One step of a simulation, as a pure function of standard normals. Set `weak_order`, and define `step`.

    It takes no arguments. `step` takes `(batch, state)` states and `(batch, normals)` draws, and gives a `Step`.

    Example:
        >>> from plfeedback import Scheme, Step
        >>> from plfeedback.testing import assert_weak_order
        >>> class Euler(Scheme):
        ...     weak_order = 1
        ...     def step(self, system, t, dt, x, z):
        ...         at = system(t, x)
        ...         return Step(x + at.drift * dt + at.diffusion.times(z * dt.sqrt()), at.cost_rate * dt)
        >>> assert_weak_order(Euler(), noises=["additive"])
    """

    weak_order: float
    """The order that holds for any noise."""
    solves: type[Problem] | tuple[type[Problem], ...] = DiffusionProblem
    """The classes of problems that it takes."""
    anticipates: bool = False
    """Whether it reads the policy at points that depend on the step's own noise. Where the noise depends on the
    control, training could exploit that, so such runs get a warning."""

    def extra_normals(self, problem: Problem) -> int:
        """How many normals a step needs after the problem's own `noise_dim`."""
        return 0

    @abstractmethod
    def step(self, system: ClosedLoop, t: Tensor, dt: Tensor, x: Tensor, z: Tensor) -> Step:
        """Advance `(batch, state)` states with `(batch, noise_dim + extra_normals)` normals."""


def noise_dependence(problem: Problem) -> NoiseDependence:
    """The most that the noise may read: everything, unless it is known to read less."""
    if problem.noise_dim == 0:
        return "time"
    return getattr(problem, "noise_depends_on", None) or "control"


def can_exploit(problem: Problem, scheme: Scheme) -> bool:
    """Whether the scheme lets the control see the noise that it scales."""
    return scheme.anticipates and noise_dependence(problem) == "control"

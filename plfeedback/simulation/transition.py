"""What one step of a simulation does. Every engine runs a `Transition`, and knows nothing else about a problem."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from plfeedback.base.errors import InputError
from plfeedback.model.policy import memory_width
from plfeedback.model.problem import Problem
from plfeedback.model.scheme import ClosedLoop, Feedback, Scheme
from plfeedback.simulation.paths import Batch

Costs = dict[str, Tensor]
"""`(batch,)` amounts by the name of their channel. A channel that is left out pays nothing."""


class Transition:
    """One step of a path: it moves the state and a memory, and pays into named channels of cost.

    The memory is whatever a path carries besides the problem's state, such as a discount or a flag for having stopped.
    It holds floats, gradients flow through it, and the policy does not see it.
    This class has none: it takes the scheme's step, and pays the problem's own cost.
    Subclass it for a new sort of problem, and return the subclass from `Formulation.transition`.

    Each method must be a pure function of its arguments that treats every path alone. The fast path can then trace it.
    Training differentiates through `step`, so that must not jump as the controls move.

    Attributes:
        channels: The names of the costs, each of which is summed along a path. The first is the problem's own cost,
            and is all that a value holds. Any other needs a criterion that reads it.

    Example:
        >>> import torch
        >>> from plfeedback import Transition
        >>> from plfeedback.schemes.euler import Euler
        >>> from plfeedback_benchmarks.radial import Radial
        >>> class Discounted(Transition):
        ...     def initial_memory(self, x):
        ...         return x.new_ones(len(x), 1)
        ...     def step(self, t, dt, x, memory, z):
        ...         after, _, costs = super().step(t, dt, x, memory, z)
        ...         return after, 0.5 * memory, {"cost": memory[:, 0] * costs["cost"]}
        ...     def terminal_costs(self, x, memory):
        ...         return {"cost": memory[:, 0] * self.problem.terminal_cost(x)}
        >>> transition = Discounted(Radial(), Euler(), lambda t, x: -x)
        >>> t, dt, x, z = torch.tensor(0.0), torch.tensor(0.5), torch.ones(1, 2), torch.zeros(1, transition.normals)
        >>> transition.step(t, dt, x, transition.initial_memory(x), z)[:2]
        (tensor([[0.5000, 0.5000]]), tensor([[0.5000]]))
    """

    channels: tuple[str, ...] = ("cost",)

    def __init__(self, problem: Problem, scheme: Scheme, policy: Feedback) -> None:
        self.problem, self.scheme, self.policy = problem, scheme, policy

    @property
    def normals(self) -> int:
        """How many draws a step takes: the problem's `noise_dim` from its own law, and then standard normals."""
        return self.problem.noise_dim + self.scheme.extra_normals(self.problem)

    def initial_memory(self, x: Tensor) -> Tensor:
        """The `(batch, memory)` numbers with which paths start from these states. They may not depend on weights."""
        return x.new_zeros(x.shape[0], 0)

    def control(self, t: Tensor, x: Tensor, memory: Tensor) -> Tensor:
        """The `(batch, control)` controls that a step applies and records. Call it, and do not override it."""
        return self.policy(t, x)

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        """The next state, the next memory and the costs, from `(batch, normals)` draws `z`."""
        system = ClosedLoop(self.problem, lambda time, state: self.control(time, state, memory))
        after, cost = self.scheme.step(system, t, dt, x, z)
        return after, memory, {self.channels[0]: cost}

    def terminal_costs(self, x: Tensor, memory: Tensor) -> Costs:
        """What is paid after the last step."""
        return {self.channels[0]: self.problem.terminal_cost(x)}

    def with_control(self, control: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Self:
        """A copy with this function in place of `control`."""
        changed = copy.copy(self)
        vars(changed)["control"] = control
        return changed


def is_plugged_in(transition: Transition) -> bool:
    """Whether it is a user's code, which must be checked as a problem's methods are."""
    return not type(transition).__module__.startswith("plfeedback.")


def weights_in(transition: Transition) -> list[Tensor]:
    """The tensors that may change between two runs: the policy's, and the tables of a `Coupling`."""
    policy, coupling = transition.policy, transition.problem._coupling
    own = [*policy.parameters(), *policy.buffers()] if isinstance(policy, nn.Module) else []
    return own + (coupling.tables if coupling else [])


def by_channel(transition: Transition, costs: Costs) -> list[Tensor | None]:
    """The costs in the order of the transition's channels, with `None` for one that pays nothing."""
    name, channels = type(transition).__name__, transition.channels
    if not isinstance(costs, dict):
        raise InputError(f"{name} gave its costs as a {type(costs).__name__}. Return {{{channels[0]!r}: amounts}}.")
    for channel, cost in costs.items():
        if channel not in channels:
            raise InputError(f"{name} pays into {channel!r}, but its channels are {channels}. Use one of those.")
        if isinstance(cost, Tensor) and cost.ndim > 1:
            raise InputError(f"{name} pays {channel!r} in the shape {tuple(cost.shape)}. Give one amount a path.")
    return [costs.get(channel) for channel in channels]


class Wrapper(Transition):
    """Does what another transition does, of any sort of problem. A subclass overrides what differs."""

    def __init__(self, inner: Transition) -> None:
        super().__init__(inner.problem, inner.scheme, inner.policy)
        self.inner, self.channels = inner, inner.channels

    @property
    def normals(self) -> int:
        return self.inner.normals

    def initial_memory(self, x: Tensor) -> Tensor:
        return self.inner.initial_memory(x)

    def control(self, t: Tensor, x: Tensor, memory: Tensor) -> Tensor:
        return self.inner.control(t, x, memory)

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        return self.inner.step(t, dt, x, memory, z)

    def terminal_costs(self, x: Tensor, memory: Tensor) -> Costs:
        return self.inner.terminal_costs(x, memory)

    def with_control(self, control: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Self:
        changed = copy.copy(self)
        changed.inner = self.inner.with_control(control)
        return changed


class Remembering(Wrapper):
    """Carries what the policy remembers, after the inner transition's own memory."""

    policy: Any
    with_control = Transition.with_control

    def initial_memory(self, x: Tensor) -> Tensor:
        return torch.cat([self.inner.initial_memory(x), x.new_zeros(len(x), memory_width(self.policy))], dim=1)

    def control(self, t: Tensor, x: Tensor, memory: Tensor) -> Tensor:
        return self.policy(t, x, self._parts(memory)[1])

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        (inner, own), u = self._parts(memory), self.control(t, x, memory)
        own = self.policy._remember(t, x, u, own, dt)

        def control(time: Tensor, state: Tensor, carried: Tensor) -> Tensor:
            return u if time is t and state is x else self.control(time, state, torch.cat([carried, own], dim=1))

        after, inner, costs = self.inner.with_control(control).step(t, dt, x, inner, z)
        return after, torch.cat([inner, own], dim=1), costs

    def terminal_costs(self, x: Tensor, memory: Tensor) -> Costs:
        return self.inner.terminal_costs(x, self._parts(memory)[0])

    def _parts(self, memory: Tensor) -> tuple[Tensor, Tensor]:
        first = memory.shape[1] - memory_width(self.policy)
        return memory[:, :first], memory[:, first:]


class ZeroOrderHold(Wrapper):
    """A policy as a real controller applies it: read at the start of a step, and held through `parts` smaller ones."""

    def __init__(self, inner: Transition, parts: int) -> None:
        super().__init__(inner)
        self.parts = parts

    @property
    def normals(self) -> int:
        return self.parts * self.inner.normals

    def grouped(self, fine: Batch) -> Batch:
        """A batch of the fine grid, with the normals of each step's parts side by side."""
        steps, paths, normals = fine.noise.shape
        noise = fine.noise.transpose(1, 2).reshape(steps // self.parts, self.parts * normals, paths)
        return Batch(fine.initial, noise.transpose(1, 2))

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        u, part, width = self.control(t, x, memory), dt / self.parts, self.inner.normals
        held = self.inner.with_control(lambda *_: u)
        totals: dict[str, Tensor] = {}
        for k in range(self.parts):
            x, memory, costs = held.step(t + k * part, part, x, memory, z[:, k * width : (k + 1) * width])
            totals |= {name: totals[name] + cost if name in totals else cost for name, cost in costs.items()}
        return x, memory, totals

"""A constrained problem as a plain one, whose steps pay for the constraints at given prices.

Its state is the problem's own, and then a flag for each joint `Chance`. So Bellman's equation holds, which lookahead
and the gap both need. Its value is the Lagrangian, without the constants that the limits add.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from plfeedback.base.devices import constant, sent
from plfeedback.learning.constraints.multipliers import OnAlways, barrier
from plfeedback.model.constraints import Always, Chance, Expectation, margins_at
from plfeedback.model.conversion import copy_with
from plfeedback.model.grid import TimeGrid
from plfeedback.model.initial import InitialLaw
from plfeedback.model.policy import Policy, memory_width
from plfeedback.model.problem import Problem
from plfeedback.model.scheme import ClosedLoop, Scheme, Step
from plfeedback.policies.flags import flagged, flags_at
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.constrained import HowToConstrain
from plfeedback.simulation.formulation import Formulation
from plfeedback.simulation.modes import in_mode, is_rounded
from plfeedback.simulation.simulator import Simulator


class Price(nn.Module):
    """Charges so much for each unit of an `Expectation`, or for each failure of a `Chance`. It may be set in place."""

    price: Tensor

    def __init__(self, price: float = 0.0) -> None:
        super().__init__()
        self.register_buffer("price", torch.tensor(price))

    def forward(self, t: Tensor, amounts: Tensor) -> Tensor:
        return self.price * amounts


class Barrier(nn.Module):
    """Charges the penalty of `OnAlways`, on one date."""

    terms: Tensor
    """`(dates of the grid, 3, k)`: each margin's size, unit and tail."""

    def __init__(self, grid: TimeGrid, dates: list[int], margins: int) -> None:
        super().__init__()
        self._grid, self._dates = grid, dates
        self.register_buffer("terms", torch.ones(grid.steps + 1, 3, margins))

    def follow(self, multiplier: OnAlways, lifetime: float | None) -> None:
        size, tail = multiplier.size, multiplier.tail
        if lifetime:
            size, tail = size.sum(0) / lifetime, tail.mean(0)
        terms = torch.stack(torch.broadcast_tensors(size, multiplier.unit, tail), dim=-2).to(self.terms)
        self.terms[slice(None) if lifetime else sent(torch.tensor(self._dates), terms.device)] = terms

    def forward(self, t: Tensor, margins: Tensor) -> Tensor:
        size, unit, tail = self._grid.lookup(self.terms, t).unbind(0)
        return (size * barrier(margins.minimum(unit + 2 * tail), unit, tail)).sum(1)


def priced(
    simulator: Simulator, charges: Mapping[str, nn.Module], widths: Mapping[str, Tensor] | None = None
) -> Simulator:
    """The simulator of that plain problem. Its policy shares the weights of this one's.

    Args:
        charges: For each constraint, a module of the time and an outcome that gives `(batch,)` costs. The outcome is
            `(batch,)` amounts, or `(batch,)` failures, or for `Always` the `(batch, k)` margins at the end of a step.
            The fast path follows changes to its buffers.
        widths: For each `Chance`, the `(k,)` margins over which its failure and its flag rise smoothly, so that a
            gradient sees them. By default both are exact.
    """
    problem, policy = simulator.problem, cast(Policy, simulator.policy)
    held = nn.ModuleList(charges.values()).to(simulator.device, simulator.dtype)
    scheme, dim = _Charging(simulator, charges, widths or {}), problem.state_dim
    changes: dict[str, Any] = {"side_constraints": dict, "terminal_cost": scheme.terminal_cost}
    if flags := len(scheme.joint):
        declared = {"admissible": "t x", "features": "t x"} | Formulation.of(problem).methods()
        own = {
            name: partial(_without_flags, getattr(problem, name), reads.split().index("x"), dim)
            for name, reads in declared.items()
            if name not in ("terminal_cost", "control_variate")
        }
        changes |= own | {"state_dim": dim + flags, "initial": Unflagged(problem.initial, flags), "state_names": None}
    plain = copy_with(problem, changes)
    lifted = (_LiftedScaled if isinstance(policy, ScaledPolicy) else _Lifted)(plain, policy, held)
    if flags and widths:
        vars(lifted.inner)["_flags"] = _as_given
    return simulator.derived(problem=plain, policy=lifted, scheme=scheme, training=policy.training)


class Unflagged(InitialLaw):
    """A law of the problem's own state, with every flag down."""

    def __init__(self, law: InitialLaw, flags: int) -> None:
        self._law, self._flags, self.dim, self.noise_dim = law, flags, law.dim + flags, law.noise_dim

    def transform(self, z: Tensor) -> Tensor:
        return pad(self._law.transform(z), (0, self._flags))


def _without_flags(method: Callable[..., Any], position: int, dim: int, *arguments: Tensor) -> Any:
    return method(*arguments[:position], arguments[position][:, :dim], *arguments[position + 1 :])


def _as_given(t: Tensor, x: Tensor, flags: Tensor) -> Tensor:
    return flags


class _Charging(Scheme):
    """The simulator's own scheme, which then charges for the constraints and raises the flags."""

    def __init__(self, simulator: Simulator, charges: Mapping[str, nn.Module], widths: Mapping[str, Tensor]) -> None:
        self._problem, self._grid, self._scheme = simulator.problem, simulator.grid, simulator.scheme
        self.weak_order, self.anticipates = self._scheme.weak_order, self._scheme.anticipates
        how = HowToConstrain.of(self._problem)
        self._charges, self._constraints, self.joint = charges, how.constraints(), flagged(self._problem, self._grid)
        self._means = {name: each for name, each in self._constraints.items() if isinstance(each, Expectation)}
        self._widths = {name: each.to(simulator.dtype).to(simulator.device) for name, each in widths.items()}
        self._flag_widths = torch.cat([self._widths[name] for name in self.joint]) if widths and self.joint else None
        has_stages = any(each.stage for each in self._means.values())
        self._paying = how.paying(self._stage, self._grid.dt) if has_stages else None

    def extra_normals(self, problem: Any) -> int:
        return self._scheme.extra_normals(self._problem)

    def step(self, system: ClosedLoop, t: Tensor, dt: Tensor, x: Tensor, z: Tensor) -> Step:
        problem, grid, controls = self._problem, self._grid, []
        own, before = x.tensor_split([problem.state_dim], 1)
        flags = flags_at(problem, grid, t, own, before, self._flag_widths) if self.joint else before

        def feedback(time: Tensor, state: Tensor) -> Tensor:
            controls.append(system._policy(time, x if state is own else torch.cat([state, flags], 1)))
            return controls[-1]

        after, cost = self._scheme.step(ClosedLoop(problem, feedback), t, dt, own, z)
        if self._paying:
            replayed = iter(controls)
            cost = cost + self._scheme.step(ClosedLoop(self._paying, lambda *_: next(replayed)), t, dt, own, z).cost
        raised = flags_at(problem, grid, t + dt, after, flags, self._flag_widths) if self.joint else flags
        failures = dict(zip(self.joint, (raised - before).unbind(1), strict=True))
        for name, each in self._constraints.items():
            if isinstance(each, Always):
                cost = cost + self._charges[name](t + dt, margins_at(each, grid, t + dt, after))
            elif isinstance(each, Chance):
                failed = failures[name] if name in failures else self._failed(name, each, t + dt, after)
                cost = cost + self._charges[name](t + dt, failed.to(x))
        return Step(torch.cat([after, raised], 1), cost)

    def _failed(self, name: str, chance: Chance, t: Tensor, x: Tensor) -> Tensor:
        margins = margins_at(chance, self._grid, t, x)
        if name not in self._widths:
            return margins.amin(1) < 0
        return (-(margins.clamp(-1e15, 1e15) / self._widths[name]).amin(1)).clamp(-30, 30).sigmoid()

    def _stage(self, t: Tensor, *others: Tensor) -> Tensor:
        amounts = [self._charges[name](t, each.stage(t, *others)) for name, each in self._means.items() if each.stage]
        return torch.stack(amounts).sum(0)

    def terminal_cost(self, x: Tensor) -> Tensor:
        x, end = x[:, : self._problem.state_dim], constant(self._grid.end, x)
        amounts = (self._charges[name](end, each.terminal(x)) for name, each in self._means.items() if each.terminal)
        return sum(amounts, self._problem.terminal_cost(x))


class _Lifted(Policy):
    """Reads its flags from the state. It holds the charges, since the fast path follows a policy's buffers."""

    def __init__(self, problem: Any, policy: Policy, charges: nn.ModuleList) -> None:
        Policy.__init__(self, problem, policy.grid)
        self.inner: Any = in_mode(policy, policy.training)
        self.inner._is_relaxed, self.charges, self._dim = False, charges, policy.problem.state_dim
        vars(self)["learns"] = policy.learns

    def __setattr__(self, name: str, value: Any) -> None:
        """A simulator that relaxes whole numbers does so in the problem, which the inner policy does not share."""
        super().__setattr__(name, value)
        if isinstance(value, Problem) and (inner := self._modules.get("inner")) is not None:
            vars(inner)["_is_relaxed"] = is_rounded(cast(Policy, inner).problem) and not is_rounded(value)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.inner(t, *self._split(x))

    def _split(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.tensor_split([self._dim], 1)[: 1 + bool(memory_width(self.inner))]


class _LiftedScaled(_Lifted, ScaledPolicy):  # type: ignore[misc]
    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            return getattr(super().__getattr__("inner"), name)

    @property
    def output_dim(self) -> int:
        return self.inner.output_dim

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return self.inner.features(t, x[:, : self._dim])

    def control(self, t: Tensor, x: Tensor, raw: Tensor) -> Tensor:
        return self.inner.control(t, x[:, : self._dim], raw)

    def raw(self, t: Tensor, x: Tensor, memory: Tensor | None = None) -> Tensor:
        return self.inner.raw(t, *self._split(x))

    def _network(self, t: Tensor, inputs: Tensor) -> Tensor:
        return self.inner._network(t, inputs)

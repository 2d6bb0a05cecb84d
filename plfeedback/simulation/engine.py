"""An engine runs a `Transition` on a grid. The eager one is the reference, and any other is verified against it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from plfeedback.base.precision import full_precision, half_dtype
from plfeedback.base.threads import available, torch_threads
from plfeedback.model.grid import TimeGrid
from plfeedback.model.laws import noise_from
from plfeedback.model.policy import Policy
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import Rollout, rollout
from plfeedback.simulation.transition import Transition, weights_in

_FEWEST_PATHS_IN_A_GRAPH = 64
PATHS_IN_AN_UNMEASURED_GRAPH = 1024


class Unsupported(Exception):
    """An engine does not apply. The message says why, and the eager one takes over."""


class Engine(ABC):
    """Runs one transition on one grid, and follows the policy's parameters and buffers as they change.

    A batch must be on the engine's device. It may cover only some steps of the grid, from step `first` on, and is then
    followed by the terminal costs all the same. Its paths start with `memory`, or else as the transition says.

    The constructor of an engine that cannot run this transition raises `Unsupported`.
    """

    name: ClassVar[str]
    """As the setting `engine` has it."""
    is_compiled: ClassVar[bool]
    """Whether it runs a translation of the Python code. Its steps are then cheap, but it must be verified."""
    is_thread_safe: ClassVar[bool]
    """Whether several threads may run it at once. The user's methods, which eager PyTorch calls, may not allow that."""

    def __init__(self, transition: Transition, grid: TimeGrid) -> None:
        self.transition, self.grid = transition, grid

    @classmethod  # noqa: B027 (most engines have no such limit)
    def check_supports(cls, dtype: torch.dtype, device: torch.device) -> None:
        """Raise `Unsupported` if it cannot compute in this dtype on this device."""

    @abstractmethod
    def run(self, batch: Batch, *, record: bool = False, first: int = 0, memory: Tensor | None = None) -> Rollout:
        """What `rollout` gives, without gradients."""

    @abstractmethod
    def weighted_cost(self, batch: Batch, weights: Tensor, first: int = 0, memory: Tensor | None = None) -> Tensor:
        """The sum of the paths' total costs times their weights, differentiable once by the policy's parameters.

        Args:
            weights: `(paths, channels)`, or `(paths,)` for the problem's own cost alone. They must be constants.
        """

    def through_first_steps(self, steps: int, batch: Batch, weights: Tensor, first: int, memory: Tensor) -> Tensor:
        """A number with the part of `weighted_cost`'s gradient that is owed to the weights of so many first steps."""
        whole = self.weighted_cost(batch, weights, first, memory)
        if steps >= len(batch.noise):
            return whole
        head = self.run(Batch(batch.initial, batch.noise[:steps]), record=True, first=first, memory=memory)
        rest = Batch(head.states[-1], batch.noise[steps:])
        return whole - self.weighted_cost(rest, weights, first + steps, head.memory[-1])

    def mean_over_rows(
        self, losses: Callable[[Tensor], Tensor], parameters: Sequence[Tensor], example: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """The loss of a regression: `losses(rows).mean()`, differentiable by `parameters`, for rows like `example`."""
        return lambda rows: losses(rows).mean()

    def affordable(self, work: int, slowdown: int) -> int:
        """How much of this work it can afford, where eager PyTorch is taken to be `slowdown` times slower."""
        return work if self.is_compiled else work // slowdown

    def threads(self) -> AbstractContextManager[None]:
        """A context in which torch has the threads that suit this engine."""
        return torch_threads(available())

    def for_another(self, transition: Transition) -> "Engine":
        """An engine of this kind for another transition, or else an eager one. Nothing verifies it."""
        try:
            return type(self)(transition, self.grid)
        except Unsupported:
            return EagerEngine(transition, self.grid)

    def for_a_copy(self, transition: Transition) -> Self:
        """This engine for an exact copy of its transition, which needs no new trace."""
        twin = copy.copy(self)
        twin.transition = transition
        return twin

    def _check_weights(self, batch: Batch, weights: Tensor) -> None:
        paths, channels = batch.initial.shape[0], len(self.transition.channels)
        if weights.shape not in ((paths,), (paths, channels)):
            shape = tuple(weights.shape)
            raise ValueError(f"A batch of {paths} paths in {channels} channels has weights of shape {shape}.")


class EagerEngine(Engine):
    """Runs `rollout` as it stands, and differentiates it by autograd."""

    name, is_compiled, is_thread_safe = "eager", False, False
    bytes_in_a_graph = 400 << 20
    """A batch for which autograd would keep more is differentiated in parts."""
    _bytes_in_a_step: int | None = None

    @torch.inference_mode(False)
    @torch.no_grad()
    def run(self, batch: Batch, *, record: bool = False, first: int = 0, memory: Tensor | None = None) -> Rollout:
        with full_precision(batch.initial.device):  # Mixed precision is for training's steps, and never for a value.
            return rollout(self.transition, batch, self.grid, record=record, first=first, memory=memory)

    def weighted_cost(self, batch: Batch, weights: Tensor, first: int = 0, memory: Tensor | None = None) -> Tensor:
        self._check_weights(batch, weights)
        half = half_dtype(batch.initial.device)
        transition = _with_policy_in(half, self.transition) if half else self.transition
        with full_precision(batch.initial.device):
            return self._weighted_cost(transition, batch, weights, first, memory)

    def _weighted_cost(
        self, transition: Transition, batch: Batch, weights: Tensor, first: int, memory: Tensor | None
    ) -> Tensor:
        policy = transition.policy

        def cost_of(rows: slice) -> Tensor:
            start = None if memory is None else memory[rows]
            costs = rollout(transition, batch.rows(rows), self.grid, first=first, memory=start).costs
            return weighted_sum(costs, weights[rows])

        trained = [p for p in weights_in(self.transition) if p.requires_grad] if isinstance(policy, Policy) else []
        paths = len(batch.initial)
        may_split = trained and torch.is_grad_enabled() and paths > _FEWEST_PATHS_IN_A_GRAPH
        if not may_split or paths <= (size := self.paths_in_a_graph(batch, first)):
            return cost_of(slice(None))
        total, gradients = weights.new_zeros(()), [torch.zeros_like(p) for p in trained]
        for start in range(0, paths, size):
            share = cost_of(slice(start, start + size))
            if share.requires_grad:
                torch._foreach_add_(gradients, torch.autograd.grad(share, trained, materialize_grads=True))
            total += share.detach()
        return with_gradients(total, trained, gradients)

    def paths_in_a_graph(self, batch: Batch, first: int = 0) -> int:
        """How many of these paths to differentiate at once, from what autograd keeps for one step of one more path."""
        if self._bytes_in_a_step is None:
            try:
                self._bytes_in_a_step = self._kept_for(batch.first(3), first) - self._kept_for(batch.first(2), first)
            except RuntimeError:  # torch.func refuses the hooks. Any other error comes again in the rollout.
                return PATHS_IN_AN_UNMEASURED_GRAPH
        return max(self.bytes_in_a_graph // max(self._bytes_in_a_step * len(batch.noise), 1), _FEWEST_PATHS_IN_A_GRAPH)

    def _kept_for(self, batch: Batch, step: int) -> int:
        storages: list[torch.UntypedStorage] = []

        def keep(tensor: Tensor) -> Tensor:
            storages.append(tensor.untyped_storage())
            return tensor.detach()

        transition, x = self.transition, batch.initial.detach().clone().requires_grad_()
        z = noise_from(transition.problem, batch.noise[:1].clone(), step)[0]
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda kept: kept):
            transition.step(self.grid.times(x)[step], x.new_tensor(self.grid.dt), x, transition.initial_memory(x), z)
        return sum(storage.nbytes() for storage in {storage._cdata: storage for storage in storages}.values())


def _with_policy_in(half: torch.dtype, transition: Transition) -> Transition:
    """Mixed precision is for the policy alone. A cost in it would have three digits, or overflow at 65,504."""

    def control(t: Tensor, x: Tensor, memory: Tensor) -> Tensor:
        with torch.autocast(x.device.type, half):
            return transition.control(t, x, memory).to(x.dtype)

    return transition.with_control(control)


def weighted_sum(costs: Tensor, weights: Tensor) -> Tensor:
    """Of `(paths, channels)` costs with weights of that shape, or of the first channel with `(paths,)` weights."""
    return costs[:, 0] @ weights if weights.ndim == 1 else (costs * weights).sum()


def with_gradients(value: Tensor, inputs: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
    """`value`, differentiable once, with gradients by `inputs` that were computed without autograd."""
    return _KnownGradient.apply(value, gradients, *inputs)


def backward(loss: Tensor) -> None:
    """`loss.backward()`, without a pass through autograd where that would only hand over what is known."""
    if (known := _known_gradients(loss)) is None or any(each.grad is not None for each in known):
        return loss.backward()
    for each, gradient in known.items():
        each.grad = gradient
    return None


def gradients_of(loss: Tensor, parameters: Sequence[Tensor]) -> Sequence[Tensor]:
    """The same for `autograd.grad`. A parameter that the loss does not read gets zeros."""
    if (known := _known_gradients(loss)) is not None and all(each in known for each in parameters):
        return [known[each] for each in parameters]
    return torch.autograd.grad(loss, parameters, materialize_grads=True)


def _known_gradients(loss: Tensor) -> dict[Tensor, Tensor] | None:
    """Those that `with_gradients` was given, if they are by the weights themselves and no hook awaits them."""
    node: Any = loss.grad_fn
    if type(node) is not _KnownGradient._backward_cls or loss._backward_hooks or loss.retains_grad:
        return None
    value, *weights = [getattr(edge, "variable", edge) for edge, _ in node.next_functions]
    if value is not None or len(weights) != len(node.gradients) or not all(map(_is_ready, weights, node.gradients)):
        return None
    known = dict(zip(weights, node.gradients, strict=True))
    return known if len({each.data_ptr() for each in known.values()}) == len(weights) else None


def _is_ready(weights: Any, gradient: Tensor) -> bool:
    if not isinstance(weights, Tensor) or weights._backward_hooks or weights._post_accumulate_grad_hooks:
        return False
    is_alike = gradient.dtype is weights.dtype and gradient.stride() == weights.stride()
    return is_alike and weights.requires_grad and not gradient.requires_grad


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: Sequence[Tensor], *inputs: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(gradient * upstream for gradient in ctx.gradients)

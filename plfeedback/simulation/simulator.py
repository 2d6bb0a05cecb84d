"""A problem, a scheme and a policy on one grid, run by whichever engine applies."""

import copy
import logging
from contextlib import AbstractContextManager
from functools import cached_property

import torch
from torch import Tensor

from plfeedback.core.conversion import converted
from plfeedback.core.initial import InitialLaw
from plfeedback.core.policy import Policy
from plfeedback.core.problem import Problem
from plfeedback.core.scheme import ClosedLoop, Feedback, Scheme
from plfeedback.errors import InputError, unknown_name
from plfeedback.simulation.fast import FastRollout, Unsupported
from plfeedback.simulation.known_gradient import with_gradients
from plfeedback.simulation.limits import MAX_STEPS, within
from plfeedback.simulation.noise import Batch, PathSampler
from plfeedback.simulation.rollout import Paths, grid_of, rollout
from plfeedback.simulation.threads import available, torch_threads

ENGINES = ("auto", "fast", "eager")
_BYTES_IN_A_GRAPH = 400 << 20
"""A batch for which autograd would keep more is differentiated in parts."""

log = logging.getLogger(__name__)


class Simulator:
    """Runs `rollout`, or the fast path in its place.

    The choice follows a fixed rule and never a timing: float32 on the CPU, a compiler, and a step that traces.

    Args:
        engine: `auto` follows that rule, `fast` insists on the fast path, and `eager` never uses it.
        like: Sets the dtype and device where the policy has no weights to set them. By default, float32 on the CPU.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme,
        policy: Feedback,
        time_steps: int,
        engine: str = "auto",
        like: Tensor | None = None,
    ) -> None:
        if engine not in ENGINES:
            raise unknown_name("engine", engine, ENGINES)
        weights = next(policy.parameters(), like) if isinstance(policy, Policy) else like
        self.dtype = torch.float32 if weights is None else weights.dtype
        self.device = torch.device("cpu") if weights is None else weights.device
        self.problem = converted(problem.on_grid(within("time_steps", time_steps, MAX_STEPS)), self.dtype, self.device)
        if not self.problem.objective.is_mean:  # It would keep the costs' mean, but not their law.
            vars(self.problem)["control_variate"] = _no_control_variate
        if isinstance(policy, Policy):
            policy = copy.copy(policy)  # The same weights, with this grid's constraints.
            policy.problem = self.problem
        self.scheme, self.policy, self.grid = scheme, policy, grid_of(self.problem, time_steps)
        self._requested = engine
        if torch.finfo(self.dtype).eps * max(abs(self.grid.start), abs(self.grid.end)) > 0.1 * self.grid.dt:
            raise InputError(
                f"Steps of {self.grid.dt:.3g} cannot be told apart at a time of {self.grid.end:.6g} in {self.dtype}. "
                "Count time from the start, so that start_time is near 0."
            )

    @cached_property
    def _fast(self) -> FastRollout | None:
        if self._requested == "eager":
            return None
        try:
            if (self.dtype, self.device.type) != (torch.float32, "cpu"):
                raise Unsupported(f"it needs float32 on the CPU, and this is {self.dtype} on {self.device.type}")
            return FastRollout(self.problem, self.scheme, self.policy, self.grid)
        except Unsupported as reason:
            why = str(reason).splitlines()[0]
            if self._requested == "fast":
                raise InputError(f"The fast path does not apply: {why}. Use the engine auto or eager.") from reason
            log.warning("Using eager PyTorch, which is slower. The fast path does not apply: %s.", why)
            return None

    @property
    def engine(self) -> str:
        """The engine in use: `fast` or `eager`."""
        return "eager" if self._fast is None else "fast"

    def with_true_costs(self) -> "Simulator":
        """This simulator without the problem's control variate, which keeps the costs' mean but not their law."""
        problem = copy.copy(self.problem)
        vars(problem)["control_variate"] = _no_control_variate
        return Simulator(
            problem, self.scheme, self.policy, self.grid.steps, "auto" if self.engine == "fast" else "eager"
        )

    def threads(self) -> AbstractContextManager[None]:
        """A context in which torch has the threads that suit this engine."""
        return torch_threads(1 if self.engine == "fast" else available())

    def sampler(self, *, sobol: bool = True, initial: InitialLaw | None = None) -> PathSampler:
        extra = self.scheme.extra_normals(self.problem)
        return PathSampler(initial or self.problem.initial, self.grid.steps, self.problem.noise_dim, extra, sobol)

    def placed(self, batch: Batch) -> Batch:
        return Batch(*(tensor.to(self.device, self.dtype) for tensor in batch))

    @torch.no_grad()
    def paths(self, batch: Batch, *, record: bool = False) -> Paths:
        """Costs, and with `record` states and controls, without gradients."""
        if self._fast is None:
            return rollout(self.problem, self.scheme, self.policy, self.placed(batch), record=record)
        return self._fast.paths(self.placed(batch), record=record)

    def mean_cost(self, batch: Batch) -> Tensor:
        """The mean cost, differentiable with respect to the policy's parameters."""
        paths = len(batch.initial)
        return self.weighted_cost(batch, torch.full((paths,), 1 / paths, dtype=torch.float64, device=self.device))

    def loss(self, batch: Batch) -> Tensor:
        """The problem's objective on this batch, differentiable with respect to the policy's parameters."""
        if self.problem.objective.is_mean:
            return self.mean_cost(batch)
        # A path's weight depends on every cost, so the costs come first, in a pass of their own.
        costs = self.paths(batch).costs
        if not torch.is_grad_enabled() or not costs.isfinite().all():
            return self.problem.objective(costs) + 0 * costs.sum()
        value = self.problem.objective(costs.requires_grad_())
        weighted = self.weighted_cost(batch, torch.autograd.grad(value, costs)[0])
        return value.detach() + (weighted - weighted.detach())

    @cached_property
    def _paths_in_a_graph(self) -> int:
        """From how many more bytes autograd keeps for one step of a larger batch."""

        def kept_for(paths: int) -> int:
            storages: list[torch.UntypedStorage] = []

            def keep(tensor: Tensor) -> Tensor:
                storages.append(tensor.untyped_storage())
                return tensor.detach()

            x = self.problem.initial.transform(torch.ones(paths, self.problem.initial.noise_dim))
            noise = torch.ones(1, paths, self.problem.noise_dim + self.scheme.extra_normals(self.problem))
            x, noise = self.placed(Batch(x, noise))
            t, dt = x.new_tensor(self.grid.start), x.new_tensor(self.grid.dt)
            with torch.autograd.graph.saved_tensors_hooks(keep, lambda kept: kept):
                self.scheme.step(ClosedLoop(self.problem, self.policy), t, dt, x.clone().requires_grad_(), noise[0])
            return sum(storage.nbytes() for storage in {storage._cdata: storage for storage in storages}.values())

        return max(_BYTES_IN_A_GRAPH // max((kept_for(3) - kept_for(2)) * self.grid.steps, 1), 64)

    def weighted_cost(self, batch: Batch, weights: Tensor) -> Tensor:
        """The costs summed with `(batch,)` weights, differentiable with respect to the policy's parameters."""
        batch = self.placed(batch)
        if self._fast is not None:
            return self._fast.weighted_cost(batch, weights)
        trained = [p for p in self.policy.parameters() if p.requires_grad] if isinstance(self.policy, Policy) else []
        if not trained or not torch.is_grad_enabled() or len(weights) <= (size := self._paths_in_a_graph):
            return rollout(self.problem, self.scheme, self.policy, batch).costs @ weights
        total, gradients = weights.new_zeros(()), [torch.zeros_like(p) for p in trained]
        parts = map(Batch, batch.initial.split(size), batch.noise.split(size, dim=1))
        for part, its_weights in zip(parts, weights.split(size), strict=True):
            share = rollout(self.problem, self.scheme, self.policy, part).costs @ its_weights
            if share.requires_grad:
                torch._foreach_add_(gradients, torch.autograd.grad(share, trained, materialize_grads=True))
            total += share.detach()
        return with_gradients(total, trained, gradients)


def _no_control_variate(*_: Tensor) -> None:
    return None

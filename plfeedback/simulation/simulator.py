"""A problem, a scheme and a policy on one grid, run by whichever engine applies."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from plfeedback.base.devices import is_seen_to_fail, sent
from plfeedback.base.effort import Effort, default_effort
from plfeedback.base.errors import InputError, TrainingError, add_note, first_line, unknown_name
from plfeedback.base.findings import Finding
from plfeedback.base.precision import cost_dtype, full_precision
from plfeedback.base.validators import MAX_STEPS, within
from plfeedback.model.controls import ControlSet
from plfeedback.model.conversion import converted, copy_with
from plfeedback.model.initial import InitialLaw
from plfeedback.model.laws import check_recorded_steps, noise_from
from plfeedback.model.policy import Policy
from plfeedback.model.problem import Problem, base_of
from plfeedback.model.recipe import DECLARED
from plfeedback.model.scheme import Feedback, Scheme
from plfeedback.simulation.agreement import difference_on, routine_difference
from plfeedback.simulation.coupling import Coupling, Setting
from plfeedback.simulation.engine import EagerEngine, Engine, Unsupported
from plfeedback.simulation.fast import FastEngine
from plfeedback.simulation.formulation import Formulation, transition_of
from plfeedback.simulation.modes import in_mode, is_rounded
from plfeedback.simulation.path_sources import source_of
from plfeedback.simulation.paths import Batch, PathSource
from plfeedback.simulation.rollout import Paths, Rollout, grid_of, rollout
from plfeedback.simulation.transition import Transition
from plfeedback.simulation.watch import Watch

_ENGINES = DECLARED["engine"]["choices"]
_DERIVED = ("transition", "backend", "traces", "_with_true_costs")
"""Cached properties, which hold on to the problem and the policy as they were."""
_WORTH_A_TRACE = 100
"""Steps. Fewer are quicker in eager PyTorch."""

log = logging.getLogger(__name__)


class Simulator:
    """Gives a problem's paths and costs under a policy, by the `Engine` that suits it.

    The choice of the fast path follows a fixed rule and never a timing: float32 on the CPU, a compiler, a step
    that traces, and results that agree with eager PyTorch whenever they are verified.

    Args:
        engine: `auto` follows that rule, `fast` insists on the fast path, and `eager` never uses it.
        like: Sets the dtype and device where the policy has no weights to set them. By default, float32 on the CPU.
        notes: The list in which to keep what a reader of its results should know.
        training: The mode of a policy with dropout or batch normalisation.
        effort: The budgets for what is estimated with it.
        wrap: Changes the formulation's transition, as `ZeroOrderHold` does.
        parent: The simulator that it is derived from.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme,
        policy: Feedback,
        time_steps: int,
        engine: str = "auto",
        like: Tensor | None = None,
        *,
        notes: list[Finding] | None = None,
        training: bool = False,
        effort: Effort | None = None,
        wrap: Callable[[Transition], Transition] | None = None,
        parent: "Simulator | None" = None,
    ) -> None:
        if engine not in _ENGINES:
            raise unknown_name("engine", engine, _ENGINES)
        weights = next(policy.parameters(), like) if isinstance(policy, Policy) else like
        self.dtype = torch.float32 if weights is None else weights.dtype
        self.device = torch.device("cpu") if weights is None else weights.device
        self._take(problem.on_grid(within("time_steps", time_steps, MAX_STEPS)), policy, training)
        check_recorded_steps(self.problem, time_steps)
        self.scheme, self.grid = scheme, grid_of(self.problem, time_steps)
        self._couple(parent, is_alike=parent is not None and problem is parent.problem and policy is parent.policy)
        self.notes = [] if notes is None else notes
        self.revision = 0
        """How often the problem or the policy was found to be changed, other than in its weights."""
        self.has_given_up = False
        """Whether the fast path failed a verification."""
        self._requested, self._verifications, self._effort, self._wrap = engine, 0, effort, wrap
        if torch.finfo(self.dtype).eps * max(abs(self.grid.start), abs(self.grid.end)) > 0.1 * self.grid.dt:
            raise InputError(
                f"Steps of {self.grid.dt:.3g} cannot be told apart at a time of {self.grid.end:.6g} in {self.dtype}. "
                "Count time from the start, so that start_time is near 0."
            )

    def _take(self, problem: Problem, policy: Feedback, training: bool) -> None:
        self.problem = converted(problem, self.dtype, self.device)
        self._keep_the_law_of_costs()
        self.policy = in_mode(policy, training) if isinstance(policy, nn.Module) else policy
        if isinstance(self.policy, Policy):  # The same weights, with this grid's constraints.
            self.policy.problem = self.problem

    def _couple(self, parent: "Simulator | None", *, is_alike: bool = False, is_reported: bool = False) -> None:
        found = inherited = parent.coupling if parent else None
        if not (parent and parent.grid == self.grid and (is_alike or parent.coupling.is_for_everyone())):
            setting = Setting(self.problem, self.scheme, self.policy, self.grid, self.dtype, self.device)
            found = Formulation.of(self.problem)._coupling(setting, inherited, is_reported=is_reported)
        self.coupling: Coupling = found or Coupling()
        if type(self.coupling) is not Coupling:
            vars(self.problem)["_coupling"] = self.coupling

    def _keep_the_law_of_costs(self) -> None:
        """Drop the control variate under a risk objective, since it keeps only the mean of the costs."""
        if not self.problem.objective.is_mean:
            vars(self.problem)["control_variate"] = _no_control_variate

    @property
    def effort(self) -> Effort:
        return self._effort or default_effort()

    # Paths and costs

    @cached_property
    def transition(self) -> Transition:
        return self.transition_with()

    def transition_with(self, *, problem: Problem | None = None, policy: Feedback | None = None) -> Transition:
        """The same transition for another problem or policy."""
        self.coupling.update()
        problem, policy = self.problem if problem is None else problem, self.policy if policy is None else policy
        transition = transition_of(problem, self.scheme, policy)
        return self._wrap(transition) if self._wrap else transition

    def path_source(self, *, sobol: bool = True, initial: InitialLaw | None = None) -> PathSource:
        extra = self.transition.normals - self.problem.noise_dim
        return source_of(self.problem, self.grid.steps, extra, sobol=sobol, initial=initial)

    def on_device(self, batch: Batch) -> Batch:
        if all(each.dtype == self.dtype and each.device == self.device and not each.is_inference() for each in batch):
            return batch
        # A problem may take gradients of its own, which tensors that were made in inference mode do not allow.
        with torch.inference_mode(False):
            return Batch(*(sent(each.to(self.dtype, copy=each.is_inference()), self.device) for each in batch))

    def paths(self, batch: Batch, *, record: bool = False) -> Paths:
        """The problem's own costs, and with `record` its states and controls, without gradients."""
        return self.run(batch, record=record).paths

    @torch.inference_mode(False)
    def run(self, batch: Batch, *, record: bool = False) -> Rollout:
        """The same with the costs of every channel, and with the memory."""
        self.coupling.update()
        return self.backend.run(self.on_device(batch), record=record)

    def eager_paths(
        self, batch: Batch, policy: Feedback | None = None, *, record: bool = False, first: int = 0
    ) -> Paths:
        """Paths by `rollout` itself, from step `first` on, so that autograd can differentiate any part of them."""
        return rollout(self.transition_with(policy=policy), batch, self.grid, record=record, first=first).paths

    def mean_cost(self, batch: Batch) -> Tensor:
        """The mean cost, differentiable with respect to the policy's parameters."""
        paths = len(batch.initial)
        return self.weighted_cost(batch, torch.full((paths,), 1 / paths, dtype=torch.float64))

    def loss(self, batch: Batch) -> Tensor:
        """The problem's objective on this batch, differentiable with respect to the policy's parameters."""
        if self.problem.objective.is_mean:
            return self.mean_cost(batch)
        return self.chain_rule(self.problem.objective, self.paths(batch).costs, batch)

    def chain_rule(self, function: Callable[[Tensor], Tensor], costs: Tensor, batch: Batch) -> Tensor:
        """A function of the batch's costs, differentiable with respect to the policy's parameters.

        Args:
            costs: From `paths` or `run`. A path's weight in the gradient depends on them all, so they come first.
        """
        with full_precision(costs.device):
            if not torch.is_grad_enabled() or is_seen_to_fail(costs):
                return function(costs) + 0 * costs.sum()
            value = function(costs := costs.detach().requires_grad_())
            (weights,) = torch.autograd.grad(value, costs)
        weighted = self.weighted_cost(batch, weights)
        return value.detach() + (weighted - weighted.detach())

    def weighted_cost(self, batch: Batch, weights: Tensor) -> Tensor:
        """The costs summed with these weights, differentiable with respect to the policy's parameters.

        Args:
            weights: `(paths, channels)`, or `(paths,)` for the problem's own cost alone.
        """
        weights = sent(weights.to(cost_dtype(self.dtype, self.device)), self.device)
        return self.coupling.differentiated(partial(self.backend.weighted_cost, self.on_device(batch), weights))

    # The engine

    @cached_property
    def backend(self) -> Engine:
        """The engine in use. Asking for it the first time traces a step, and may build the kernel."""
        if self._requested != "eager":
            try:
                FastEngine.check_supports(self.dtype, self.device)
                return FastEngine(self.transition, self.grid)
            except Unsupported as reason:
                why = first_line(reason)
                if self._requested == "fast":
                    raise InputError(f"The fast path does not apply: {why}. Use the engine auto or eager.") from reason
                log.warning("Using eager PyTorch, which is slower. The fast path does not apply: %s.", why)
        return EagerEngine(self.transition, self.grid)

    @property
    def engine(self) -> str:
        """The name of the engine in use, for a record. Ask `backend` what it can do."""
        return self.backend.name

    @property
    def backend_at_hand(self) -> Engine:
        """The engine in use if it has been built, and otherwise an eager one, which needs no compiler."""
        self.coupling.update()
        return vars(self).get("backend") or EagerEngine(self.transition, self.grid)

    def backend_under(self, policy: Feedback) -> Engine:
        """An engine for a few runs of another policy: an eager one, unless the grid is long enough to repay a trace."""
        transition = self.transition_with(policy=policy)
        is_long = self.grid.steps >= _WORTH_A_TRACE
        return self.backend.for_another(transition) if is_long else EagerEngine(transition, self.grid)

    @cached_property
    def traces(self) -> dict[object, Any]:
        """Where a check may keep an engine from `backend_under`. It is emptied whenever a step must be traced again."""
        return {}

    def threads(self) -> AbstractContextManager[None]:
        """A context in which torch has the threads that suit this engine."""
        return self.backend.threads()

    def verify(self, initial: InitialLaw | None = None, *, steps: int | None = None, gradients: bool = False) -> None:
        """Hold the fast path against eager PyTorch on a few real paths, and give it up if they differ."""
        self.coupling.update()
        if self.backend.is_compiled:
            turn, source = self._verifications, self.path_source(sobol=False, initial=initial)
            self._verifications += 1
            found = routine_difference(self.backend, source, self.on_device, turn, steps=steps, gradients=gradients)
            if found:
                self._give_up(found)

    def fast_path_failed_on(self, batch: Batch) -> bool:
        """Whether it is to blame for a cost or gradient of this batch that is not finite. It is then given up."""
        if found := self.backend.is_compiled and difference_on(self.backend, self.on_device(batch)):
            self._give_up(found)
        return bool(found)

    def _give_up(self, difference: str) -> None:
        fault = f"The fast path disagrees with eager PyTorch on {type(self.problem).__name__}: {difference}."
        if self._requested == "fast":
            raise TrainingError(f"{fault} Use the engine auto or eager.")
        self.backend, self._requested, self.has_given_up = EagerEngine(self.transition, self.grid), "eager", True
        doubt = "If training had already begun, it followed another problem until then"
        note = f"{fault} Eager PyTorch took over from there. {doubt}: train again with --engine eager."
        add_note(self.notes, Finding("engines_disagree", note))

    # Other simulators

    def derived(
        self,
        *,
        problem: Problem | None = None,
        policy: Feedback | None = None,
        scheme: Scheme | None = None,
        time_steps: int | None = None,
        wrap: Callable[[Transition], Transition] | None = None,
        training: bool = False,
    ) -> "Simulator":
        """A simulator that differs in these, and shares this one's notes."""
        return Simulator(
            self.problem if problem is None else problem,
            scheme or self.scheme,
            self.policy if policy is None else policy,
            time_steps or self.grid.steps,
            "auto" if self.backend.is_compiled else "eager",
            torch.empty(0, dtype=self.dtype, device=self.device),
            notes=self.notes,
            training=training,
            effort=self._effort,
            wrap=wrap or self._wrap,
            parent=self,
        )

    def detached(self, notes: list[Finding]) -> Self:
        """The same simulator with a problem and notes of its own. It needs no new trace."""
        twin = object.__new__(type(self))
        vars(twin).update({name: value for name, value in vars(self).items() if name not in _DERIVED})
        twin._take(self.problem, self.policy, training=False)
        twin._couple(None, is_reported=True)
        if "backend" in vars(self) and not self.coupling.tables:  # A trace reads the very tables that it saw.
            twin.backend = self.backend.for_a_copy(twin.transition)
        twin.notes, twin._verifications = notes, 0
        twin._watch = twin.watching()
        return twin

    def with_true_costs(self) -> "Simulator":
        """This simulator without the problem's control variate, which keeps the costs' mean but not their law."""
        own, inherited = (getattr(each, "control_variate", None) for each in (self.problem, base_of(self.problem)))
        if own in (None, _no_control_variate) or getattr(own, "__func__", own) is inherited:
            return self
        self._with_true_costs.notes = self.notes
        return self._with_true_costs

    @cached_property
    def _with_true_costs(self) -> "Simulator":
        return self.derived(problem=copy_with(self.problem, {"control_variate": _no_control_variate}))

    def with_fractions(self) -> "Simulator":
        """This simulator with whole-number controls relaxed, in the problem and so in its policy."""
        if not is_rounded(problem := self.problem):
            return self
        changes = {"controls": problem.controls.relaxed(), "admissible": partial(_relaxed_set, problem)}
        return self.derived(problem=copy_with(problem, changes))

    # Changes in the user's objects

    def __getstate__(self) -> dict[str, Any]:
        """A copy traces and watches again, since both hold on to the very objects that they saw."""
        if "_watch" in vars(self):
            self.refresh()
        return {name: value for name, value in vars(self).items() if name not in (*_DERIVED, "_watch")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _verifications=0)

    def watching(self, *others: object) -> Watch:
        """A watch on all that this simulator reads but the policy's weights, and on `others`."""
        problem, policy, transition = self.problem, self.policy, self.transition
        weights = [*policy.parameters(), *policy.buffers()] if isinstance(policy, nn.Module) else []

        @torch.no_grad()
        def exercise() -> None:
            start = problem.initial.transform(torch.ones(2, problem.initial.noise_dim))
            x, z = self.on_device(Batch(start, torch.ones(2, transition.normals)))
            t, dt, memory = x.new_tensor(self.grid.start), x.new_tensor(self.grid.dt), transition.initial_memory(x)
            transition.terminal_costs(*transition.step(t, dt, x, memory, noise_from(problem, z))[:2])

        return Watch(*others, problem, policy, self.scheme, type(transition), weights=weights, exercise=exercise)

    @cached_property
    def _watch(self) -> Watch:
        return self.watching()

    def refresh(self) -> Self:
        """Follow what was changed in the problem or the policy since the last time."""
        if self._watch.changed():
            for name in _DERIVED:
                vars(self).pop(name, None)
            self._keep_the_law_of_costs()
            self.grid, self._verifications = grid_of(self.problem, self.grid.steps), 0
            self.coupling.forget(self.grid)
            self._watch, self.revision = self.watching(), self.revision + 1
        return self


def paths_within(numbers: int, simulator: Simulator, low: int, high: int) -> int:
    """The largest power of two from `low` to `high` of paths that hold no more than this many numbers."""
    return simulator.path_source().paths_within(numbers, low, high)


def _relaxed_set(problem: Problem, *place: Tensor) -> ControlSet:
    return problem.admissible(*place).relaxed()


def _no_control_variate(*_: Tensor) -> None:
    return None

"""What a training knows. The logic in this package reads it, and Lightning's callbacks only say when."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from plfeedback.base.devices import Number, unread
from plfeedback.base.errors import InputError
from plfeedback.base.findings import Finding, findings_in
from plfeedback.checks.stiffness import Softening
from plfeedback.learning.estimators import Estimator, Pathwise
from plfeedback.learning.formulation import HowToLearn
from plfeedback.model.policy import Policy, memory_width
from plfeedback.model.problem import Problem
from plfeedback.model.recipe import Settings
from plfeedback.model.scheme import Scheme
from plfeedback.policies.scaled import fits
from plfeedback.simulation.modes import Weights, has_modes, is_rounded, relaxed, weights_of
from plfeedback.simulation.path_sources import source_of
from plfeedback.simulation.paths import Batch, PathSource, Stream, seeded
from plfeedback.simulation.simulator import Simulator, paths_within
from plfeedback.simulation.watch import Watch

T = TypeVar("T")

_ABSENT = object()
_NUMBERS_IN_A_PILOT, _FEWEST_PILOT_PATHS, _MOST_PILOT_PATHS = 1 << 18, 128, 1024
_WORTH_A_TRACE = 10
"""A problem that changes more often than once in this many iterations runs faster in eager PyTorch."""


class Loop:
    """What a training asks of whatever runs its iterations. These defaults are those of one process, at the start.

    Every process must call `mean`, `any` and `broadcast` at the same points.
    """

    step = 0
    """The optimiser's steps so far."""
    limit: int | None = None
    """The steps that it will stop at, if it does not follow the settings."""
    rank = 0
    searches_lines = False
    """Whether the optimiser needs the loss's own gradient, as L-BFGS does."""

    def mean(self, values: Tensor) -> Tensor:
        return values

    def any(self, decision: bool) -> bool:
        return decision

    def broadcast(self, value: T) -> T:
        """The first process's."""
        return value


@dataclass
class Baseline:
    """The untrained policy, which progress is judged against. Checkpoints keep these fields by their names."""

    weights: Weights
    cost: float
    """On the pilot's paths."""
    spread: float
    """How far the costliest of those paths lay from that cost."""
    lowest: float = math.inf
    """The lowest held-out cost since."""
    jumps: list[str] = field(default_factory=list)
    """Those that the estimator of the gradient cannot see."""
    began_trained: bool = False
    """Whether training began from other weights than these."""

    @property
    def material_change(self) -> float:
        """The scale on which a change in cost is judged: what training has gained, plus a tenth of the best cost."""
        best = min(self.lowest, self.cost)
        return self.cost - best + 0.1 * abs(best) + 1e-30


class TrainingState:
    """One training of a policy on a problem. It holds no trainer and no optimiser, and reaches those through `loop`.

    A field that has one writer names it. `problem` and `policy` may be changed or replaced by anyone, and the
    simulators follow at the next `follow_changes`.

    Args:
        problem: As `assemble` gives it, with the `scheme` and the `policy`.
        given: The user's own object, of which `problem` is a copy.
    """

    def __init__(
        self,
        settings: Settings,
        problem: Problem,
        scheme: Scheme,
        policy: Policy,
        loop: Loop | None = None,
        given: Problem | None = None,
    ) -> None:
        self.settings, self.problem, self.scheme, self.policy = settings, problem, scheme, policy
        self.loop = loop or Loop()
        self.simulators = Simulators(self, given)
        self.built_policy, self.initial_weights = policy, weights_of(policy)
        """The policy that the settings describe, even if `policy` has been replaced, and its random weights."""
        self.criterion = HowToLearn.of(problem).criterion()
        self.estimator: Estimator = Pathwise(self.criterion)
        """Of the gradient. Only `gradient_choice` sets it."""
        self.untrained: Baseline | None = None
        """Set by `baseline.prepare`, or from a checkpoint."""
        self.softening = Softening()
        self.notes: list[Finding] = findings_in(problem.input_notes())
        self.closing_notes: list[Finding] = []
        """What is doubtful about the weights as they stand. Another fit replaces these."""
        self.iterations_done = 0
        """By the fit that the weights come from, which may have had another loop."""
        self.settled_at = 0
        """The iteration at which `Settling` ended this fit, if it did."""
        self.optimizer_settings: dict[str, Any] = {}
        """The last fit's settings of the optimiser and the scheduler, where they differ from `settings`."""
        self.gradient_norm: Number | None = None
        """Of this iteration, once it is known to be finite. On a device, one that is not counts as zero."""
        self.last_loss: Number | None = None
        self._last_batch: Batch | None = None
        self.has_own_loss = False
        """Whether this fit has descended anything but `loss`."""

    @property
    def step(self) -> int:
        return self.loop.step

    @property
    def iterations(self) -> int:
        """How long this training lasts. A limit of the loop overrides the settings."""
        return self.loop.limit or self.settings.iterations

    @property
    def progress(self) -> float:
        """The share of the training that is done."""
        return self.step / self.iterations

    @property
    def settings_in_use(self) -> Settings:
        """What results record. `settings` stay as they were asked for, since a user's optimiser may read them."""
        return replace(self.settings, **self.optimizer_settings)

    @property
    def simulator(self) -> Simulator:
        """The one that values the policy."""
        return self.simulators.evaluation

    @property
    def pilot(self) -> Batch:
        return self.simulators.pilot

    @property
    def baseline(self) -> Baseline:
        assert self.untrained is not None, "The untrained policy is measured when a fit starts."
        return self.untrained

    @property
    def source(self) -> PathSource:
        """For what it says of its paths. To draw them, ask a simulator for its own."""
        return source_of(self.problem)

    @property
    def has_initial_weights(self) -> bool:
        """Whether the weights are those that the policy was built with, and not trained or loaded ones."""
        now, drawn = self.policy.state_dict(), self.initial_weights
        tensors = ((now[name], each) for name, each in drawn.items() if torch.is_tensor(each))
        return not fits(self.policy, drawn) or all(torch.equal(a.cpu(), b.to(a.dtype)) for a, b in tensors)

    def objective_on(self, batch: Batch) -> Tensor:
        """What policies are ranked by: the criterion's merit, which by default is the problem's objective."""
        return self.criterion.merit(self.problem, self.criterion.finite_costs(self.simulator, batch))

    def loss(self, batch: Batch, number: int = 0) -> Tensor:
        """The criterion's loss on a training batch, with the gradient to follow. `number` is its place in the epoch."""
        simulator, key = self.simulators.training, (self.settings.seed, Stream.DROPOUT, self.loop.rank)
        self.simulators.train_on(batch)
        self.criterion.before_step(simulator)
        with nullcontext() if simulator is self.simulator else seeded(*key, self.step, number):
            loss = self.estimator.loss(softened := self.softening.of(simulator), batch)
            if softened is not simulator:
                loss = self.problem.objective(simulator.paths(batch).costs) + (loss - loss.detach())
        self.last_loss, self._last_batch = unread(loss), batch
        if loss.is_cpu and math.isfinite(self.last_loss) and loss.requires_grad:
            return loss
        # Every process sees the gradient, so that is where they all learn of a cost that is not finite.
        weights = torch.stack([parameter.sum() for parameter in self.policy.parameters()]).sum()
        return (loss.detach() if loss.is_cpu else loss) + 0 * self.last_loss * weights

    def end_batch(self) -> None:
        batch, self._last_batch, self.iterations_done = self._last_batch, None, self.step
        if batch is not None and self.gradient_norm is not None:  # The optimiser has taken a step.
            self.criterion.update(self.simulator, batch, self.loop.mean, self.progress)
        self.simulators.train_on(None)


class Simulators:
    """A training's simulators, which are built again when its problem or its policy is moved or changed.

    The problem exists three times: the user's object, the training's copy on its grid, and the simulator's copy on its
    device. A callback may hold any of them, so an assignment to one is carried to the others.

    Args:
        given: The user's object. It is followed only during a fit, since a script may reuse it for the next run.
    """

    def __init__(self, state: TrainingState, given: Problem | None) -> None:
        self._state, self._given = state, [] if given is None else [given]
        self.revision = 0
        """How often the problem or the policy has been changed, other than in its weights."""
        self._changed_at, self._changes_often, self._must_be_eager = -math.inf, False, False
        self._is_fitting, self._has_given_up = False, False
        self._built: list[Simulator] = []
        self._weights = next(state.policy.parameters())
        self._pilot: tuple[Simulator, Batch] | None = None
        self._others: list[tuple[Problem, dict[str, Any]]] = []
        self._watch: tuple[Watch, Problem, object] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy traces and watches again, since both hold on to the very objects that they saw."""
        self.follow_changes()
        dropped: dict[str, Any] = {"_given": [], "_built": [], "_pilot": None, "_others": [], "_watch": None}
        return vars(self) | dropped | {"_is_fitting": False, "_must_be_eager": False}

    @property
    def evaluation(self) -> Simulator:
        """In evaluation mode, on the device and in the precision that the weights now have."""
        built, weights = self._built, self._weights
        if not built or (built[0].dtype, built[0].device) != (weights.dtype, weights.device):
            self._build()
        return self._built[0]

    @property
    def training(self) -> Simulator:
        """The same, in training mode if the policy has one, and with its controls relaxed."""
        return self.evaluation and self._built[-1]

    @property
    def differentiated(self) -> Simulator:
        """The one that the pathwise gradient goes through, with no dropout."""
        return self.evaluation.with_fractions() if has_modes(self._state.policy) else self.training

    @property
    def is_relaxed(self) -> bool:
        """Whether training moves in a larger control set than the one that the policy is valued in."""
        return is_rounded(self._state.problem)

    @property
    def pilot(self) -> Batch:
        """Paths for measuring scales, the same in every process. Neither training nor evaluation uses them."""
        if self._pilot is None or self._pilot[0] is not self.evaluation:
            self._pilot = (self.evaluation, self.another_pilot(0))
        return self._pilot[1]

    def another_pilot(self, index: int) -> Batch:
        simulator, source = self.evaluation, self.evaluation.path_source()
        paths = paths_within(_NUMBERS_IN_A_PILOT, simulator, _FEWEST_PILOT_PATHS, _MOST_PILOT_PATHS)
        key = (self._state.settings.seed, Stream.PILOT)
        return simulator.on_device(source.batch(paths if source.is_random else 1, key, index))

    def begin_fit(self, *, eager_for: str | None) -> None:
        """`eager_for` names an option of the trainer that the fast path would ignore."""
        if eager_for and self._state.settings.engine == "fast":
            raise InputError(f"The fast path cannot follow the trainer's {eager_for}. Use the engine auto or eager.")
        self.follow_changes()
        self._is_fitting, self._must_be_eager, self._built, self._has_given_up = True, bool(eager_for), [], False

    def train_on(self, batch: Batch | None) -> None:
        for each in self._built:
            each.coupling.train_on(batch)

    def end_fit(self) -> None:
        self.follow_changes()
        for each in self._built:
            each.coupling.release()
        self._is_fitting = False
        self._take_as_unchanged()

    def follow_changes(self, *, quickly: bool = False) -> None:
        """Simulate the problem and the policy as they are now."""
        if self._watch is None:
            return
        state, (watch, problem, policy) = self._state, self._watch
        has_settled = state.step - self._changed_at >= _WORTH_A_TRACE or not self._is_fitting
        if problem is not state.problem or policy is not state.policy or watch.changed(quickly=quickly):
            for other, before in self._others:
                vars(state.problem).update({k: v for k, v in vars(other).items() if before.get(k, _ABSENT) is not v})
            self._changes_often = not has_settled and state.settings.engine == "auto"
            self._changed_at, self.revision = state.step, self.revision + 1
            self._build()
            state.policy.problem = self.evaluation.problem
            self._take_as_unchanged()
        elif self._changes_often and has_settled:
            self._changes_often = False
            self._build()

    def renew(self) -> None:
        """Start afresh with a policy that takes the place of one which was never used."""
        self._built, self._watch, self._weights = [], None, next(self._state.policy.parameters())

    def verify(self, steps: int) -> None:
        """Hold the fast path's costs and gradients against eager PyTorch's, on about so many steps of real paths."""
        self.follow_changes()
        trained, valued = self.training, self.evaluation
        engines = trained.engine, valued.engine
        trained.verify(steps=steps, gradients=self._state.estimator.is_pathwise)
        if valued is not trained:
            valued.verify(steps=steps)
        if engines != (trained.engine, valued.engine):  # The costs so far were those of another problem.
            self.revision += 1

    def _build(self) -> None:
        state, self._weights = self._state, next(self._state.policy.parameters())
        self._has_given_up |= any(each.has_given_up for each in self._built)
        engine = "eager" if self._has_given_up or self._changes_often or self._must_be_eager else state.settings.engine
        problem, steps, by_mode = state.problem, state.settings.time_steps, {False: state.policy}
        if (is_smoothed := self.is_relaxed or memory_width(state.policy)) or has_modes(state.policy):
            by_mode[True] = relaxed(state.policy) if is_smoothed else state.policy
        self._built = [
            Simulator(problem, state.scheme, policy, steps, engine, notes=state.notes, training=mode)
            for mode, policy in by_mode.items()
        ]
        self._built[0].has_given_up = self._has_given_up
        self._take_as_unchanged()

    def _take_as_unchanged(self) -> None:
        state, others = self._state, [*self._given * self._is_fitting, self.evaluation.problem]
        self._others = [(each, dict(vars(each))) for each in others]
        self._watch = self.evaluation.watching(*others, state.problem, state.policy), state.problem, state.policy

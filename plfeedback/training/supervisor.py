"""Watches a run: sets its scales, keeps its best policy, and mends or reports what goes wrong."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from plfeedback.analysis.moments import Moments
from plfeedback.analysis.refinement import can_exploit
from plfeedback.analysis.replicates import finite_costs
from plfeedback.core.policy import Policy
from plfeedback.core.precision import precise
from plfeedback.core.problem import Problem
from plfeedback.errors import InputError, TrainingError, add_note
from plfeedback.policies.network import NetworkPolicy
from plfeedback.simulation.audit.constraints import Breach, first_breach
from plfeedback.simulation.audit.stability import instability_along
from plfeedback.simulation.diagnosis import explain_non_finite
from plfeedback.simulation.noise import Batch
from plfeedback.training.optimizers import forget_history, scale_rate
from plfeedback.training.saturation import gain_from_release, saturated_share
from plfeedback.training.scaling import Scaler, along
from plfeedback.training.tails import are_heavy

if TYPE_CHECKING:
    from plfeedback.training.module import PolicyModule

_EARLY_RESCALES = (25, 50)
"""Later, scales are checked at the start of each epoch."""
_SATURATION_CHECKS = (0.25, 0.5)
"""Shares of the run at which stuck controls can still be mended."""
_LONG_ENOUGH = 500
"""Iterations after which a poor policy is a failure, and not just unfinished."""
_TAIL_CHECKS, _TAIL_PILOTS = (25, 200), 8
_BLOW_UP, _MOST_BLOW_UPS = 1e4, 3
"""A cost of this many stakes is a runaway of the policy, and no fault of the problem's methods."""


@dataclass
class _State:
    started: bool = False
    best_cost: float = math.inf
    best_scrambles: list[float] = field(default_factory=list)
    """The held-out costs whose mean is `best_cost`."""
    first_cost: float = 0.0
    first_spread: float = 0.0
    """How far the costliest pilot path of the untrained policy lay from its mean."""
    reviewed_at: int = 0
    kept_at: int = 0
    heavy_tails: bool = False
    blow_ups: int = 0
    untrained: dict[str, Tensor] = field(default_factory=dict)
    """The weights whose cost is `first_cost`."""


class Supervisor(Callback):
    """Part of every `PolicyModule`. `notes` lists what a reader of the result should know."""

    def __init__(self, policy: Policy) -> None:
        self.best_weights: dict[str, Tensor] = {}
        self.start_weights: dict[str, Tensor] | None = None
        """Trained weights to start from."""
        self.notes: list[str] = []
        self._state, self._drawn, self._revision = _State(), _weights_of(policy), 0

    def state_dict(self) -> dict[str, Any]:
        return asdict(self._state)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = _State(**state_dict)

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        self.pilot = module.pilot()
        if self._state.started:
            module.symptoms.look_for_jumps(module, trained=False)
            return
        if self.start_weights is None and self._was_loaded(module):
            self.start_weights = _weights_of(module.policy)
            module.policy.load_state_dict(self._drawn)
        if can_exploit(module.simulator):
            self.note(
                f"The noise depends on the control, and the scheme {module.settings.scheme} reads the policy at points "
                "that depend on the step's own noise. Training can exploit that, and report a value that no real "
                "policy reaches. Compare with a finer grid, or train with euler."
            )
        if scaler := self._scaler(module):
            scaler.calibrate()
        # A set that only some paths of an untrained policy find empty is judged again at the end.
        if (breach := self._breach(module)) and breach.unavoidable:
            raise InputError(breach.explained(module.problem))
        self._state.started, self._state.first_cost = True, self._pilot_cost(module)
        self._state.first_spread = module.simulator.paths(self.pilot).costs.max().item() - self._state.first_cost
        self._state.untrained = _weights_of(module.policy)
        module.symptoms.look_for_jumps(module, trained=False)
        if self._scale_loss(module) == 0 and module.policy.learns:
            self._explain_zero_gradient(module)
        # Loaded last, so that progress is still measured from an untrained policy.
        if self.start_weights:
            module.policy.load_state_dict(self.start_weights)
            module.follow_changes()
            self._scale_loss(module)

    def _scaler(self, module: PolicyModule) -> Scaler | None:
        scalable = module.settings.adaptive and isinstance(module.policy, NetworkPolicy)
        return Scaler(module.simulator, self.pilot) if scalable else None

    def _was_loaded(self, module: PolicyModule) -> bool:
        """Whether the weights are no longer those that were drawn when the policy was built."""
        now = module.policy.state_dict()
        return now.keys() != self._drawn.keys() or not all(
            torch.equal(now[name].cpu(), drawn.to(now[name].dtype))
            for name, drawn in self._drawn.items()
            if isinstance(drawn, Tensor)
        )

    @contextmanager
    def untrained(self, module: PolicyModule) -> Iterator[None]:
        """A context in which the policy is as training found it, if that is known."""
        with _holding(module, self._state.untrained):
            yield

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if self.start_weights and trainer.global_step == 0:  # Training may never better them.
            self._validate(trainer, module)

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Batch, batch_idx: int) -> None:
        step = trainer.global_step
        due = (step in _EARLY_RESCALES or (step > 0 and batch_idx == 0)) and step < 0.7 * module.iterations
        if step in _EARLY_RESCALES and module.settings.adaptive and self._blows_up(module, self.pilot):
            self._after_a_blow_up(module)  # Scales must not be taken from such paths.
        if due and (scaler := self._scaler(module)) and scaler.refresh():
            self._restart_optimizer(module)
        if step in _TAIL_CHECKS and module.settings.adaptive and not self._state.heavy_tails:
            self._state.heavy_tails = self._finds_heavy_tails(module)

    @property
    def has_heavy_tails(self) -> bool:
        return self._state.heavy_tails

    def _finds_heavy_tails(self, module: PolicyModule) -> bool:
        if not (module.problem.noise_dim and module.problem.objective.is_mean):
            return False
        costs = precise(torch.cat([module.simulator.paths(module.pilot(n)).costs for n in range(_TAIL_PILOTS)]))
        return are_heavy(costs)

    def review(self, module: PolicyModule, scrambles: Tensor) -> None:
        """Act on the held-out costs, one for each scramble."""
        if module.revision != self._revision:
            self._measure_again(module)
        cost, stderr = Moments.of(scrambles)
        state, step = self._state, module.global_step
        previous, state.reviewed_at = state.reviewed_at, step
        if cost < state.best_cost:
            state.best_cost, state.best_scrambles = cost, scrambles.tolist()
        if self._ties_with_best(module, scrambles):
            state.kept_at = step
            self.best_weights = _weights_of(module.policy)
        if not module.settings.adaptive or step >= module.iterations:
            return
        # One costly path is no divergence, unless it is very costly.
        if cost - state.best_cost > 0.25 * self._stake(module) + min(3 * stderr, 10 * self._stake(module)):
            self.note(f"Training diverged by iteration {step:,}, and went on from its best policy at half the rate.")
            self._go_back(module, blew_up=cost - state.best_cost > _BLOW_UP * self._stake(module))
            return
        due = any(previous < share * module.iterations <= step for share in _SATURATION_CHECKS)
        if due and step >= _LONG_ENOUGH / 2 and self._stuck(module) > 0.1:
            self.note(f"Controls were stuck on their bounds at iteration {step:,}, and were released.")
            self._release(module)

    def _measure_again(self, module: PolicyModule) -> None:
        """After the problem has changed, earlier costs no longer compare with later ones."""
        state, self._revision, self.pilot = self._state, module.revision, module.pilot()
        with self.untrained(module):
            state.first_cost = self._pilot_cost(module)
        with _holding(module, self.best_weights):
            scrambles = self._held_out(module)
        state.best_cost, state.best_scrambles = scrambles.mean().item(), scrambles.tolist()
        self.best_weights = self.best_weights or _weights_of(module.policy)

    def recover(self, module: PolicyModule, batch: Batch, *, gradients: bool) -> None:
        """Deal with a cost or a gradient that is not finite, or raise an error that says where it arose."""
        simulator = module.training_simulator

        def anywhere(finding: bool) -> bool:
            return module.trainer.strategy.reduce_boolean_decision(finding, all=False)

        if anywhere(simulator.fast_path_failed_on(batch)):
            return
        if not (module.settings.adaptive and anywhere(self._blows_up(module, batch))):
            explain_non_finite(simulator, batch, gradients=gradients)
        self._after_a_blow_up(module)

    def _blows_up(self, module: PolicyModule, batch: Batch) -> bool:
        """Whether paths run away, and training may still go back from that."""
        state, costs = self._state, module.simulator.paths(batch).costs
        ceiling = state.first_cost + _BLOW_UP * max(self._stake(module), state.first_spread)
        return state.blow_ups < _MOST_BLOW_UPS and bool((costs > ceiling).any())

    def _after_a_blow_up(self, module: PolicyModule) -> None:
        self._state.blow_ups += 1
        self.note(
            f"Some paths ran away after iteration {module.global_step:,}, and training went on from its best policy "
            "at half the rate."
        )
        self._go_back(module, blew_up=True)

    def _go_back(self, module: PolicyModule, *, blew_up: bool) -> None:
        policy = module.policy
        policy.load_state_dict(self.best_weights or self.start_weights or self._state.untrained or policy.state_dict())
        # A network that extrapolates drives a bounded control onto its bound, which can feed the runaway.
        if blew_up and isinstance(policy, NetworkPolicy) and (policy.open_sides < 2).any():
            scaler = Scaler(module.simulator, self.pilot)
            with self.untrained(module):
                limits = scaler.feature_range()
            scaler.stop_extrapolating(limits)
            self.best_weights = self.best_weights and _weights_of(policy)
        module.follow_changes()
        self._restart_optimizer(module, rate_factor=0.5)

    def _ties_with_best(self, module: PolicyModule, scrambles: Tensor) -> bool:
        """The lowest of many noisy costs is mostly luck, so a later policy wins unless it is clearly worse."""
        best = scrambles.new_tensor(self._state.best_scrambles)
        if len(best) != len(scrambles):  # The trainer's limit on validation has changed.
            return scrambles.mean().item() <= self._state.best_cost
        excess, stderr = Moments.of(scrambles - best)
        # One ruinous path makes the error as large as the excess, and must not pass for noise.
        return excess <= min(4 * stderr, 0.1 * self._stake(module))

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        # The last weights may not have been validated, or not on the problem as it is now.
        if self._state.reviewed_at < trainer.global_step or module.revision != self._revision:
            self._validate(trainer, module)

    def _validate(self, trainer: Trainer, module: PolicyModule) -> None:
        self.review(module, self._held_out(module))

    def _held_out(self, module: PolicyModule) -> Tensor:
        return torch.stack(
            [self.objective_on(module, batch) for batch in module.trainer.val_dataloaders or [self.pilot]]
        )

    def objective_on(self, module: PolicyModule, batch: Batch) -> Tensor:
        """The objective of held-out paths. If they run away, it is that of the policy which training goes back to."""
        try:
            return module.objective_on(batch)
        except TrainingError:
            if not (self._state.started and module.settings.adaptive and self._blows_up(module, batch)):
                raise
        self._after_a_blow_up(module)
        return module.objective_on(batch)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if self.best_weights:
            module.policy.load_state_dict(self.best_weights)
        module.symptoms.look_for_jumps(module, trained=True)
        if breach := self._breach(module):
            self.note(breach.explained(module.problem))
        if module.policy.learns and (message := instability_along(module.simulator, self.pilot)):
            self.note(message)
        stuck, worse = self._stuck(module), self._pilot_cost(module) - self._state.first_cost
        # As in `review`, one costly path among the pilot's is no failure.
        costs = finite_costs(module.simulator, self.pilot)
        noise = min(3 * costs.std(correction=0).item() / len(costs) ** 0.5, 10 * self._stake(module))
        jumps = " ".join(module.symptoms.jumps)
        if worse > 0.25 * self._stake(module) + noise or stuck > 1:
            fault = "has collapsed onto the bounds of its controls" if stuck > 1 else "is worse than an untrained one"
            if trainer.global_step >= _LONG_ENOUGH:
                raise TrainingError(f"Training failed: the best policy {fault}. {jumps or 'Lower the learning_rate.'}")
            remedy = "The likely cause is the jump." if jumps else "Train longer."
            self.note(f"After only {trainer.global_step:,} iterations, the policy is far from optimal. {remedy}")
        elif stuck > 0.1 and not jumps:  # A jump makes the gradient a poor guide to that, and is already noted.
            self.note(
                "Some controls sit on a bound although moving off it would lower the cost, so the policy is not "
                "optimal. Train longer, or lower the learning_rate."
            )

    def note(self, message: str) -> None:
        if message not in self.notes:
            add_note(self.notes, message)

    def _breach(self, module: PolicyModule) -> Breach | None:
        """Where the policy leaves its set. A stock network can only if the set moves, and so may become empty."""
        simulator = module.simulator
        if type(module.problem).admissible is Problem.admissible and isinstance(module.policy, NetworkPolicy):
            return None
        few = Batch(self.pilot.initial[:128], self.pilot.noise[:, :128])
        return first_breach(simulator.problem, simulator.paths(few, record=True))

    def _pilot_cost(self, module: PolicyModule) -> float:
        return module.objective_on(self.pilot).item()

    def _stake(self, module: PolicyModule) -> float:
        """A change in cost that matters: what training has gained, and a share of the cost itself."""
        best = min(self._state.best_cost, self._state.first_cost)
        return self._state.first_cost - best + 0.1 * abs(best) + 1e-30

    def _stuck(self, module: PolicyModule) -> float:
        """The first-order gain from releasing saturated controls, as a share of the stake."""
        simulator = module.simulator
        if not isinstance(simulator.policy, NetworkPolicy):
            return 0.0
        few = Batch(self.pilot.initial[:256], self.pilot.noise[:, :256])
        if saturated_share(simulator, simulator.paths(few, record=True)) < 0.1:
            return 0.0
        return gain_from_release(simulator, few) / self._stake(module)

    def _release(self, module: PolicyModule) -> None:
        """Shrink the bounded outputs into the range where the output map passes a gradient."""
        policy = module.simulator.policy
        assert isinstance(policy, NetworkPolicy)
        size = along(module.simulator.paths(self.pilot, record=True), policy.raw).abs().amax(0)
        shrink = torch.where(policy.open_sides.to(size.device) == 2, 1.0, (policy.output_unit / size).clamp(max=1.0))
        policy.layers[-1].data.mul_(shrink.unsqueeze(-1))
        self._state.first_cost = max(self._state.first_cost, self._pilot_cost(module))
        self._restart_optimizer(module, rate_factor=0.25)

    def _restart_optimizer(self, module: PolicyModule, rate_factor: float = 1.0) -> None:
        self._scale_loss(module)
        for optimizer in module.trainer.optimizers:
            forget_history(optimizer)
        scale_rate(module.trainer, rate_factor)

    @torch.enable_grad()
    def _scale_loss(self, module: PolicyModule) -> float:
        """Make the pilot's gradient one long, far from the optimiser's epsilon. Returns its length before."""
        cost = module.simulator.loss(self.pilot)
        trained = [parameter for parameter in module.policy.parameters() if parameter.requires_grad]
        gradients = torch.autograd.grad(cost, trained, allow_unused=True) if cost.requires_grad else ()
        norm = math.hypot(*(precise(gradient).norm().item() for gradient in gradients if gradient is not None))
        if module.settings.adaptive and 1e-30 < norm < math.inf:
            module.loss_scale, module.typical_gradient = norm, 0.0
        return norm

    def _explain_zero_gradient(self, module: PolicyModule) -> None:
        """Without a gradient nothing is learned. That is an error if some other policy does better."""
        name, generator = type(module.problem).__name__, torch.Generator().manual_seed(0)
        kept = _weights_of(module.policy)
        base = finite_costs(module.simulator, self.pilot)
        for size in (0.1, 0.1, 0.3, 0.3, 1.0, 1.0, 3.0, 3.0):
            for parameter in module.policy.parameters():
                parameter.data.add_(torch.randn(parameter.shape, generator=generator).to(parameter), alpha=size)
            gain = base - precise(module.simulator.paths(self.pilot).costs)
            module.policy.load_state_dict(kept)
            if gain.mean() > 5 * gain.std(correction=0) / len(gain) ** 0.5:
                cause = " ".join(module.symptoms.jumps) or (
                    "Smooth its comparisons and rounding (a steep sigmoid for an indicator), and remove any detach."
                )
                raise TrainingError(
                    f"The cost of {name} depends on the controls but has no gradient, so nothing can be learned. "
                    + cause
                )
        self.note(
            f"The cost of {name} has no gradient to the controls, and no other policy that was tried does better. "
            "Unless the problem leaves no choice, the value is that of an untrained policy."
        )


def _weights_of(policy: Policy) -> dict[str, Tensor]:
    return copy.deepcopy(dict(policy.state_dict()))


@contextmanager
def _holding(module: PolicyModule, weights: dict[str, Tensor]) -> Iterator[None]:
    kept = _weights_of(module.policy)
    module.policy.load_state_dict(weights or kept)
    try:
        yield
    finally:
        module.policy.load_state_dict(kept)

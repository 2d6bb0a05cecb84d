"""Watches a run: sets its scales, keeps its best policy, and mends or reports what goes wrong."""

from __future__ import annotations

import math
import warnings
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from plfeedback.analysis.moments import Moments
from plfeedback.analysis.replicates import finite_costs
from plfeedback.core.problem import Problem
from plfeedback.errors import InputError, PLFeedbackWarning, TrainingError
from plfeedback.policies.network import NetworkPolicy
from plfeedback.simulation.audit.constraints import Breach, first_breach
from plfeedback.simulation.audit.stability import instability_along
from plfeedback.simulation.noise import Batch
from plfeedback.training.optimizers import forget_history, scale_rate
from plfeedback.training.saturation import gain_from_release, saturated_share
from plfeedback.training.scaling import Scaler, along
from plfeedback.training.settings import can_exploit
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


@dataclass
class _State:
    started: bool = False
    best_cost: float = math.inf
    best_scrambles: list[float] = field(default_factory=list)
    """The held-out costs whose mean is `best_cost`."""
    first_cost: float = 0.0
    reviewed_at: int = 0
    kept_at: int = 0
    heavy_tails: bool = False


class Supervisor(Callback):
    """Part of every `PolicyModule`. `notes` lists what a reader of the result should know."""

    def __init__(self) -> None:
        self.best_weights: dict[str, Tensor] = {}
        self.start_weights: dict[str, Tensor] | None = None
        """Trained weights to start from."""
        self.notes: list[str] = []
        self._state = _State()

    def state_dict(self) -> dict[str, Any]:
        return asdict(self._state)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = _State(**state_dict)

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        self.pilot = module.pilot()
        scalable = module.settings.adaptive and isinstance(module.policy, NetworkPolicy)
        self._scaler = Scaler(module.simulator, self.pilot) if scalable else None
        if self._state.started:
            return
        if can_exploit(module.problem, module.settings.scheme):
            self._note(
                f"The noise depends on the control, and the scheme {module.settings.scheme} reads the policy at points "
                "that depend on the step's own noise. Training can exploit that, and report a value that no real "
                "policy reaches. Compare with a finer grid, or train with euler."
            )
        if self._scaler:
            self._scaler.calibrate()
        # A set that only some paths of an untrained policy find empty is judged again at the end.
        if (breach := self._breach(module)) and breach.unavoidable:
            raise InputError(breach.explained(module.problem))
        self._state.started, self._state.first_cost = True, self._pilot_cost(module)
        if self._scale_loss(module) == 0 and module.policy.learns:
            self._explain_zero_gradient(module)
        # Loaded last, so that progress is still measured from an untrained policy.
        if self.start_weights:
            module.policy.load_state_dict(self.start_weights)
            self._scale_loss(module)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if self.start_weights and trainer.global_step == 0:  # Training may never better them.
            self._validate(trainer, module)

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Batch, batch_idx: int) -> None:
        step = trainer.global_step
        due = (step in _EARLY_RESCALES or (step > 0 and batch_idx == 0)) and step < 0.7 * module.iterations
        if due and self._scaler and self._scaler.refresh():
            self._restart_optimizer(module)
        if step in _TAIL_CHECKS and module.settings.adaptive and not self._state.heavy_tails:
            self._state.heavy_tails = self._finds_heavy_tails(module)

    @property
    def has_heavy_tails(self) -> bool:
        return self._state.heavy_tails

    def _finds_heavy_tails(self, module: PolicyModule) -> bool:
        if not (module.problem.noise_dim and module.problem.objective.is_mean):
            return False
        return are_heavy(torch.cat([finite_costs(module.simulator, module.pilot(n)) for n in range(_TAIL_PILOTS)]))

    def review(self, module: PolicyModule, scrambles: Tensor) -> None:
        """Act on the held-out costs, one for each scramble."""
        cost, stderr = Moments.of(scrambles)
        state, step = self._state, module.global_step
        previous, state.reviewed_at = state.reviewed_at, step
        if cost < state.best_cost:
            state.best_cost, state.best_scrambles = cost, scrambles.tolist()
        if self._ties_with_best(module, scrambles):
            state.kept_at = step
            self.best_weights = {name: value.detach().clone() for name, value in module.policy.state_dict().items()}
        if not module.settings.adaptive or step >= module.iterations:
            return
        # One costly path is no divergence, unless it is very costly.
        if cost - state.best_cost > 0.25 * self._stake(module) + min(3 * stderr, 10 * self._stake(module)):
            self._note(f"Training diverged by iteration {step:,}, and went on from its best policy at half the rate.")
            module.policy.load_state_dict(self.best_weights)
            self._restart_optimizer(module, rate_factor=0.5)
            return
        due = any(previous < share * module.iterations <= step for share in _SATURATION_CHECKS)
        if due and step >= _LONG_ENOUGH / 2 and self._stuck(module) > 0.1:
            self._note(f"Controls were stuck on their bounds at iteration {step:,}, and were released.")
            self._release(module)

    def _ties_with_best(self, module: PolicyModule, scrambles: Tensor) -> bool:
        """The lowest of many noisy costs is mostly luck, so a later policy wins unless it is clearly worse."""
        best = scrambles.new_tensor(self._state.best_scrambles)
        if len(best) != len(scrambles):  # The trainer's limit on validation has changed.
            return scrambles.mean().item() <= self._state.best_cost
        excess, stderr = Moments.of(scrambles - best)
        # One ruinous path makes the error as large as the excess, and must not pass for noise.
        return excess <= min(4 * stderr, 0.1 * self._stake(module))

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self._state.reviewed_at < trainer.global_step:  # The last weights have not been validated.
            self._validate(trainer, module)

    def _validate(self, trainer: Trainer, module: PolicyModule) -> None:
        batches = trainer.val_dataloaders or [self.pilot]
        self.review(module, torch.stack([module.objective_on(batch) for batch in batches]))

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if self.best_weights:
            module.policy.load_state_dict(self.best_weights)
        if breach := self._breach(module):
            self._note(breach.explained(module.problem))
        if module.policy.learns and (message := instability_along(module.simulator, self.pilot)):
            self._note(message)
        stuck, worse = self._stuck(module), self._pilot_cost(module) - self._state.first_cost
        # As in `review`, one costly path among the pilot's is no failure.
        costs = finite_costs(module.simulator, self.pilot)
        noise = min(3 * costs.std(correction=0).item() / len(costs) ** 0.5, 10 * self._stake(module))
        if worse > 0.25 * self._stake(module) + noise or stuck > 1:
            fault = "has collapsed onto the bounds of its controls" if stuck > 1 else "is worse than an untrained one"
            if trainer.global_step >= _LONG_ENOUGH:
                raise TrainingError(f"Training failed: the best policy {fault}. Lower the learning_rate.")
            self._note(f"After only {trainer.global_step:,} iterations, the policy is far from optimal. Train longer.")
        elif stuck > 0.1:
            self._note(
                "Some controls sit on a bound although moving off it would lower the cost, so the policy is not "
                "optimal. Train longer, or lower the learning_rate."
            )

    def _note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)
            warnings.warn(message, PLFeedbackWarning, stacklevel=2)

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
        norm = math.hypot(*(gradient.double().norm().item() for gradient in gradients if gradient is not None))
        if module.settings.adaptive and 1e-30 < norm < math.inf:
            module.loss_scale, module.typical_gradient = norm, 0.0
        return norm

    def _explain_zero_gradient(self, module: PolicyModule) -> None:
        """Without a gradient nothing is learned. That is an error if some other policy does better."""
        name, generator = type(module.problem).__name__, torch.Generator().manual_seed(0)
        kept = {key: value.clone() for key, value in module.policy.state_dict().items()}
        base = finite_costs(module.simulator, self.pilot)
        for size in (0.1, 0.1, 0.3, 0.3, 1.0, 1.0, 3.0, 3.0):
            for parameter in module.policy.parameters():
                parameter.data.add_(torch.randn(parameter.shape, generator=generator).to(parameter), alpha=size)
            gain = base - module.simulator.paths(self.pilot).costs
            module.policy.load_state_dict(kept)
            if gain.mean() > 5 * gain.std(correction=0) / len(gain) ** 0.5:
                raise TrainingError(
                    f"The cost of {name} depends on the controls but has no gradient, so nothing can be learned. "
                    "Smooth its comparisons and rounding (a steep sigmoid for an indicator), and remove any detach."
                )
        self._note(
            f"The cost of {name} has no gradient to the controls, and no other policy that was tried does better. "
            "Unless the problem leaves no choice, the value is that of an untrained policy."
        )

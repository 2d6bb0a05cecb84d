"""A better policy to measure from, where a few seconds of training find one.

A bound that rests on a local search is tight only around a policy that is nearly the best. Any policy gives a valid
one. So the gap is what the better policy gains, which a simulation measures, plus that policy's own gap.
"""

import copy
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, cast

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import pad

from plfeedback.analysis.estimate import Case, Estimate, replicate
from plfeedback.analysis.evaluation import error_scale, sign
from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.analysis.gap import (
    MAY_BE_LOOSE,
    MORE_ITERATIONS,
    MORE_STARTS,
    SMALL,
    Gap,
    obstacle_to_gradients,
    without_small_doubt,
)
from plfeedback.base.errors import NotMeasured
from plfeedback.base.means import ROUNDING, SampleMean, mean_and_stderr
from plfeedback.base.precision import like, precise
from plfeedback.base.progress import progress
from plfeedback.learning.scaling import Scaler, scaler_of
from plfeedback.model.controls import ControlSet, unvalidated
from plfeedback.model.initial import InitialLaw
from plfeedback.model.policy import Policy
from plfeedback.policies.scaled import ScaledPolicy, control_for, raw_unit
from plfeedback.simulation.paths import Batch, Stream, derive_seed, generator_for
from plfeedback.simulation.simulator import Simulator, paths_within

_NEGLIGIBLE, _WORTHWHILE, USELESS = 2e-5, 3e-4, 10.0
"""Shares of the value: a gain not worth a search, one that is worth more training, and a gap that says nothing."""
MUCH_LESS, _MINOR = 0.5, 0.1
"""Ratios of two amounts: under the first one clearly beats the other, and under the second it hardly adds to it."""
ZERO = SampleMean(0.0, 0.0)
_NUMBERS_FOR_A_GAIN = 1 << 22
UNREACHED = (
    "A search found controls that do better, which a little more training did not reach. Raise iterations, or soften "
    "any stiff penalty."
)
_LOCAL = "The policy is in a local optimum, so the true gap may be larger."
_STALLED = "The search for better controls stalled at a kink or a stiff penalty, so the gap is partly an allowance."

_ITERATIONS, _TRIAL_SHARE, _RATE, _TRIAL_RATE = 600, 8, 1e-2, 4e-3
_PRODUCTS, _EAGER_STEPS = 3e10, 8000
"""Budgets for the training: multiplications on the fast path, and steps in eager PyTorch."""
_FEWEST_PATHS, _MOST_PATHS, _JUDGING_BATCHES, _MANY_STATES = 64, 512, 8, 64

_STARTS, _MOST_BASINS = 3, 2
_DIRECTIONS, _AXES, _SCANNED_PATHS, _PILOT_PATHS = 8, 4, 4, 256
_SIZES = 2 ** torch.arange(-2, 10.01, 1 / 3)
"""The distances along a ray, as multiples of the size of a useful output."""
_FAR, _FURTHER = 10, 5
"""Positions among those: of a start that is merely far, and from one such start to the next."""


class Remainder(NamedTuple):
    """How far the better policy may be from the best."""

    mean: SampleMean
    reason: str
    proven: bool = False
    wider_proof: SampleMean | None = None
    unresolved: float = 0.0
    """The part of it that a search which stalled could neither find nor rule out."""
    is_attained: bool = False
    """Whether the search found controls that gain most of it, once the noise is known."""


class Reference:
    """The first and the last stage of a gap that a search measures: finding a better policy, and adding up.

    Args:
        value: That of the simulator's policy, from `initial`.
        is_convex: If so, there is no other local optimum to look for.
        relaxes: Whether the better policy may leave the control set for its `relaxed` one.

    Attributes:
        own: The simulator, without any control variate of the problem's.
        relaxed: The same in the relaxed control set.
        better: The simulator of the better policy. It is one of those two if none was found.
        gain: How much less that costs than the user's policy.
        cost: What it costs.
        size: What errors are a share of.
        small: A gap that is not worth narrowing, beside the value and the gain.
        negligible: A gain that is not worth a search.
    """

    def __init__(
        self,
        simulator: Simulator,
        value: Estimate,
        initial: InitialLaw,
        seed: int,
        *,
        is_convex: bool = False,
        relaxes: bool = True,
    ) -> None:
        self._value, self.initial, self.seed, self.is_convex = value, initial, seed, is_convex
        self.own = own = simulator.with_true_costs()
        self.relaxed, self.size = own.with_fractions(), error_scale(simulator, cost := sign(own.problem) * value.value)
        self.starts = [] if is_convex else scan_for_starts(self.relaxed, _STARTS, seed)
        self.better, self.found_by = _improved(self.relaxed, initial, self.starts, self.size, seed)
        if not relaxes:
            self.better = own.derived(policy=self.better.policy) if self.found_by else own
        self.gain = ZERO if self.better is own else self._gain()
        if not (relaxes or self.gain.value > 0):  # What was gained among fractions may be lost in rounding.
            self.better, self.found_by, self.gain = own, None, ZERO
        self.cost, self.negligible = cost - self.gain.value, _NEGLIGIBLE * self.size
        self.small = max(SMALL * self.size, _MINOR * self.gain.value)

    def _gain(self) -> SampleMean:
        cases, seed = [Case(each, self.initial) for each in (self.own, self.better)], derive_seed(self.seed, Stream.GAP)
        paths = paths_within(_NUMBERS_FOR_A_GAIN, self.own, 1 << 11, 1 << 16)
        (gain,) = replicate(cases, [{0: 1, 1: -1}], paths=paths, seed=seed).estimates
        return SampleMean(gain.value, gain.stderr, gain.doubt)

    def gap(self, rest: Remainder, *, is_local: bool = False) -> Gap:
        """The gain plus the rest. `is_local` says that the search behind the rest found a better local optimum."""
        value, size, reported = self._value, self.size, sign(self.own.problem)
        cost, total, scale = reported * value.value, self.gain.plus(rest.mean), max(size, abs(value.value))
        if not math.isfinite(total.value + total.stderr):
            raise NotMeasured(
                "The gap is not measured, since the cost has no floor for a controller who knows the noise."
            )
        if not rest.proven and rest.mean.value > USELESS * scale:
            has_stalled = rest.unresolved > scale
            cause = "stalled at a kink or a stiff penalty" if has_stalled else "went where the value is unknown"
            remedy = "Compare the policy with a longer training, or with starts=4."
            raise NotMeasured(
                f"The gap is not measured, since the search for better controls {cause}, and its estimate of "
                f"{total.value:.2g} says nothing. {HowToAnalyse.of(self.own.problem).advised(remedy)}"
            )

        def with_the_gain(remainder: SampleMean) -> SampleMean:
            return without_small_doubt(self.gain, self.small).plus(without_small_doubt(remainder, self.small))

        def best_cost(remainder: SampleMean) -> float:
            total = with_the_gain(remainder)
            margin = float(stdtrit(30, 0.975)) * math.hypot(total.stderr, value.stderr)
            return cost - max(total.value, 0.0) - margin - ROUNDING * scale

        worst_cost = cost + value.interval()[1] - value.value + ROUNDING * scale
        low, high = sorted(reported * end for end in (best_cost(rest.mean), worst_cost))
        amount = max(total.value, total.stderr) + ROUNDING * scale * rest.proven
        remedy = self._remedy(rest, amount, is_local) if amount > SMALL * size else ""
        reason = f"{rest.reason} {_LOCAL}" if remedy == MORE_STARTS and not rest.proven else rest.reason
        doubt = with_the_gain(rest.mean).doubt
        doubt = _STALLED if rest.unresolved > max(self.small, MUCH_LESS * amount) else doubt and f"The gap {doubt}."
        proof, bound = rest.wider_proof, None
        if proof and not without_small_doubt(proof, _MINOR * size).doubt:
            bound = reported * best_cost(proof)
        return Gap(amount, total.stderr, rest.proven, (low, high), reason, remedy, doubt, bound)

    def _remedy(self, rest: Remainder, amount: float, is_local: bool) -> str:
        if is_local or self.found_by == "another start":
            return MORE_STARTS
        if self.gain.value > 0.2 * amount:
            return MORE_ITERATIONS
        return UNREACHED if rest.is_attained and not self.own.problem.noise_dim else MAY_BE_LOOSE


def refuse_without_gradients(simulator: Simulator) -> None:
    """Both the training and the search follow the pathwise gradient, within the control set."""
    if obstacle := obstacle_to_gradients(simulator):
        raise NotMeasured(f"The gap is not measured, since {obstacle}.")
    allowed, u = first_set(simulator)
    if allowed.nearest(u) is None and not isinstance(simulator.policy, ScaledPolicy):
        raise NotMeasured(f"The gap is not measured, since the set {type(allowed).__name__} has no method nearest.")


def first_set(simulator: Simulator) -> tuple[ControlSet, Tensor]:
    """The admissible set at two starts, and controls on which to try its optional methods."""
    x = simulator.on_device(simulator.path_source().batch(2, (0, Stream.PILOT))).initial
    with unvalidated():
        allowed = simulator.problem.admissible(x.new_tensor(simulator.grid.start), x)
    return allowed, x.new_ones(2, allowed.dim)


class Start(NamedTuple):
    raw: Tensor
    """`(output,)` raw outputs, to be held through all steps."""
    is_basin: bool
    """Whether it is a local minimum along its ray, beyond a ridge."""


@torch.no_grad()
def scan_for_starts(simulator: Simulator, count: int, seed: int) -> list[Start]:
    """Starts for a multistart search, from the costs of constant controls along rays from the centre of their set.

    The cheapest basins that lie beyond a ridge come first, and then far points of the rays.
    """
    policy, generator = cast(Policy, simulator.policy), generator_for(seed, Stream.STARTS)
    unit = raw_unit(policy, torch.empty(0, dtype=simulator.dtype, device=simulator.device))
    directions = torch.ones(1, len(unit))
    if len(unit) > 1:
        drawn = torch.randn(_DIRECTIONS, len(unit), generator=generator)
        directions = torch.cat([directions, torch.eye(len(unit))[:_AXES], drawn])[:_DIRECTIONS]
    rays = like(torch.stack([directions, -directions], dim=1).flatten(0, 1)[:, None] * _SIZES[:, None], unit) * unit
    costs = _costs(
        simulator, rays, simulator.on_device(simulator.path_source().batch(_SCANNED_PATHS, (seed, Stream.STARTS)))
    )
    beside, margin = pad(costs, (1, 1), value=torch.inf), 1e-4 * costs.abs().nan_to_num(0.0, 0.0)
    ridges = torch.where(costs > costs.cummin(1).values + margin, costs, -torch.inf).cummax(1).values
    is_basin = (costs < beside[:, :-2]) & (costs <= beside[:, 2:]) & (costs < ridges - margin)
    basins = sorted(map(tuple, is_basin.nonzero().tolist()), key=lambda place: costs[place].item())
    far = [(ray, (_FAR + _FURTHER * turn) % len(_SIZES)) for turn in range(count) for ray in range(len(rays))]
    far.sort(key=lambda place: costs[place].isinf().item())
    return [Start(rays[place], place in basins) for place in [*basins, *far][:count]]


@torch.no_grad()
def move_to(simulator: Simulator, start: Start, seed: int) -> None:
    """Make the simulator's network give the start's outputs, in units that suit the paths which those lead to."""
    policy = cast(ScaledPolicy, simulator.policy)
    policy.output_layer.zero_()[..., -1] = start.raw / policy.output_unit
    Scaler(simulator, policy, simulator.path_source().batch(_PILOT_PATHS, (seed, Stream.PILOT))).refresh()


def _costs(simulator: Simulator, rays: Tensor, batch: Batch) -> Tensor:
    """`(rays, sizes)` mean costs. They are infinite where the problem fails."""
    raw, policy = rays.flatten(0, 1).repeat_interleave(_SCANNED_PATHS, dim=0), cast(Policy, simulator.policy)
    rows = batch.rows(torch.arange(len(raw)) % _SCANNED_PATHS)
    try:
        costs = simulator.eager_paths(rows, lambda t, x: control_for(policy, t, x, raw)).costs
    except Exception:  # A sound problem may refuse the states that the largest controls lead to.
        nearer = rays[:, : rays.shape[1] // 2]
        found = _costs(simulator, nearer, batch) if nearer.numel() else torch.empty(len(rays), 0, dtype=torch.float64)
        return pad(found, (0, rays.shape[1] - found.shape[1]), value=torch.inf)
    return precise(costs).view(*rays.shape[:2], -1).mean(2).nan_to_num(torch.inf, torch.inf, torch.inf)


def _improved(
    own: Simulator, initial: InitialLaw, starts: Sequence[Start], size: float, seed: int
) -> tuple[Simulator, Literal["training", "another start"] | None]:
    """Briefly train a copy of the policy, and copies from other basins. Carry on with one that gains, if any."""
    policy = cast(Policy, own.policy)
    if not (policy.learns and any(each.requires_grad for each in policy.parameters())):
        return own, None
    trainee = _Trainee(own, initial, seed)
    basins = [start for start in starts if start.is_basin and isinstance(policy, ScaledPolicy)][:_MOST_BASINS]
    best, costs = None, trainee.costs()
    for start in (None, *basins):
        trainee.policy.load_state_dict(policy.state_dict())
        if start is not None:
            move_to(trainee.simulator, start, seed)
        trainee.train(trainee.iterations // _TRIAL_SHARE, _TRIAL_RATE if start is None else _RATE)
        gain, stderr = mean_and_stderr(costs - (found := trainee.costs()))
        if gain > max(2 * stderr, _WORTHWHILE * size):
            best, costs = (start, copy.deepcopy(trainee.policy.state_dict())), found
    if best is None:
        return own, None
    trainee.policy.load_state_dict(best[1])
    trainee.train(trainee.iterations, _RATE)
    if not trainee.costs().mean() < costs.mean():
        trainee.policy.load_state_dict(best[1])
    return trainee.simulator, "training" if best[0] is None else "another start"


@torch.inference_mode(False)
@torch.enable_grad()
def gain_from_training(simulator: Simulator, seed: int) -> tuple[float, SampleMean]:
    """The policy's rough cost, and what a copy gains on it by a very brief training."""
    trainee = _Trainee(simulator.with_fractions(), simulator.problem.initial, seed)
    before = trainee.costs()
    if trainee.policy.learns and any(each.requires_grad for each in trainee.policy.parameters()):
        trainee.train(trainee.iterations // _TRIAL_SHARE, _TRIAL_RATE)
    gain, stderr = mean_and_stderr(before - trainee.costs())
    return before.mean().item(), SampleMean(gain.item(), stderr.item())


class _Trainee:
    """A copy of a policy, and a budget for training it."""

    def __init__(self, own: Simulator, initial: InitialLaw, seed: int) -> None:
        copied = own.derived(policy=copy.deepcopy(own.policy, {id(own.problem): own.problem}))
        self.simulator, self.policy, self._seed = copied, cast(Policy, copied.policy), seed
        self._source, self._done = copied.path_source(initial=initial), 0
        steps = own.grid.steps * (1 + own.scheme.anticipates)
        products = steps * (sum(each.numel() for each in self.policy.parameters()) + 500)
        usual = own.effort.iterations(_ITERATIONS)
        paths = int(min(max(_PRODUCTS / usual / products, _FEWEST_PATHS), _MOST_PATHS))
        self._paths = 1 << paths.bit_length() - 1
        affordable = _PRODUCTS / self._paths / products if copied.backend.is_compiled else _EAGER_STEPS / steps
        self.iterations = int(min(affordable, usual / (1 + (own.problem.state_dim >= _MANY_STATES))))

    def train(self, iterations: int, rate: float) -> None:
        from plfeedback.learning.soap import descend  # Slow to import.

        key = (self._seed, Stream.IMPROVEMENT, 0)
        if scaler := scaler_of(self.simulator, self._source.batch(self._paths, key)):
            scaler.refresh()

        def loss(iteration: int) -> Tensor:
            advance()
            return self.simulator.loss(self._source.batch(self._paths, key, self._done + iteration))

        trained = [each for each in self.policy.parameters() if each.requires_grad]
        with self.simulator.threads(), progress("training a copy", iterations) as advance:
            descend(trained, loss, iterations, rate, compiled=self.simulator.backend.is_compiled)
        self._done += iterations

    def costs(self) -> Tensor:
        """The objective on each of a few fixed batches."""
        key = (self._seed, Stream.IMPROVEMENT, 1)
        batches = (self._source.batch(2 * self._paths, key, index) for index in range(_JUDGING_BATCHES))
        costs = [self.simulator.problem.objective(precise(self.simulator.paths(batch).costs)) for batch in batches]
        return torch.stack(costs)

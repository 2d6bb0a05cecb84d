"""The gap of any diffusion or discrete problem: what a better policy gains, plus what foresight gains over that."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.optimality.distant import Start, distant_starts
from plfeedback.analysis.optimality.gap import Gap
from plfeedback.analysis.optimality.inner import Inner
from plfeedback.analysis.optimality.reference import reference_for
from plfeedback.analysis.optimality.relaxation import Relaxation
from plfeedback.analysis.refinement import size_of
from plfeedback.analysis.replicates import Case, paths_within, replicate
from plfeedback.checks.convexity import convexity_flaw
from plfeedback.checks.gradient_choice import known_failure
from plfeedback.checks.jumps import known_jumps
from plfeedback.core.controls import ControlSet, unvalidated
from plfeedback.core.initial import InitialLaw
from plfeedback.core.numbers import mean_and_stderr
from plfeedback.core.objectives import Entropic
from plfeedback.core.precision import precise
from plfeedback.errors import NotMeasured, add_note
from plfeedback.findings import Finding
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.modes import is_rounded
from plfeedback.simulation.noise import Batch, Stream, derive_seed
from plfeedback.simulation.simulator import Simulator
from plfeedback.values.fitting import fitted
from plfeedback.values.lookahead import Lookahead
from plfeedback.values.network import ValueNetwork

_STEPS, _FEWEST_PATHS, _MOST_PATHS = 1 << 13, 64, 256
"""A budget for the steps of all the paths that are solved at once, and limits on those paths."""
_NUMBERS_FOR_A_GAIN, DISTANT_STARTS = 1 << 22, 3
_SMALL, _LOOSE, _LARGE = 0.001, 0.01, 0.02
"""Shares of the value: a gap that is not worth narrowing, a proof that is, and a gap that is noted."""
_MUCH_LESS, _BESIDE = 0.5, 0.1

MORE_ITERATIONS = "A copy that trained for longer did better. Raise iterations, or set a tolerance."
MORE_STARTS = "Controls far from these do better, so the policy is in a local optimum. Train with starts=4, or more."
_UNKNOWN = (
    "A little more training gained nothing, so the bound may be loose. To find out, try more iterations, a wider "
    "policy or starts=4."
)
_UNDECLARED = "A proof needs a problem that is pathwise_convex."
_REFUTED = "It is not proven, since a test refuted the problem's pathwise_convex."
_LOCAL = "The policy is in a local optimum, so the true gap may be larger."
_ROUNDING = "Part of that is what fractions would gain over whole numbers, and no policy can have that part."


class Mean(NamedTuple):
    value: float
    stderr: float

    def __add__(self, other: "Mean") -> "Mean":  # type: ignore[override]
        return Mean(self.value + other.value, math.hypot(self.stderr, other.stderr))


_NOTHING = Mean(0.0, 0.0)


def refuse_without_gradients(simulator: Simulator) -> None:
    if failure := known_failure(simulator):
        raise NotMeasured(f"The gap is not measured, since {failure}.")
    allowed, u = _first_set(simulator)
    if allowed.nearest(u) is None and not isinstance(simulator.policy, ScaledPolicy):
        raise NotMeasured(f"The gap is not measured, since the set {type(allowed).__name__} has no method nearest.")
    if jumps := known_jumps(simulator):
        raise NotMeasured(f"The gap is not measured, since {jumps[0]}.")


@contextmanager
def failures_as_reasons() -> Iterator[None]:
    """The search goes to states that the policy never visits. If a problem refuses those, the run must survive."""
    try:
        yield
    except NotMeasured:
        raise
    except Exception as error:
        summary = (str(error).strip() or "no message").splitlines()[0]
        raise NotMeasured(
            f"The gap is not measured, since the search for better controls raised {type(error).__name__}: {summary}"
        ) from error


def is_smooth(simulator: Simulator) -> bool:
    """Whether the pathwise gradients of its costs can be trusted."""
    return not (is_rounded(simulator.problem) or known_failure(simulator) or known_jumps(simulator))


def measured(
    simulator: Simulator,
    network: ValueNetwork,
    value: Callable[[], Estimate],
    initial: InitialLaw,
    paths: int | None,
    seed: int,
) -> Gap:
    """Whole numbers are held against the best fractions, which can do no worse."""
    estimate, own = value(), simulator.with_true_costs()
    cost, fractional = sign(own.problem) * estimate.value, own.with_fractions()
    size, is_convex = size_of(simulator, cost), bool(own.problem.pathwise_convex)
    if is_convex and (flaw := convexity_flaw(own)):
        add_note(simulator.notes, flaw)
        is_convex = False
    starts = [] if is_convex else distant_starts(fractional, DISTANT_STARTS, seed)
    better, found_by = reference_for(fractional, initial, starts, size, seed)
    gain = _NOTHING if better is own else gain_over(own, better, initial, seed)
    if better is not own and better.problem.noise_dim:
        network = fitted(better, seed, start=network)
    foresight = _Foresight(Lookahead(better, network), initial, cost - gain.value, paths, seed)
    relaxed, proven, reason = foresight.gain(is_convex, starts, size, gain.value)
    is_local = found_by == "distant start" or foresight.from_afar.value > _MUCH_LESS * (gain + relaxed).value > 0
    gap = concluded(own, estimate, size, gain, relaxed, proven=proven, reason=reason, is_local=is_local)
    if fractional is own:
        return gap
    remedy = _ROUNDING if gap.remedy == _UNKNOWN or (gap.remedy == MORE_ITERATIONS and not found_by) else gap.remedy
    return replace(gap, reason=f"{reason} It includes what fractions would gain over whole numbers.", remedy=remedy)


def concluded(
    own: Simulator, value: Estimate, size: float, gain: Mean, rest: Mean, *, proven: bool, reason: str, is_local: bool
) -> Gap:
    """From what a better policy gains over this one, and how far that one may be from the best."""
    if not math.isfinite(sum(total := gain + rest)):
        raise NotMeasured("The gap is not measured, since the cost has no floor for a controller who knows the noise.")
    cost, amount = sign(own.problem) * value.value, max(total.value, 0.0)
    margin = float(stdtrit(30, 0.975)) * math.hypot(total.stderr, value.stderr)
    ends = sorted(sign(own.problem) * end for end in (cost - amount - margin, cost + value.interval()[1] - value.value))
    remedy = MORE_STARTS if is_local else MORE_ITERATIONS if gain.value > 0.2 * amount else _UNKNOWN
    remedy *= amount > _SMALL * size
    reason = f"{reason} {_LOCAL}" if remedy == MORE_STARTS and not proven else reason
    return Gap(amount, total.stderr, proven, (ends[0], ends[1]), reason, remedy)


@torch.no_grad()
def residuals(
    simulator: Simulator, network: ValueNetwork, batch: Batch, draws: int, generator: torch.Generator, threshold: float
) -> Tensor:
    found = Relaxation(Lookahead(simulator, network), batch, threshold)
    start = simulator.problem.objective.penalty(network.at(0, found.batch.initial) - threshold)
    return precise(found.own.outcomes) - precise(start) - precise(found.surprises(draws, generator, found.own))


def large_gap_note(simulator: Simulator, gap: Gap) -> Finding | None:
    value = max(gap.optimum_between, key=lambda end: sign(simulator.problem) * end)
    if not gap.remedy or gap.value - gap.stderr <= _LARGE * size_of(simulator, sign(simulator.problem) * value):
        return None
    return Finding(
        "large_gap",
        f"The gap is large: from the problem's own start, the policy may be about {gap.value:.3g} from optimal. "
        f"{gap.remedy}",
    )


class _Foresight:
    """What a controller gains over a policy if it knows a path's noise, and pays the penalty."""

    def __init__(self, look: Lookahead, initial: InitialLaw, cost: float, paths: int | None, seed: int) -> None:
        simulator = look.simulator
        sampler, usual = simulator.sampler(sobol=False, initial=initial), _STEPS // simulator.grid.steps
        usual = min(max(usual // (1 + simulator.problem.state_dim // 32), _FEWEST_PATHS), _MOST_PATHS)
        paths = (paths or usual) if sampler.is_random else 1
        sizes = [len(part) for part in torch.arange(paths).tensor_split(math.ceil(paths / usual))]
        self._look, self._cost, self._key, self.from_afar = look, cost, (seed, Stream.GAP), _NOTHING
        self._batches = [(sampler, size) for size in sizes]
        self._first = self._inner(0)

    def gain(self, is_convex: bool, starts: Sequence[Start], size: float, found: float) -> tuple[Mean, bool, str]:
        """Also whether it is proven, and why. The first batch chooses the method.

        Args:
            found: The rest of the gap. Beside a large one, a loose estimate is not worth narrowing.
        """
        (allowed, u), small = _first_set(self._look.simulator), max(_SMALL * size, _BESIDE * found)
        if not is_convex:
            reason = _REFUTED if self._look.simulator.problem.pathwise_convex else _UNDECLARED
            return self._estimate(starts, small), False, reason
        if allowed.extreme(u) is None or allowed.nearest(u) is None:
            return self._estimate((), small), False, "A proof needs bounds on all the controls."
        proof = self._over_all(Inner.proven)
        if proof.value > max(_LOOSE * size, found):
            estimate, provable = self._estimate((), small), found + proof.value
            if found + estimate.value < _MUCH_LESS * provable:
                loose = f"The gap that can be proven is far wider: {provable:.3g}."
                return estimate, False, loose if math.isfinite(provable) else "No finite gap could be proven."
        return proof, True, "The problem is convex, and its controls are bounded."

    def _estimate(self, starts: Sequence[Start], small: float) -> Mean:
        nearby = self._mean([self._first.nearby])
        may_be_loose = nearby.value > small and self._look.normals
        if may_be_loose and self._mean([self._first.step_by_step]).value < _MUCH_LESS * nearby.value:
            # The linear penalty is too weak here, and distant starts would only exploit it further.
            return self._over_all(lambda inner: inner.step_by_step)
        if starts:
            self.from_afar = self._mean([self._first.from_afar(starts)])
        return self._over_all(lambda inner: inner.nearby) + self.from_afar

    def _inner(self, index: int) -> Inner:
        sampler, paths = self._batches[index]
        return Inner(Relaxation(self._look, sampler.batch(paths, self._key, index), self._cost), (*self._key, 1, index))

    def _over_all(self, method: Callable[[Inner], Tensor]) -> Mean:
        return self._mean([method(self._inner(index) if index else self._first) for index in range(len(self._batches))])

    def _mean(self, parts: list[Tensor]) -> Mean:
        mean, stderr = (each.item() for each in mean_and_stderr(precise(torch.cat(parts))))
        if isinstance(objective := self._look.simulator.problem.objective, Entropic):
            left = 1 - objective.aversion * mean  # The policy's own mean exponential is 1, by the choice of threshold.
            return Mean(-math.log(left) / objective.aversion, stderr / left) if left > 0 else Mean(math.inf, math.inf)
        return Mean(mean, stderr)


def gain_over(own: Simulator, better: Simulator, initial: InitialLaw, seed: int) -> Mean:
    paths = paths_within(_NUMBERS_FOR_A_GAIN, own, 1 << 11, 1 << 16)
    costs = replicate([Case(own, initial), Case(better, initial)], paths=paths, seed=derive_seed(seed, Stream.GAP))
    return Mean((gain := costs.estimate({0: 1, 1: -1})).value, gain.stderr)


def _first_set(simulator: Simulator) -> tuple[ControlSet, Tensor]:
    x = simulator.on_device(simulator.sampler().batch(2, (0, Stream.PILOT))).initial
    with unvalidated():
        allowed = simulator.problem.admissible(x.new_tensor(simulator.grid.start), x)
    return allowed, x.new_ones(2, allowed.dim)

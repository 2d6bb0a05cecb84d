"""The gap under side constraints, by Lagrangian duality.

At any prices, a policy that meets the limits pays no more in the Lagrangian than its own cost. So the constrained
optimum is at least the Lagrangian's, which is a plain problem with a gap of its own. What is left is the worth of the
slack that the policy does not use. Training's multipliers make both small, and poor ones only widen the range.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import torch
from scipy.special import stdtrit
from torch import Tensor, nn

from plfeedback.analysis.constraints import ConstraintResult
from plfeedback.analysis.estimate import Case, Estimate, replicate
from plfeedback.analysis.evaluation import error_scale, sign
from plfeedback.analysis.gap import MORE_ITERATIONS, MORE_STARTS, SMALL, Bound, Gap
from plfeedback.analysis.optimality.reference import ZERO, Reference
from plfeedback.analysis.optimality.relaxation import REFUTED
from plfeedback.base.errors import NotMeasured, add_note
from plfeedback.base.findings import Finding
from plfeedback.base.means import SampleMean, mean_and_stderr
from plfeedback.checks.convexity import convexity_flaw
from plfeedback.learning.constraints.criterion import Constrained
from plfeedback.learning.constraints.lagrangian import Barrier, Price, Unflagged, priced
from plfeedback.learning.constraints.multipliers import MULTIPLIERS, OnAlways, OnChance, barrier
from plfeedback.learning.formulation import HowToLearn
from plfeedback.learning.values.bellman import Bellman
from plfeedback.model.constraints import Always, dates_of
from plfeedback.model.initial import InitialLaw
from plfeedback.model.policy import Policy
from plfeedback.simulation.constrained import HowToConstrain, channel, limits_of, outcomes_of
from plfeedback.simulation.paths import Batch, Stream, derive_seed, wave
from plfeedback.simulation.simulator import Simulator, paths_within

_NARROW, _WIDE = 0.02, 0.08
"""Of a smoothed failure, as shares of its margin's spread: to train on, and for the few paths of a bound."""
_QUANTILE = float(stdtrit(30, 0.975))
_SHARES = (1.0, 0.5, 0.25, 0.125)
"""Of the way to the best policy. See `Duality._slacks`."""
_NUMBERS, _FEWEST_PATHS, _MOST_PATHS = 1 << 20, 1 << 10, 1 << 14
_PRICED = "The gap is that of the Lagrangian at training's prices, plus the worth of unused slack."
_SMOOTHED = "A Chance is not convex, and the search smooths it, so this is an estimate."
_UNUSED = "Much of it is slack that the policy leaves in its limits. Raise iterations."
_FAR_OFF = (
    "At these prices, controls far from these do better. If they break a limit, the bound is loose. To find out, raise "
    "iterations, or train with starts=4."
)


def duality_of(results: Mapping[str, ConstraintResult], criterion: dict[str, Any]) -> "Duality | None":
    """`None` if there are no constraints. A policy that breaks one has no gap, by any method."""
    for name, each in results.items():
        if not each.met:
            raise NotMeasured(
                f"The gap is not measured, since the policy does not meet the constraint {name!r}. Its value may "
                "then be better than the optimum, and there may be no optimum."
            )
    return Duality(results, criterion) if results else None


def marks_of_limits(simulator: Simulator) -> list[float]:
    """Numbers that change if a side constraint does, since a stored gap is then of another problem."""
    if not (limits := limits_of(problem := simulator.problem)):
        return []
    noise = wave(simulator.grid.steps, 4, simulator.transition.normals)
    found = outcomes_of(simulator)(Batch(problem.initial.transform(wave(4, problem.initial.noise_dim)), noise))
    sizes = {name: found[channel(name)].clamp(-1e15, 1e15) for name in limits}
    return [n for name, each in limits.items() for n in (each.bound, each.sign, sizes[name].abs().sum().item())]


class Duality:
    """Turns a problem's `Bound` into one on its constrained optimum.

    Args:
        results: Of the policy, from the start that the gap is for.
        criterion: The state of training's, which holds the multipliers.
    """

    def __init__(self, results: Mapping[str, ConstraintResult], criterion: dict[str, Any]) -> None:
        (trained := Constrained()).load_state_dict(criterion)
        self._results, self._multipliers = results, trained.multipliers

    def gap(
        self, bound: Bound, simulator: Simulator, value: Estimate, initial: InitialLaw, paths: int | None, seed: int
    ) -> Gap:
        own, reported = simulator.with_true_costs(), sign(simulator.problem)
        margins, cost = self._margins(own, initial, seed), reported * value.value
        # A gap is a difference, so the value only sets its scale. Without its error, the range shows the gap's own.
        found = self._of_the_lagrangian(bound, own, replace(value, stderr=0.0), initial, paths, seed)
        most = cost - min(reported * end for end in found.optimum_between)
        slacks, overrun = self._slacks(own, margins)
        share, slack = min(slacks.items(), key=lambda each: most / each[0] + each[1].value + _QUANTILE * each[1].stderr)
        # The levels and the value come from the same paths, so their errors may add up.
        error = value.interval()[1] - value.value + _QUANTILE * slack.stderr

        def best_cost(amount: float, own_error: float) -> float:
            return cost - max(amount / share + slack.value, 0.0) - math.hypot(own_error / share, error)

        best = best_cost(found.value, max(most - found.value, 0.0))
        worst = max(reported * end for end in found.optimum_between) + value.interval()[1] - value.value + overrun
        low, high = sorted(reported * end for end in (best, worst))
        stderr = math.hypot(found.stderr / share, slack.stderr)
        amount = max(found.value / share + slack.value, stderr)
        remedy = _UNUSED if slack.value > amount / 2 else _FAR_OFF if found.remedy == MORE_STARTS else found.remedy
        proof = None if found.proven_bound is None else cost - reported * found.proven_bound
        return Gap(
            amount,
            stderr,
            found.proven,
            (low, high),
            f"{_PRICED} {found.reason}",
            remedy if amount > SMALL * error_scale(simulator, cost) else "",
            found.doubt,
            None if proof is None else reported * best_cost(proof, 0.0),
        )

    def _margins(self, simulator: Simulator, initial: InitialLaw, seed: int) -> dict[str, Tensor]:
        """Of each `Always`, on fresh paths. It also checks that the multipliers are those of these constraints."""
        source, limits = simulator.path_source(sobol=False, initial=initial), limits_of(simulator.problem)
        paths = paths_within(_NUMBERS, simulator, _FEWEST_PATHS, _MOST_PATHS) if source.is_random else 2
        found = outcomes_of(simulator)(source.batch(paths, (seed, Stream.GAP, 3)))
        for name, limit in limits.items():
            multiplier, shape = self._multipliers.get(name), found[channel(name)].shape
            if (
                not isinstance(multiplier, MULTIPLIERS[limit.kind])
                or (isinstance(multiplier, OnAlways) and multiplier.size.shape != shape[1:])
                or (isinstance(multiplier, OnChance) and multiplier.spreads.shape != shape[2:])
            ):
                raise NotMeasured(
                    f"The gap is not measured, since training has put no price on the constraint {name!r} as it now "
                    "stands. Solve the problem again."
                )
        return {name: found[channel(name)] for name, limit in limits.items() if limit.kind is Always}

    def _of_the_lagrangian(
        self, bound: Bound, own: Simulator, value: Estimate, initial: InitialLaw, paths: int | None, seed: int
    ) -> Gap:
        """Its gap, as a range around the problem's own value."""
        lagrangian = self._lagrangian(own, _WIDE)
        flags = lagrangian.problem.state_dim - own.problem.state_dim
        start, gain, remedy, unproven = Unflagged(initial, flags) if flags else initial, ZERO, "", ""
        if any(isinstance(self._multipliers[name], OnChance) for name in self._results):
            better, gain, remedy = self._improved(own, value, start, seed)
            lagrangian, unproven = lagrangian if better is own else self._lagrangian(better, _WIDE), _SMOOTHED
        elif lagrangian.problem.pathwise_convex and (flaw := convexity_flaw(lagrangian)):
            message = flaw.replace("its cost is", "its cost with the side constraints at their prices is")
            add_note(own.notes, Finding("not_convex", message))
            unproven = REFUTED
        if unproven:
            vars(lagrangian.problem)["pathwise_convex"] = False
        found = bound.gap(Bellman(lagrangian, bound.learn_value(lagrangian, seed)), value, start, paths, seed)
        if not unproven:
            return found
        reported = sign(own.problem)
        best, worst = sorted(reported * end for end in found.optimum_between)
        low, high = sorted(reported * end for end in (best - gain.value - _QUANTILE * gain.stderr, worst))
        total, remedy = gain.plus(SampleMean(found.value, found.stderr)), remedy * (gain.value > found.value)
        return Gap(total.value, total.stderr, False, (low, high), unproven, remedy or found.remedy, found.doubt)

    def _improved(
        self, own: Simulator, value: Estimate, start: InitialLaw, seed: int
    ) -> tuple[Simulator, SampleMean, str]:
        """A policy that pays less in the Lagrangian, if training finds one; what it gains; and the remedy.

        Smoothing a `Chance` charges a good policy more than a poor one, since a good one keeps many paths just inside
        the limit. So a smoothed gap is only right between good policies, and this gain counts failures exactly.
        """
        reference = Reference(self._lagrangian(own, _NARROW), value, start, seed, relaxes=False)
        if not reference.found_by:
            return own, ZERO, ""
        policy = copy.deepcopy(cast(Policy, own.policy), {id(own.problem): own.problem})
        policy.load_state_dict(cast(Any, reference.better.policy).inner.state_dict())
        better = own.derived(policy=policy)
        cases = [Case(self._lagrangian(each, 0.0), start) for each in (own, better)]
        (gain,) = replicate(cases, [{0: 1, 1: -1}], paths=None, seed=derive_seed(seed, Stream.GAP)).estimates
        remedy = MORE_ITERATIONS if reference.found_by == "training" else MORE_STARTS
        return (better, SampleMean(gain.value, gain.stderr), remedy) if gain.value > 0 else (own, ZERO, "")

    def _lagrangian(self, simulator: Simulator, width: float) -> Simulator:
        """A `width` of 0 counts each failure of a `Chance` exactly."""
        charges: dict[str, nn.Module] = {}
        widths = {}
        for name, limit in limits_of(simulator.problem).items():
            multiplier = self._multipliers[name]
            if isinstance(multiplier, OnAlways):
                charges[name] = self._barrier(simulator, name)
            elif isinstance(multiplier, OnChance):
                charges[name] = Price(multiplier.price / (_lifetime(simulator) or 1.0))
                widths[name] = width * multiplier.spreads
            else:
                charges[name] = Price(limit.sign * multiplier.price)
        lagrangian = priced(simulator, charges, widths if width else None)
        lagrangian.notes = [*simulator.notes]  # What is noted of the Lagrangian is not true of the problem.
        return lagrangian

    def _barrier(self, simulator: Simulator, name: str) -> Barrier:
        multiplier = cast(OnAlways, self._multipliers[name])
        charge = Barrier(simulator.grid, _dates(simulator, name), len(multiplier.unit))
        charge.follow(multiplier, _lifetime(simulator))
        return charge

    def _slacks(self, simulator: Simulator, margins: Mapping[str, Tensor]) -> tuple[dict[float, SampleMean], float]:
        """The worth of the unused slack for each of `_SHARES`, and the most that the policy may gain by overrunning.

        The barrier of `Always` is curved. Charged in full, it would count every margin that is far from zero as worth
        something. But in a convex problem, a share of the way to the best policy gains that share of the gap, and
        shrinks no margin by more than that share. So the gap is at most the Lagrangian's own, plus what the barrier
        then rises by, all over the share.
        """
        linear, error, overrun = 0.0, 0.0, 0.0
        for name, limit in limits_of(simulator.problem).items():
            if limit.kind is not Always:
                level, price = self._results[name].level, self._multipliers[name].price
                linear, error = linear + price * limit.sign * (limit.bound - level.value), error + price * level.stderr
                overrun += price * max(0.0, *(limit.sign * (end - limit.bound) for end in level.interval()))
        rises = torch.zeros(len(_SHARES), max(map(len, margins.values()), default=2), dtype=torch.float64)
        for name, own in margins.items():
            size, unit, tail = self._barrier(simulator, name).terms[_dates(simulator, name)].to(own).unbind(1)
            if lifetime := _lifetime(simulator):
                size = size * lifetime * cast(Tensor, HowToConstrain.of(simulator.problem).shares())[:, None]
            for row, share in zip(rises, _SHARES, strict=True):
                rise = barrier((1 - share) * own, unit, tail) - barrier(own, unit, tail)
                row += (size * rise).sum((1, 2)) / share
        means, errors = (each.tolist() for each in mean_and_stderr(rises, 1))
        return {s: SampleMean(linear + m, error + e) for s, m, e in zip(_SHARES, means, errors, strict=True)}, overrun


def _dates(simulator: Simulator, name: str) -> list[int]:
    return dates_of(cast(Always, HowToConstrain.of(simulator.problem).constraints()[name]), simulator.grid)


def _lifetime(simulator: Simulator) -> float | None:
    """With no end date all steps are alike, and so many of them share the price of a margin. Otherwise `None`."""
    if HowToConstrain.of(simulator.problem).shares() is None:
        return None
    return HowToLearn.of(simulator.problem).horizon(simulator.grid).lifetime

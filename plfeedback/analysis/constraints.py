"""How a fixed policy stands against its problem's side constraints, on paths that training never saw."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Case, Estimate, SharedPaths, across_grids, costs_or_nan, noted
from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.base.errors import add_note
from plfeedback.base.findings import Finding
from plfeedback.base.means import ROUNDING
from plfeedback.base.tables import Rounded
from plfeedback.base.threads import from_every_rank
from plfeedback.base.validators import MAX_PATHS, within
from plfeedback.checks.diagnosis import finite_costs
from plfeedback.model.constraints import UNLIMITED, Always, Expectation
from plfeedback.model.initial import InitialLaw
from plfeedback.simulation.constrained import Limit, channel, limits_of, outcomes_of, total_of
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.simulator import Simulator

_FEWEST_PATHS = 1 << 12
_STANDARD_ERRORS, _SHARE_MISSED, _MEAN_MISSED = 3.0, 0.003, 0.015
"""A finer grid must change a level by so many standard errors for a note. A miss matters from this size in a share, or
from this share of a mean."""
_GRAZING = 1e-3
"""Between dates, a margin of `Always` may fall below zero by this share of its largest."""


@dataclass(frozen=True)
class ConstraintResult:
    """How a policy stands against one constraint.

    Attributes:
        level: From fresh paths: the mean of an `Expectation`, or the share of paths that keep a `Chance` or `Always`.
        limit: What the level had to reach. It is 1 for `Always`.
        met: Whether the level's 95% interval reaches the limit, and the level itself misses it by no more than 0.003
            for a `Chance`, or 1.5% for an `Expectation`. For `Always`, whether no fresh path broke it.
        price: What the value would gain for a unit of slack in the limit or, for `Always`, in every margin. It
            is training's multiplier, with no error bar, and says nothing if the limit is not met.
        worst_margin: For `Always`, the least margin of any fresh path. A negative one says how far it was broken.
        risk: For `Always`, the highest share of paths that may break it, at 95% confidence.

    Example:
        >>> from plfeedback import ConstraintResult, Estimate
        >>> print(ConstraintResult(Estimate(0.9502, 0.0002, 4096, 8, 32), limit=0.95, met=True, price=3.88))
        0.95020 (95% interval 0.94979 to 0.95061) against a limit of 0.95: met, at a price of 3.88
    """

    level: Estimate
    limit: float
    met: bool
    price: float
    worst_margin: float | None = None
    risk: float | None = None

    def __str__(self) -> str:
        price = "" if math.isnan(self.price) else f", at a price of {Rounded(self.price, '.3g')}"
        return f"{self.found}: " + (f"met{price}" if self.met else "NOT MET")

    @property
    def found(self) -> str:
        """What the fresh paths showed, in words."""
        paths, margin = self.level.paths, self.worst_margin
        if margin is None:
            return f"{self.level} against a limit of {self.limit:.7g}"
        if not self.risk or paths == 1:
            return f"kept, with a least margin of {margin:.3g}" if self.met else f"broken by up to {-margin:.3g}"
        if self.met:
            unseen = f"a chance of up to {self.risk:.2g} of breaking it cannot be ruled out"
            return f"kept on all {paths:,} paths, with a least margin of {margin:.3g}, though {unseen}"
        return f"broken on {100 * (1 - self.level.value):.2g}% of {paths:,} paths, by up to {-margin:.3g}"

    def as_json(self) -> dict[str, Any]:
        """As the commands print it."""
        own = {name: value for name, value in vars(self).items() if value is not None}
        own |= {"price": None} if math.isnan(self.price) else {}
        return {"level": self.level.value, "stderr": self.level.stderr} | {k: v for k, v in own.items() if k != "level"}


def stored_results(results: Mapping[str, ConstraintResult]) -> dict[str, Any]:
    return {name: asdict(each) for name, each in results.items()}


def restored_results(stored: Mapping[str, Any]) -> dict[str, ConstraintResult]:
    return {name: ConstraintResult(**each | {"level": Estimate(**each["level"])}) for name, each in stored.items()}


def constraint_results(
    simulator: Simulator, initial: InitialLaw, prices: Mapping[str, float] | None, *, paths: int | None, seed: int
) -> dict[str, ConstraintResult]:
    """`prices` is `None` for a policy that was not trained under these limits."""
    if not (limits := limits_of(simulator.problem)):
        return {}
    tallied, effort = outcomes_of(simulator).simulator, simulator.effort
    tallied.notes = simulator.notes
    tallied.verify(initial, steps=1)
    shared = _Levels(simulator, initial, seed)
    numbers = (effort.numbers_fast if tallied.backend.is_compiled else effort.numbers_eager) // 4
    asked = None if paths is None else within("paths", paths, MAX_PATHS, minimum=2)
    paths = shared.source.reported_size(asked, shared.source.paths_within(numbers, _FEWEST_PATHS, effort.most_paths))
    contrasts, results = [{n: 1} for n in range(len(limits))], {}
    levels = shared.replicates(contrasts, paths).estimates
    tolerances = {name: _tolerated(limits[name], level) for name, level in zip(limits, levels, strict=True)}
    cases = [Case(simulator, initial, measure=partial(levels_of, name)) for name in limits]
    levels = HowToAnalyse.of(simulator.problem).with_bias(levels, cases, contrasts, seed)
    for (name, limit), level in zip(limits.items(), levels, strict=True):
        if limit.kind is Expectation:
            if level.stderr <= 2 * ROUNDING * abs(level.value):  # The tail of rounding errors says nothing.
                level = replace(level, doubt="")
            level = noted(simulator, f"The level of the constraint {name!r}", level)
        elif shared.source.is_random:
            level = _as_a_share(level, limit)
        price = math.nan if prices is None else prices.get(name, 0.0)
        met = _reaches(level, limit) and limit.sign * (level.value - limit.bound) <= tolerances[name]
        results[name] = ConstraintResult(level, limit.bound, met, price)
        if limit.kind is Always:
            worst = min(from_every_rank(min(shared.worst[name], default=math.inf)))
            risk = _risk(level) if shared.source.is_random else 1 - level.value
            results[name] = replace(results[name], met=worst >= 0, worst_margin=worst, risk=risk)
    return results


def outcome_of(name: str, simulator: Simulator, batch: Batch) -> Tensor:
    return outcomes_of(simulator).finite(batch)[channel(name)]


def levels_of(name: str, simulator: Simulator, batch: Batch) -> Tensor:
    """With a constraint's name, the `Measure` whose mean is its level."""
    return limits_of(simulator.problem)[name].levels(outcome_of(name, simulator, batch))


def _as_a_share(level: Estimate, limit: Limit) -> Estimate:
    """A share is bounded, and so has no tail to doubt. But if no path fails, 3 in that many still may."""
    if limit.shares is not None:
        return replace(level, doubt="")
    binomial = math.sqrt(max(level.value * (1 - level.value), 0.0) / level.paths)
    return replace(level, stderr=max(min(level.stderr, 1.2 * binomial), 1.5 / level.paths), doubt="")


def _reaches(level: Estimate, limit: Limit) -> bool:
    return min(limit.sign * (end - limit.bound) for end in level.interval()) <= ROUNDING * abs(limit.bound)


def _tolerated(limit: Limit, level: Estimate) -> float:
    """The largest miss that does not matter."""
    size = max(abs(limit.bound), level.stderr * math.sqrt(level.paths))
    return _MEAN_MISSED * size if limit.kind is Expectation else _SHARE_MISSED


def _risk(level: Estimate) -> float:
    """The one-sided bound of Clopper and Pearson (1934)."""
    from scipy.special import betaincinv

    broken = round((1 - level.value) * level.paths)
    return float(betaincinv(broken + 1, level.paths - broken, 0.95)) if broken < level.paths else 1.0


class _Levels(SharedPaths):
    """Each constraint is a case, whose costs are its levels. One simulation serves them all."""

    def __init__(self, simulator: Simulator, initial: InitialLaw, seed: int) -> None:
        self._limits, self._outcomes = limits_of(simulator.problem), outcomes_of(simulator)
        super().__init__([Case(simulator, initial, measure=partial(levels_of, name)) for name in self._limits], seed)
        self._cases = [Case(self._outcomes.simulator, initial)] * len(self._limits)
        self.worst: dict[str, list[float]] = {name: [] for name in self._limits}

    def costs(self, shared: Batch, *, may_fail: bool = False) -> list[Tensor]:
        batch = self.own_batch(self._cases[0], shared)
        if may_fail and costs_or_nan(self._first, batch).isnan().all():
            return [torch.full((len(batch.initial),), math.nan, dtype=torch.float64)] * len(self._limits)
        found = self._outcomes(batch)
        if not (may_fail or total_of(found).isfinite()):
            finite_costs(self._first, batch)
            found = self._outcomes.finite(batch)
        for name in () if may_fail else self._limits:
            self.worst[name].append(found[channel(name)].min().item())
        return [limit.levels(found[channel(name)]) for name, limit in self._limits.items()]


def held_out_shortfalls(cases: Sequence[Case], *, paths: int, seed: int) -> list[float]:
    """For choosing among policies: zero for one that meets every limit, on paths that no reported level uses.

    Each miss counts as a share of the worst case's, since their units differ.
    """
    total = torch.zeros(len(cases), dtype=torch.float64)
    for name, limit in limits_of(cases[0].simulator.problem).items():
        measure = partial(_least_margin if limit.kind is Always else levels_of, name)
        found = torch.stack(
            SharedPaths([each._replace(measure=measure) for each in cases], seed).calibration_costs(paths)
        )
        noise = 2 * found.std(1, correction=0) / math.sqrt(found.shape[1]) + ROUNDING * abs(limit.bound)
        misses = (-found.amin(1) if limit.kind is Always else limit.sign * (found.mean(1) - limit.bound) - noise).relu()
        total += misses / (misses.max() or 1.0)
    return total.tolist()


def _least_margin(name: str, simulator: Simulator, batch: Batch) -> Tensor:
    return outcome_of(name, simulator, batch).flatten(1).amin(1)


def notes_on_a_finer_grid(own: Simulator, finer: Simulator, *, paths: int, seed: int) -> list[Finding]:
    """On each limit that the same policy misses there by clearly more than on its own grid."""
    if not (limits := limits_of(own.problem)):
        return []
    measures = [partial(_kept_closely if each.kind is Always else levels_of, name) for name, each in limits.items()]
    contrasts = [each for n in range(0, 2 * len(limits), 2) for each in ({n: 1}, {n: -1, n + 1: 1})]
    found = across_grids([own, finer], own.problem.initial, contrasts, paths=paths, seed=seed, measures=measures)
    notes = []
    for (name, limit), level, change in zip(limits.items(), found.estimates[::2], found.estimates[1::2], strict=True):
        worse, missed = limit.sign * change.value, limit.sign * (level.value + change.value - limit.bound)
        if min(worse, missed) > _tolerated(limit, level) and worse > _STANDARD_ERRORS * change.stderr:
            is_a_margin = limit.kind is not Expectation
            message = (
                f"The grid flatters the constraint {name!r}. On a finer one of {finer.grid.steps:,} steps, the same "
                f"policy's level is {level.value + change.value:.4g}, against {level.value:.4g} for the same paths on "
                f"{own.grid.steps:,} steps, and a limit of {limit.bound:.7g}. "
                + "A margin is watched on the grid's dates only. " * is_a_margin
                + "Use more time_steps, or tighten the limit."
            )
            notes.append(Finding("grid_flatters_level", message, constraint=name))
    return notes


def _kept_closely(name: str, simulator: Simulator, batch: Batch) -> Tensor:
    margins = outcome_of(name, simulator, batch).flatten(1)
    return (margins.amin(1) >= -_GRAZING * (margins * (margins < UNLIMITED / 2)).amax(1).relu()).to(margins)


def note_if_unfair(simulator: Simulator, policies: Mapping[str, Mapping[str, ConstraintResult]]) -> None:
    """For a comparison of these policies. Each key starts a sentence."""
    misses = [
        f"{label} misses {name!r}: {each.found}."
        for label, results in policies.items()
        for name, each in results.items()
        if not each.met
    ]
    if misses:
        message = "The comparison is not fair, since a better value may have been bought by breaking a limit."
        add_note(simulator.notes, Finding("unfair_comparison", " ".join([message, *misses])))


def notes_on_limits(results: Mapping[str, ConstraintResult]) -> list[Finding]:
    """On a trained policy, from the start that it was trained for."""
    notes = []
    for name, each in results.items():
        if not each.met:
            remedy = "The limit may be out of any policy's reach, alone or with the others. Loosen it, or train longer."
            if each.risk and each.level.paths > 1:
                remedy = "If noise can push any path over it, no policy keeps it always: state a Chance. Otherwise "
                remedy += "loosen it, or train longer."
            elif not each.risk and each.level.interval()[0] <= each.limit <= each.level.interval()[1]:
                remedy = f"The interval is too wide to rule out that it is kept. More paths would tell. {remedy}"
            reached = "The best level reached is" if each.worst_margin is None else "The best policy found has it"
            message = f"The constraint {name!r} is not met, so the problem is not solved. {reached} {each.found}."
            notes.append(Finding("limit_not_met", f"{message} {remedy}", constraint=name))
    return notes

"""Sets a learned policy among its baselines and its upper bound."""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from plfeedback import Gap, PLFeedbackWarning
from plfeedback.toolkit import Finding, Rounded, SampleMean, run_in_background, sample_mean
from plfeedback_energy.arrays import Array
from plfeedback_energy.deal import Deal
from plfeedback_energy.notes import is_doubtful
from plfeedback_energy.valuation import risk
from plfeedback_energy.valuation.benchmarks import Benchmarks, bound_paths, rolling_period
from plfeedback_energy.valuation.bound import upper_bounds
from plfeedback_energy.valuation.grid import grid_of
from plfeedback_energy.valuation.hedging import Hedger
from plfeedback_energy.valuation.intrinsic import Intrinsic, best_schedule
from plfeedback_energy.valuation.policies import PolicyName, deal_of, fresh_sample, rule_of
from plfeedback_energy.valuation.result import Stages, Valuation
from plfeedback_energy.valuation.sample import Decide, Sample, draw_normals, follow
from plfeedback_energy.valuation.wording import amount

if TYPE_CHECKING:
    from plfeedback import Solution

_RISK_CHUNKS = 4
_WIDE_GAP = 0.02
_CHOICE_PATHS, _QUICK_PATHS = 16_384, 512
_LEAD = 0.001
"""The share by which the grid's policy must beat the network, which is quicker to follow and smaller to export."""


class _Paired(NamedTuple):
    """What the paths of the bound show."""

    grid_value: float
    bound: SampleMean
    network_gain: SampleMean
    """Over rolling intrinsic."""
    grid_gain: SampleMean
    lead: SampleMean
    """Of the grid's policy over the network."""


def appraise(
    solution: "Solution",
    stages: Stages,
    benchmarks: Callable[[], Benchmarks],
    hedger: Hedger,
    lead: SampleMean | None = None,
) -> Valuation:
    """The valuation of a finished run, with only its own notes.

    A reused network comes with the `lead` of the grid's policy over it, and gets fewer paths for the rest.
    """
    deal, estimate = deal_of(solution), solution.estimate
    assert estimate is not None
    intrinsic, sample, period = _intrinsic(deal, stages), fresh_sample(solution), rolling_period(deal)
    shared = sample.first(bound_paths(deal, in_haste=lead is not None))

    @cache
    def compared() -> _Paired:
        """It waits for the other process, so it is called as late as it can be."""
        if deal.model.noise_dim:
            return _paired(solution, shared, _rolled(shared, benchmarks, stages), benchmarks, stages, lead)
        nothing = SampleMean(0.0, 0.0)
        return _Paired(intrinsic.value, SampleMean(intrinsic.value + intrinsic.gap, 0.0), nothing, nothing, nothing)

    policy: PolicyName = "network"
    value = SampleMean(estimate.value, estimate.stderr, estimate.doubt)
    low, high = estimate.interval()
    ahead, size = (lead, grid_of(deal).value) if lead else (compared().lead, compared().grid_value)
    # Spikes leave the network's own estimate noisy, and the grid's control variate takes that noise out.
    is_noisy = deal.model.has_spikes and (estimate.doubt or 2 * estimate.stderr > _LEAD * abs(size))
    if (is_ahead := is_clear(ahead, size)) or (is_noisy and ahead.value > -estimate.stderr):
        stages.announce(f"Following the grid's policy, which {'beats' if is_ahead else 'matches'} the network.")
        policy, sample = "grid", fresh_sample(solution, "grid")
        value = sample_mean(grid_of(deal).variance_reduced([sample])[0])
        low, high = interval_of(value, sample.paths)
    if deal.model.noise_dim:
        stages.announce("Differentiating the simulation.")
    chunks = _RISK_CHUNKS if deal.model.noise_dim and policy == "network" and not lead else 1
    further = (fresh_sample(solution, policy, chunk) for chunk in range(1, chunks))
    risks = risk.means(deal, chain([sample], further), hedger.measure)
    decide = rule_of(solution, policy)
    with run_in_background(partial(hedger.profits, deal, risks[-1], sample, decide, solution.settings.seed)) as hedged:
        paired, profits = compared(), hedged()
    gain = paired.grid_gain if policy == "grid" else paired.network_gain
    figures = {"The gain over rolling intrinsic": gain} | ({"The value": value} if lead or policy == "grid" else {})
    stated = stated_fields(deal, value, (low, high), intrinsic, paired.bound, shared.paths, risks, hedger, figures)
    notes = stated.pop("notes")
    if value.value - estimate.value > _WIDE_GAP * abs(value.value):
        worth = amount(estimate.value, value.value)
        behind = f"The network is worth only {worth}. `evaluate` uses it, but `export` does not."
        notes.append(Finding("network_is_behind", behind))
    return Valuation(
        **stated,
        paths=estimate.paths if policy == "network" else sample.paths,
        policy=policy,
        network_value=estimate.value,
        network_value_stderr=estimate.stderr,
        iterations=solution.iterations,
        rolling_intrinsic=value.value - gain.value,
        rolling_intrinsic_stderr=math.hypot(value.stderr, gain.stderr),
        rolling_period=period,
        gain_over_rolling=gain.value,
        gain_over_rolling_stderr=gain.stderr,
        grid_value=paired.grid_value,
        first_move=first_move(deal, decide),
        profits=profits,
        risk_paths=chunks * sample.paths,
        notes=[],
    ).with_notes(notes)


def appraise_quickly(deal: Deal, hedger: Hedger, seed: int) -> Valuation:
    """By the grid's policy alone: there is no network, no rolling intrinsic and no distribution of profit."""
    intrinsic, paths = best_schedule(deal), bound_paths(deal, in_haste=True)
    if deal.model.noise_dim:
        benchmarks = Benchmarks(deal, seed, paths)
        decide, grid_value = benchmarks.grid.decide, benchmarks.grid.value
        with run_in_background(lambda: benchmarks.bounds) as bounds:
            sample = follow(deal, draw_normals(deal, _QUICK_PATHS, seed, 0, 1), decide)
            valued = sample.first(4 * paths)
            value, bound = sample_mean(benchmarks.grid.variance_reduced([valued])[0]), sample_mean(bounds())
        interval = interval_of(value, valued.paths)
    else:
        moves, grid_value = deal.asset.moves_of(intrinsic.levels), intrinsic.value
        sample = valued = follow(deal, draw_normals(deal, 1, seed), decide := lambda step, *_: moves[step : step + 1])
        value, bound = SampleMean(grid_value, 0.0), SampleMean(grid_value + intrinsic.gap, 0.0)
        interval, paths = (grid_value, grid_value), 1
    risks = risk.means(deal, [sample], hedger.measure)
    stated = stated_fields(deal, value, interval, intrinsic, bound, paths, risks, hedger, {"The value": value})
    own: dict[str, Any] = {"paths": valued.paths, "policy": "grid", "iterations": 0, "risk_paths": sample.paths}
    valuation = Valuation(**stated | own, grid_value=grid_value, first_move=first_move(deal, decide))
    return valuation.with_notes(stated["notes"])


def stated_fields(
    deal: Deal,
    value: SampleMean,
    interval: tuple[float, float],
    intrinsic: Intrinsic,
    bound: SampleMean,
    paired_paths: int,
    risks: list[dict[str, SampleMean]],
    hedger: Hedger,
    amounts: dict[str, SampleMean],
) -> dict[str, Any]:
    """The fields of a `Valuation` that follow from these. Doubts about the other `amounts` of money get notes too."""
    (deltas, sensitivities, hedges), is_random = risks, deal.model.noise_dim
    ceiling = interval_of(bound, paired_paths)[1] if is_random else bound.value
    notes = _notes(deal, interval, intrinsic, ceiling)
    if doubt := doubt_about(bound, value):
        notes.append(Finding("doubtful_gap", f"The range of the optimum may be too narrow. {doubt}"))
    largest = max(abs(each.value) for each in deltas.values())
    figures = [(name, each, value.value) for name, each in amounts.items()]
    figures += [("A delta", each, 10 * largest) for each in deltas.values()]
    figures += [("A sensitivity", each, 10 * value.value) for each in sensitivities.values()]
    doubts = [f"{name} {mean.doubt}" for name, mean, size in figures if is_doubtful(mean, size)]
    notes += [Finding("heavy_tails", f"{each}, so its interval may be too narrow.") for each in dict.fromkeys(doubts)]
    floor, ceiling = max(interval[0], intrinsic.value), max(ceiling, value.value) if is_random else ceiling
    days = [str(day) for day in deal.decisions.days]
    return {
        "value": value.value,
        "stderr": value.stderr,
        "interval": list(interval),
        "intrinsic": intrinsic.value,
        "intrinsic_method": intrinsic.method,
        "extrinsic": value.value - intrinsic.value if is_random else 0.0,
        "upper_bound": bound.value,
        "upper_bound_stderr": bound.stderr,
        "paired_paths": paired_paths,
        "optimum_between": [floor, max(floor, ceiling)],
        "first_day": days[0],
        "deltas": {month: mean.value for month, mean in deltas.items()},
        "deltas_stderr": {month: mean.stderr for month, mean in deltas.items()},
        "sensitivities": {name: mean.value for name, mean in sensitivities.items()},
        "sensitivities_stderr": {name: mean.stderr for name, mean in sensitivities.items()},
        **hedger.reported(hedges),
        "intrinsic_schedule": dict(zip(days, tidy(deal.asset.moves_of(intrinsic.levels), deal), strict=True)),
        "notes": notes,
    }


def is_clear(lead: SampleMean, value: float) -> bool:
    """Whether a lead of the grid's policy over the network is enough to prefer it."""
    return lead.value > max(_LEAD * abs(value), lead.stderr)


def gap_of(solution: "Solution", paths: int | None, seed: int) -> Gap:
    """From the network's value to the upper bound. A stored valuation has measured that already."""
    deal, estimate = deal_of(solution), solution.estimate
    is_usual, reason = paths is None and seed == solution.settings.seed, "It is from the contract's own upper bound."
    if estimate is None:
        estimate = solution.evaluate()
    if is_usual and (stored := Valuation.stored(solution)):
        bound, (floor, ceiling) = SampleMean(stored.upper_bound, stored.upper_bound_stderr), stored.optimum_between
        doubt = "The valuation doubts its upper bound." * ("doubtful_gap" in stored.note_codes)
    elif not deal.model.noise_dim:
        best = best_schedule(deal)
        bound, floor, ceiling = SampleMean(best.value + best.gap, 0.0), best.value, best.value + best.gap
        doubt = ""
    else:
        grid, total = grid_of(deal), paths or bound_paths(deal)
        sizes = [min(bound_paths(deal), total - done) for done in range(0, total, bound_paths(deal))]
        samples = (follow(deal, draw_normals(deal, n, seed, k, 2), grid.decide) for k, n in enumerate(sizes))
        bound = sample_mean(np.concatenate([upper_bounds(grid, sample) for sample in samples]))
        floor, ceiling = estimate.interval()[0], bound.value + float(stdtrit(total - 1, 0.975)) * bound.stderr
        doubt = doubt_about(bound, SampleMean(estimate.value, estimate.stderr))
    return proven_gap(SampleMean(estimate.value, estimate.stderr), bound, (floor, ceiling), reason, doubt)


def proven_gap(value: SampleMean, bound: SampleMean, between: tuple[float, float], reason: str, doubt: str) -> Gap:
    amount, stderr = max(bound.value - value.value, 0.0), math.hypot(bound.stderr, value.stderr)
    is_large = bound.stderr and amount > _WIDE_GAP * abs(value.value)
    remedy = "The bound may be loose, or the network may fall short. More iterations show which." if is_large else ""
    return Gap(amount, stderr, True, (between[0], max(between)), reason, remedy, doubt)


def doubt_about(bound: SampleMean, value: SampleMean) -> str:
    """Why the sample does not support the range of the optimum, if it does not."""
    if value.value - bound.value > 3.3 * math.hypot(value.stderr, bound.stderr) > 0:
        return "The upper bound is under the value, so its paths have missed rare prices."
    named = ("upper bound", bound), ("value", value)
    return next((f"The {name} {mean.doubt}." for name, mean in named if is_doubtful(mean, value.value)), "")


def interval_of(mean: SampleMean, paths: int) -> tuple[float, float]:
    half = float(stdtrit(paths - 1, 0.975)) * mean.stderr
    return mean.value - half, mean.value + half


def _notes(deal: Deal, interval: tuple[float, float], intrinsic: Intrinsic, ceiling: float) -> list[Finding]:
    notes, dust = [], 1e-8 * deal.asset.capacity * float(np.abs(deal.model.forwards).max())
    if intrinsic.gap:
        unproven = f"The intrinsic schedule is not proven best: another may give up to {Rounded(intrinsic.gap)} more."
        notes.append(Finding("intrinsic_unproven", unproven))
    if interval[1] < intrinsic.value - 1e-5 * abs(intrinsic.value) - dust:
        below = "The policy is worth less than the intrinsic schedule. Follow that, or raise --iterations."
        notes.append(Finding("below_intrinsic", below))
    elif deal.model.noise_dim and ceiling - max(interval[0], intrinsic.value) > _WIDE_GAP * abs(ceiling) + dust:
        wide = (
            f"The range of the optimum is over {_WIDE_GAP:.0%} wide. If the grid value is near the value, the bound is "
            "loose. If it is higher, the policy falls short, and more --iterations may help."
        )
        notes.append(Finding("range_is_wide", wide))
    return notes


def _intrinsic(deal: Deal, stages: Stages) -> Intrinsic:
    def solve() -> list[Any]:
        best = best_schedule(deal)
        return [best.value, best.levels.tolist(), best.method, best.gap]

    value, levels, method, gap = stages.run("Solving the intrinsic schedule.", solve)
    return Intrinsic(value, np.array(levels), method, gap)


def _rolled(paired: Sample, benchmarks: Callable[[], Benchmarks], stages: Stages) -> Sample:
    """Rolling intrinsic, under the prices of `paired`."""

    def roll() -> list[Any]:
        rolled = benchmarks().rolled
        return [rolled.levels.tolist(), rolled.moves.tolist()]

    levels, moves = stages.run("Rolling the intrinsic schedule.", roll)
    return paired._replace(levels=np.array(levels), moves=np.array(moves))


def _paired(
    solution: "Solution",
    network: Sample,
    rolled: Sample,
    benchmarks: Callable[[], Benchmarks],
    stages: Stages,
    known_lead: SampleMean | None,
) -> _Paired:
    def sweep() -> list[Any]:
        grid, own = grid_of(deal_of(solution), benchmarks().grid), benchmarks().by_grid
        by_network, by_grid, by_rolling = grid.variance_reduced([network, own, rolled])
        lead = known_lead or _lead(solution, by_grid, by_network)
        bounds = benchmarks().bounds
        return [grid.value, *map(sample_mean, (bounds, by_network - by_rolling, by_grid - by_rolling)), lead]

    grid_value, *means = stages.run("Bounding the optimum, and trying the grid's policy.", sweep)
    return _Paired(grid_value, *(SampleMean(*mean) for mean in means))


def _lead(solution: "Solution", by_grid: Array, by_network: Array) -> SampleMean:
    # The control variate does little for a policy far from the grid's. Its own evaluation is then the better guide.
    alone, reduced = _network_alone(solution), sample_mean(by_grid)
    unpaired = reduced.plus(alone._replace(value=-alone.value))
    return min(sample_mean(by_grid - by_network), unpaired, key=lambda mean: mean.stderr)


def _network_alone(solution: "Solution") -> SampleMean:
    """On paths that serve only to choose a policy, so that doubts about them are no notes of the result."""
    notes = list(solution.notes)
    with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):
        estimate = solution.evaluate(paths=_CHOICE_PATHS, seed=solution.settings.seed + 1, control_variate=False)
    solution.notes = notes
    return SampleMean(estimate.value, estimate.stderr)


def first_move(deal: Deal, decide: Decide) -> float:
    """The first day's move, if that day's price is its forward."""
    level, factors = np.full(1, deal.asset.opening, float), deal.model.likeliest_at_forward()[None]
    return tidy(decide(0, level, factors, np.zeros(1)), deal)[0]


def tidy(volumes: Array, deal: Deal) -> list[float]:
    """Volumes without the last digits of float64, and without a negative zero."""
    return (volumes.round(14 - math.ceil(math.log10(deal.asset.capacity))) + 0.0).tolist()

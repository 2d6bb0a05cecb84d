"""Sets a portfolio's learned policy beside its intrinsic value, its parts alone and its upper bound."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch

from plfeedback import Gap
from plfeedback.toolkit import Finding, SampleMean, sample_mean
from plfeedback_energy.arrays import Array
from plfeedback_energy.contracts.model import ModelTerms
from plfeedback_energy.deal import Deal
from plfeedback_energy.portfolio.bound import upper_bounds
from plfeedback_energy.portfolio.joint import JointProblem
from plfeedback_energy.portfolio.multipliers import searched
from plfeedback_energy.portfolio.paths import PoolPaths
from plfeedback_energy.portfolio.relaxation import Relaxation
from plfeedback_energy.portfolio.result import PortfolioValuation
from plfeedback_energy.prices.building import price_model
from plfeedback_energy.valuation import risk
from plfeedback_energy.valuation.appraisal import doubt_about, interval_of, proven_gap, stated_fields, tidy
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.hedging import Hedger
from plfeedback_energy.valuation.intrinsic import best_schedule
from plfeedback_energy.valuation.model_range import ModelRange, model_range, rough_value
from plfeedback_energy.valuation.result import Stages
from plfeedback_energy.valuation.sample import draw_normals, follow

if TYPE_CHECKING:
    from plfeedback import Solution

_BOUND_PATHS, _CHUNKS, _CELLS_ALONE = 64, 4, 120
_OF_PARTS_ALONE = "Its width is that of the parts alone, so it errs wide where the shared limits bind."
_WIDE = (
    "The range of the optimum is over 2% wide. The bound is loose where a shared limit costs much, and with spikes "
    "or max_cycles. Where terms vary by date, the policy also keeps a margin. More --iterations may raise the low end."
)


def bound_of(problem: JointProblem, seed: int, paths: int = _BOUND_PATHS) -> SampleMean:
    """It reads no policy, so it can be worked out during training."""
    if not problem.noise_dim:
        return SampleMean(problem.intrinsic.value + problem.intrinsic.gap, 0.0)
    model, relaxation = problem.model, Relaxation(problem.pool, problem.net.asset)
    # Any multipliers give a bound. A seasonal factor or spikes would make their search a hundred times slower.
    terms = dict(problem.contract.model or {})
    terms |= {"seasonal_vol": 0.0, "spike_rate": 0.0, "short_vol": max(terms["short_vol"], 1e-3)}
    simpler = price_model(terms, model.decisions, model.forwards.tolist(), model.discounts, "portfolio")
    found = searched(relaxation, simpler)
    sample = follow(problem.net, draw_normals(problem.net, paths, seed, 0, 2), lambda _, levels, *__: 0 * levels)
    return sample_mean(upper_bounds(relaxation, found, model, sample.factors))


def benchmarks(problem: JointProblem, seed: int) -> list[Any]:
    """The bound, the value of each part alone, and what the model's doubts can add to their sum."""
    terms = [part.model_dump_json() for part in problem.contract.parts.values()]
    differing = {each: problem.alone(name) for each, name in dict(zip(terms, problem.pool.names, strict=True)).items()}
    values = {each: _value_alone(part.deal) for each, part in differing.items()}

    def under(model: ModelTerms) -> float:
        return sum(terms.count(each) * rough_value(part.deal_under(model)) for each, part in differing.items())

    doubted = model_range(problem.contract.model, under)
    if doubted.ends:
        doubted = doubted._replace(note=f"{_OF_PARTS_ALONE} {doubted.note}".strip())
    return [bound_of(problem, seed), [values[each] for each in terms], doubted]


def _value_alone(deal: Deal) -> float:
    if not deal.model.noise_dim:
        return best_schedule(deal).value
    return ValueGrid(deal, None if deal.asset.budget_binds else _CELLS_ALONE, coarse=deal.model.has_spikes).value


def appraise(
    solution: "Solution", stages: Stages, worked_out: Callable[[], list[Any]], hedger: Hedger
) -> PortfolioValuation:
    """The valuation of a finished run, with only its own notes. `worked_out` gives the `benchmarks`."""
    problem, estimate = cast(JointProblem, solution.problem), solution.estimate
    assert estimate is not None
    pool, net, intrinsic = problem.pool, problem.net, problem.intrinsic
    stages.announce("Simulating the parts.")
    profits, means = _measured(solution, hedger)
    stored, alone, doubted = stages.run("Pricing the shared limits, and valuing each part alone.", worked_out)
    bound, value = SampleMean(*stored), SampleMean(estimate.value, estimate.stderr, estimate.doubt)

    days, schedules = [str(day) for day in pool.decisions.days], pool.moves_of(intrinsic.levels)
    firsts, parts = _first_moves(solution), {}
    for k, (name, part, share) in enumerate(zip(pool.names, pool.parts, _shares(profits, value), strict=True)):
        first, *schedule = tidy(np.append(firsts[k], schedules[k]), Deal(part, net.model))
        parts[name] = {
            "kind": part.contract.kind,
            "share": share.value,
            "share_stderr": share.stderr,
            "alone": alone[k],
        }
        parts[name] |= {"first_move": first, "intrinsic_schedule": dict(zip(days, schedule, strict=True))}
    netted = intrinsic._replace(levels=net.asset.levels_of(list(pool.signs @ schedules)))
    risks = [means[key] for key in ("deltas", "sensitivities", "hedges")]
    paths = _BOUND_PATHS if problem.noise_dim else 1
    stated = stated_fields(net, value, estimate.interval(), netted, bound, paths, risks, hedger, {})
    stated["rebalancing_period"] = None
    return PortfolioValuation(
        **stated,
        paths=estimate.paths,
        network_value=value.value,
        network_value_stderr=value.stderr,
        iterations=solution.iterations,
        first_move=tidy(pool.signs @ firsts[:, None], net)[0],
        risk_paths=profits.shape[1],
        parts=parts,
        sum_alone=sum(alone),
        days_at_limit={name: mean.value for name, mean in means["days"].items()},
        **ModelRange(*doubted).about(value.value, intrinsic.value),
    ).with_notes([Finding(note.code, _WIDE) if note.code == "range_is_wide" else note for note in stated["notes"]])


def gap_of(solution: "Solution", paths: int | None, seed: int) -> Gap:
    """From the policy's value to the upper bound. A stored valuation has measured that already."""
    problem, count = cast(JointProblem, solution.problem), paths or _BOUND_PATHS
    estimate = solution.estimate or solution.evaluate()
    if paths is None and seed == solution.settings.seed and (stored := PortfolioValuation.stored(solution)):
        bound, (floor, ceiling) = SampleMean(stored.upper_bound, stored.upper_bound_stderr), stored.optimum_between
    else:
        bound = bound_of(problem, seed, count)
        floor, ceiling = estimate.interval()[0], interval_of(bound, count)[1]
    value, reason = SampleMean(estimate.value, estimate.stderr), "It is from the portfolio's own upper bound."
    return proven_gap(value, bound, (floor, ceiling), reason, doubt_about(bound, value))


def _measured(solution: "Solution", hedger: Hedger) -> tuple[Array, dict[str, dict[str, SampleMean]]]:
    """`(parts, paths)` profits, and the means of all else that fresh paths show."""
    problem, profits, chunks = cast(JointProblem, solution.problem), [], []
    for chunk in range(_CHUNKS if problem.noise_dim else 1):
        paths, limits = PoolPaths(solution, chunk), problem.pool.limits._asdict()
        (deltas, slopes), near = paths.risks(), 1e-6 * problem.pool.capacities.max()
        sides = zip(limits.items(), (paths.net_moves, -paths.net_moves), strict=True)
        days = {name: (moves >= limit - near).sum(0) * 1.0 for (name, limit), moves in sides if limit < np.inf}
        monthly = risk.by_month(problem.net, deltas)
        chunks.append({"deltas": monthly, "sensitivities": slopes, "hedges": hedger.volumes(deltas), "days": days})
        profits.append(paths.profits())
    return np.hstack(profits), {
        key: {name: sample_mean(np.concatenate([each[key][name] for each in chunks])) for name in names}
        for key, names in chunks[0].items()
    }


def _shares(profits: Array, value: SampleMean) -> list[SampleMean]:
    """Each part's mean profit. Their total is a control variate whose mean is the value, so the shares add up to it."""
    noise = (total := profits.sum(0)) - total.mean()
    slopes = profits @ noise / (noise @ noise) if noise.any() else np.full(len(profits), 1 / len(profits))
    slopes += (1 - slopes.sum()) / len(slopes)
    means = [sample_mean(own - slope * (total - value.value)) for own, slope in zip(profits, slopes, strict=True)]
    pairs = zip(means, slopes, strict=True)
    return [SampleMean(mean.value, math.hypot(mean.stderr, slope * value.stderr)) for mean, slope in pairs]


def _first_moves(solution: "Solution") -> Array:
    """Each part's, if the first day's price is its forward."""
    problem = cast(JointProblem, solution.problem)
    volumes = problem.pool.opening_volumes(exact=not problem.noise_dim)
    x = np.concatenate([volumes, problem.model.likeliest_at_forward(), np.zeros(len(problem.pool.counters))])
    moves = solution.policy(problem.start_time, torch.from_numpy(x[None]))[0].double().numpy()
    return np.where(np.abs(moves) > 1e-6 * problem.pool.capacities, moves, 0.0)  # What float32 rounds is no trade.

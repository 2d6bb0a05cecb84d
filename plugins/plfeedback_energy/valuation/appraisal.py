"""Sets a learned storage policy among its baselines and its upper bound."""

import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from plfeedback.toolkit import mean_and_stderr
from plfeedback_energy.deal import Deal
from plfeedback_energy.flow import Flow
from plfeedback_energy.rates import Array
from plfeedback_energy.valuation import risk
from plfeedback_energy.valuation.bound import relax
from plfeedback_energy.valuation.intrinsic import Intrinsic, best_schedule
from plfeedback_energy.valuation.result import Valuation
from plfeedback_energy.valuation.rolling import RollingIntrinsic
from plfeedback_energy.valuation.sample import Sample, draw_normals, follow, learned
from plfeedback_energy.valuation.stages import Stages

if TYPE_CHECKING:
    from plfeedback import Solution

_WEEK = 7
_RISK_CHUNKS = 4
_WIDE_GAP = 0.02


class Mean(NamedTuple):
    value: float
    stderr: float


def mean_of(values: Array) -> Mean:
    return Mean(*map(float, mean_and_stderr(values)))


def deal_of(solution: "Solution") -> Deal:
    assert isinstance(solution.problem, Flow)
    return solution.problem.deal


def fresh_sample(solution: "Solution", chunk: int = 0) -> Sample:
    """Paths of the policy that neither training nor the choice of its weights saw."""
    deal = deal_of(solution)
    paths = min(4096, max(256, 1_500_000 // deal.steps)) if deal.model.noise_dim else 1
    return follow(deal, draw_normals(deal, paths, solution.settings.seed, chunk), learned(solution))


def appraise(solution: "Solution", stages: Stages) -> Valuation:
    """The valuation of a finished run."""
    deal, estimate = deal_of(solution), solution.estimate
    assert estimate is not None
    intrinsic, sample = _intrinsic(deal, stages), fresh_sample(solution)
    # The work of solving again grows with the square of the days.
    period = _WEEK * math.ceil((deal.steps / 1100) ** 2)
    paired = sample.first(min(128, max(32, 20_000_000 // deal.steps**2)))
    paths = paired.levels.shape[1]
    if deal.model.noise_dim:
        grid_value, bound, gain = _bounded(deal, paired, _rolled(deal, paired, period, stages), stages)
        ceiling = bound.value + float(stdtrit(paths - 1, 0.975)) * bound.stderr
        stages.announce("Differentiating the simulation.")
    else:
        grid_value, ceiling = intrinsic.value, intrinsic.value + intrinsic.gap
        bound, gain = Mean(ceiling, 0.0), Mean(0.0, 0.0)
    deltas, sensitivities, risk_paths = _risks(solution, sample)

    low, high = estimate.interval()
    floor, notes = max(low, intrinsic.value), list(solution.notes)
    if intrinsic.gap:
        notes.append(f"The intrinsic schedule is not proven best: another may give up to {intrinsic.gap:,.6g} more.")
    if high < intrinsic.value - 1e-5 * abs(intrinsic.value) - 1e-8 * _turnover(deal):
        notes.append(
            "The learned policy is worth less than the intrinsic schedule. Follow that, or raise --iterations."
        )
    elif bound.value - high > _WIDE_GAP * abs(bound.value) + 1e-8 * _turnover(deal):
        notes.append(
            f"The value is over {_WIDE_GAP:.0%} under its upper bound. If the grid value is near the bound, the "
            "policy falls short: raise --iterations. If it is near the value, the bound is loose."
        )
    return Valuation(
        value=estimate.value,
        stderr=estimate.stderr,
        interval=[low, high],
        paths=estimate.paths,
        iterations=solution.iterations,
        intrinsic=intrinsic.value,
        intrinsic_method=intrinsic.method,
        extrinsic=estimate.value - intrinsic.value if deal.model.noise_dim else 0.0,
        rolling_intrinsic=estimate.value - gain.value,
        rolling_intrinsic_stderr=math.hypot(estimate.stderr, gain.stderr),
        rolling_period=period,
        gain_over_rolling=gain.value,
        gain_over_rolling_stderr=gain.stderr,
        upper_bound=bound.value,
        upper_bound_stderr=bound.stderr,
        grid_value=grid_value,
        paired_paths=paths,
        optimum_between=[floor, max(floor, ceiling)],
        first_day=str(deal.days[0]),
        first_move=_first_move(solution),
        deltas={month: mean.value for month, mean in deltas.items()},
        deltas_stderr={month: mean.stderr for month, mean in deltas.items()},
        sensitivities={name: mean.value for name, mean in sensitivities.items()},
        sensitivities_stderr={name: mean.stderr for name, mean in sensitivities.items()},
        risk_paths=risk_paths,
        intrinsic_schedule=dict(zip(map(str, deal.days), _tidy(np.diff(intrinsic.levels), deal), strict=True)),
        notes=notes,
    )


def _intrinsic(deal: Deal, stages: Stages) -> Intrinsic:
    def solve() -> list[Any]:
        best = best_schedule(deal)
        return [best.value, best.levels.tolist(), best.method, best.gap]

    value, levels, method, gap = stages.run("Solving the intrinsic schedule.", solve)
    return Intrinsic(value, np.array(levels), method, gap)


def _rolled(deal: Deal, paired: Sample, period: int, stages: Stages) -> Sample:
    """Rolling intrinsic, under the prices of `paired`."""

    def roll() -> list[Any]:
        rolled = follow(deal, paired.normals, RollingIntrinsic(deal, period))
        return [rolled.levels.tolist(), rolled.moves.tolist()]

    levels, moves = stages.run("Rolling the intrinsic schedule.", roll)
    return paired._replace(levels=np.array(levels), moves=np.array(moves))


def _bounded(deal: Deal, paired: Sample, rolled: Sample, stages: Stages) -> tuple[float, Mean, Mean]:
    """The grid's value, the upper bound, and the policy's gain over rolling intrinsic."""

    def sweep() -> list[Any]:
        grid_value, bounds, (profits, rolled_profits) = relax(deal, [paired, rolled])
        return [grid_value, mean_of(bounds), mean_of(profits - rolled_profits)]

    grid_value, bound, gain = stages.run("Bounding the optimum.", sweep)
    return grid_value, Mean(*bound), Mean(*gain)


def _risks(solution: "Solution", first: Sample) -> tuple[dict[str, Mean], dict[str, Mean], int]:
    deal = deal_of(solution)
    chunks = _RISK_CHUNKS if deal.model.noise_dim else 1
    found: list[dict[str, list[Array]]] = [defaultdict(list), defaultdict(list)]
    for chunk in range(chunks):
        sample = fresh_sample(solution, chunk) if chunk else first
        for measure, kept in zip((risk.deltas, risk.sensitivities), found, strict=True):
            for name, values in measure(deal, sample).items():
                kept[name].append(values)
    deltas, sensitivities = ({name: mean_of(np.concatenate(parts)) for name, parts in kept.items()} for kept in found)
    return deltas, sensitivities, chunks * first.levels.shape[1]


def _first_move(solution: "Solution") -> float:
    """The first day's move, if that day's price is its forward."""
    deal = deal_of(solution)
    covariance, level = deal.model.covariance(deal.times[0]), np.array([deal.contract.initial_inventory], float)
    # The likeliest factors that give this price.
    return _tidy(learned(solution)(0, level, covariance.sum(1)[None] / 2), deal)[0]


def _turnover(deal: Deal) -> float:
    return deal.contract.capacity * float(np.abs(deal.forwards).max())


def _tidy(volumes: Array, deal: Deal) -> list[float]:
    """Volumes without the last digits of float64, and without a negative zero."""
    return (volumes.round(12 - math.ceil(math.log10(deal.contract.capacity))) + 0.0).tolist()

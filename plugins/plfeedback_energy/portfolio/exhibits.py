"""The figures and tables of a portfolio's run."""

import math
from typing import TYPE_CHECKING, cast

import numpy as np
from matplotlib.figure import Figure

from plfeedback import Exhibit
from plfeedback_energy.exhibits import hedges, run
from plfeedback_energy.exhibits.drawing import (
    BLUE,
    GREY,
    GROUPED,
    ORANGE,
    RED,
    dated,
    dates,
    fan,
    held,
    legend_above,
    panel,
    styled,
)
from plfeedback_energy.portfolio.joint import JointProblem
from plfeedback_energy.portfolio.paths import PoolPaths
from plfeedback_energy.portfolio.result import PortfolioValuation
from plfeedback_energy.valuation.wording import labelled, money_size, rounded

if TYPE_CHECKING:
    from plfeedback import Solution


def portfolio_exhibits(solution: "Solution") -> list[Exhibit]:
    """A run without a stored valuation shows only its paths."""
    problem, paths = cast(JointProblem, solution.problem), PoolPaths(solution)
    of_paths = [_net_moves(problem, paths), _inventories(problem, paths)]
    if not (valuation := PortfolioValuation.stored(solution)):
        return of_paths
    slopes = run.sample_means(valuation.sensitivities, valuation.sensitivities_stderr)
    size, units, capacity = money_size(valuation, problem.net), problem.contract.units, problem.net.asset.capacity
    return [
        run.valuation_table(valuation, problem.net, solution),
        _parts(valuation, problem, size),
        *of_paths,
        run.delta_bars(run.sample_means(valuation.deltas, valuation.deltas_stderr), units, capacity),
        *([hedges.hedges(valuation, units, capacity)] if valuation.hedge_products else []),
        *([run.sensitivity_table(slopes, problem.net, size)] if slopes else []),
    ]


def _parts(valuation: PortfolioValuation, problem: JointProblem, size: float) -> Exhibit:
    names, (volume, currency) = list(valuation.parts), dict(problem.contract.units).values()
    shares, errors, alone, moves = (
        [part[key] for part in valuation.parts.values()] for key in ("share", "share_stderr", "alone", "first_move")
    )
    figure, axes = panel("", height=1.4 + 0.35 * len(names))
    for label, amounts, shift, colour in (("Share", shares, -0.2, BLUE), ("Alone", alone, 0.2, GREY)):
        axes.barh(np.arange(len(names)) + shift, amounts, height=0.4, color=colour, label=label)
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.invert_yaxis()
    axes.grid(False)
    axes.set_xlabel(labelled("Value", currency), parse_math=False)
    axes.xaxis.set_major_formatter(GROUPED)
    axes.locator_params(axis="x", nbins=6)
    legend_above(figure)
    table: dict[str, list] = {"Part": names, labelled("Share", currency): rounded(shares, size)}
    table |= {} if valuation.is_certain else {"Standard error": rounded(errors, size)}
    table |= {labelled("Alone", currency): rounded(alone, size)}
    firsts = [rounded([move], part.capacity)[0] for move, part in zip(moves, problem.pool.parts, strict=True)]
    return Exhibit(
        name="parts",
        title="Each part's share",
        caption=(
            "A share is the part's own cash flows under the joint policy, and the shares add up to the value. "
            f"Alone, a part has no shared limit. {valuation.on_limits()}"
        ),
        figure=figure,
        table=table | {labelled("First injection or take", volume): firsts},
    )


def _net_moves(problem: JointProblem, paths: PoolPaths) -> Exhibit:
    days, moves, label = dates(problem.net), held(paths.net_moves), "Shared limits"
    figure, axes = panel(labelled("Net injection a day", problem.contract.units.volume))
    if problem.noise_dim:
        fan(axes, days, moves, BLUE, "{}% to {}% of paths", step="post")
    axes.plot(
        days, moves.mean(1), drawstyle="steps-post", color=BLUE, label="Mean" if problem.noise_dim else "Schedule"
    )
    for limit in (problem.pool.limits.injection, -problem.pool.limits.withdrawal):
        if math.isfinite(limit):
            axes.axhline(limit, color=RED, linestyle="--", linewidth=0.9, label=label)
            label = "_"
    dated(axes)
    legend_above(figure)
    caption = "The parts' injections, less their withdrawals and the swings' takes."
    return Exhibit(name="policy_map", title="The day's net move", caption=caption, figure=figure)


def _inventories(problem: JointProblem, paths: PoolPaths) -> Exhibit:
    pool, days = problem.pool, dates(problem.net)
    label = labelled("Volume", problem.contract.units.volume)
    rows, columns = math.ceil(len(pool.parts) / 2), min(len(pool.parts), 2)
    figure = Figure(figsize=(7.5, 0.9 + 1.5 * rows), layout="constrained")
    for k, (name, levels) in enumerate(zip(pool.names, paths.levels, strict=True)):
        axes = styled(figure.add_subplot(rows, columns, k + 1), "" if k % 2 else label)
        if problem.noise_dim:
            fan(axes, days, levels.T, BLUE, "_" if k else "{}% to {}% of paths")
        axes.plot(days, problem.intrinsic.levels[k], color=ORANGE, label="_" if k else "Intrinsic schedule")
        axes.set_title(name, loc="left", fontsize="medium", parse_math=False)
        axes.tick_params(labelsize="small")
        dated(axes, ticks=5)
    legend_above(figure)
    return Exhibit(name="fans", title="Inventories", caption="For a swing, the volume taken so far.", figure=figure)

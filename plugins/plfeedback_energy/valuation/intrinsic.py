"""The intrinsic value: the best schedule if prices follow the forward curve.

The inventories are split into zones on which both rates are concave. With one zone the problem is a linear programme.
Otherwise each step takes one route from a zone to a zone, which makes it a mixed-integer one. Branching alone does not
close a year's gap in minutes, so dynamic programming narrows the routes, and bounds what any others could give.
It meets `max_cycles` by Lagrangian relaxation, with a multiplier on each unit injected.
"""

from collections import defaultdict
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.assets.rates import MARGIN, SLACK, Band, Rate
from plfeedback_energy.assets.terms import Step
from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.lattice import intrinsic_stages
from plfeedback_energy.valuation.program import Program
from plfeedback_energy.valuation.states import by_column

_GAP = 1e-6
_GRIDS = (1000, 4000)
_MULTIPLIER_CELLS, _MULTIPLIER_ROUNDS = 250, 8
# With no more routes than this, HiGHS can search them all.
_FEW_ROUTES = 600
# Volumes are scaled so that the capacity is this, and the margin of a band is well over HiGHS's tolerance.
_CAPACITY = 1e4
# Against prices scaled to 1,000, this cost only settles ties, in favour of moving less gas.
_CHURN = 1e-6


_Zones = list[list[Band]]


class Intrinsic(NamedTuple):
    value: float
    levels: Array
    """The inventory on each of the `steps + 1` dates."""
    method: str
    gap: float
    """How much more the optimum may be. It is zero once the value is proven to a millionth."""


class Region(NamedTuple):
    low: float
    high: float
    rates: list[set[tuple[float, float]]]
    """For injection and withdrawal, the intercept and slope of each line that the move must stay under."""


class _Piece(NamedTuple):
    """The part of a zone that is feasible on one date."""

    zone: int
    low: float
    high: float


class _Route(NamedTuple):
    start: _Piece
    end: _Piece
    injects: bool
    withdraws: bool


@lru_cache(maxsize=1)
def best_schedule(deal: Deal) -> Intrinsic:
    zones = [_zones(step) for step in deal.asset.at]
    pieces = _pieces(deal, zones)
    cost, revenue = _unit_prices(deal)
    is_linear = all(len(options) == 1 for options in pieces) and (cost >= revenue).all()
    if is_linear and (solved := _solve(deal, zones, _routes(deal, pieces))):
        return Intrinsic(_value(deal, solved.levels), solved.levels, "LP", 0.0)
    for cells in _GRIDS:
        levels, ceiling = _on_a_grid(deal, cells)
        tolerance = _GAP * abs(ceiling) + MARGIN * deal.asset.capacity * np.abs(deal.model.forwards).max()
        if ceiling - _value(deal, levels) <= tolerance or _excess(deal, levels) > 0:
            break
    routes, is_whole = _routes(deal, _near(pieces, levels[None])), False
    if _excess(deal, levels) > 0:
        over, levels, ceiling = _with_a_multiplier(deal, levels)
        routes = _routes(deal, pieces)
        if not (is_whole := sum(map(len, routes)) <= _FEW_ROUTES):
            routes = _routes(deal, _near(pieces, np.array([over, levels])))
    found = _solve(deal, zones, routes)
    # HiGHS takes 1e-6 for a whole number, and can slip over the edge of a band. With its routes fixed it cannot.
    solved = _solve(deal, zones, [[route] for route in found.routes]) if found else None
    if solved and _value(deal, solved.levels) >= _value(deal, levels) - 1e-3 * tolerance:
        levels = solved.levels
    if found and found.is_proven and is_whole:
        ceiling = min(ceiling, _value(deal, found.levels))
    gap = ceiling - _value(deal, levels)
    return Intrinsic(_value(deal, levels), levels, "MILP", gap if gap > tolerance else 0.0)


def regions_of(deal: Deal) -> list[list[Region]]:
    """For each date, in order, the ranges of feasible inventories on which the terms are linear constraints."""
    zones = [_zones(step) for step in deal.asset.at]

    def lines(n: int, zone: int) -> list[set[tuple[float, float]]]:
        rates = deal.asset.at[n][:2] if n < deal.steps else ()
        return [{_line(rate, band) for band in zones[n][zone]} for rate in rates]

    pieces = enumerate(_pieces(deal, zones))
    return [[Region(low, high, lines(n, zone)) for zone, low, high in options] for n, options in pieces]


def _unit_prices(deal: Deal) -> tuple[Array, Array]:
    return deal.asset.unit_prices(slice(None), deal.model.forward_values)


def _value(deal: Deal, levels: Array) -> float:
    return float(deal.asset.profit(deal.model.forward_values, levels))


def _excess(deal: Deal, levels: Array) -> float:
    """What a schedule injects beyond `max_cycles`."""
    most = deal.asset.budget.total + SLACK * deal.asset.capacity if deal.asset.budget else np.inf
    return float(deal.asset.moves_of(levels).clip(min=0).sum() - most)


def _on_a_grid(deal: Deal, cells: int, multiplier: float = 0.0) -> tuple[Array, float]:
    """A schedule from dynamic programming, and a value that no schedule exceeds once it pays the multiplier."""
    plans, prices, ceiling = [], deal.model.forward_values[::-1, None], None
    for price, (stage, values, continuation) in zip(prices, intrinsic_stages(deal, cells, multiplier), strict=True):
        ceiling = stage.upper_envelope(continuation if ceiling is None else ceiling, price, values, multiplier)
        plans.append((stage.later, continuation, price))
    assert ceiling is not None
    level, moves = np.array([deal.asset.opening], float), []
    for kept, (nodes, continuation, price) in zip(deal.asset.kept, reversed(plans), strict=True):
        moves.append(nodes.best_moves(by_column(continuation), price, level, np.zeros(1), multiplier).item())
        level = kept * level + moves[-1]
    return deal.asset.levels_of(moves), ceiling.item()


def _with_a_multiplier(deal: Deal, over: Array) -> tuple[Array, Array, float]:
    """Schedules on either side of `max_cycles`, and a value that none within it exceeds.

    Each round tries the multiplier at which the two are worth the same: the cutting-plane method of Kelley (1960).
    """
    assert deal.asset.budget is not None
    within, multiplier = np.array(deal.asset.budget.cheapest()), 0.0
    for _ in range(_MULTIPLIER_ROUNDS):
        gain, excess = (measure(deal, over) - measure(deal, within) for measure in (_value, _excess))
        multiplier = max(gain / excess, 0.0)
        levels = _on_a_grid(deal, _MULTIPLIER_CELLS, multiplier)[0]
        new, old = (_value(deal, each) - multiplier * _excess(deal, each) for each in (levels, over))
        if new <= old:
            break
        over, within = (levels, within) if _excess(deal, levels) > 0 else (over, levels)
    return over, within, _on_a_grid(deal, _GRIDS[0], multiplier)[1] + multiplier * deal.asset.budget.total


def _near(pieces: list[list[_Piece]], schedules: Array) -> list[list[_Piece]]:
    """The pieces that lie between some schedules, within a step of each date."""
    kept = []
    for date, options in enumerate(pieces):
        seen = schedules[:, max(date - 1, 0) : date + 2]
        distances = [max(piece.low - seen.max(), seen.min() - piece.high, 0.0) for piece in options]
        kept.append([piece for piece, distance in zip(options, distances, strict=True) if distance == min(distances)])
    return kept


def _line(rate: Rate, band: Band) -> tuple[float, float]:
    """The intercept and slope of a rate on a band."""
    slope = (rate.at(band.high) - rate.at(band.low)) / (band.high - band.low) if band.high > band.low else 0.0
    return rate.at(band.low) - slope * band.low, slope


def _zones(step: Step) -> _Zones:
    rates, zones = (step.injection, step.withdrawal), list[list[Band]]()
    for band in step.bands:
        last = zones[-1][-1] if zones else None
        if last and last.high == band.low and all(_line(r, band)[1] <= _line(r, last)[1] + 1e-12 for r in rates):
            zones[-1].append(band)
        else:
            zones.append([band])
    return zones


def _pieces(deal: Deal, zones: list[_Zones]) -> list[list[_Piece]]:
    spans = [*([(zone[0].low, zone[-1].high) for zone in each] for each in zones), [(0.0, deal.asset.capacity)]]
    return [
        [_Piece(k, *part) for k, span in enumerate(each) for part in deal.asset.feasibility.common([span], union)]
        for each, union in zip(spans, deal.asset.feasible, strict=True)
    ]


def _routes(deal: Deal, pieces: list[list[_Piece]]) -> list[list[_Route]]:
    cost, revenue = _unit_prices(deal)
    routes, margin = [], MARGIN * deal.asset.capacity
    for n, step in enumerate(deal.asset.at):
        most_in, most_out = (max(rate.volumes) + margin for rate in (step.injection, step.withdrawal))
        options = []
        for start, end in product(pieces[n], pieces[n + 1]):
            low, high = step.kept * start.low, step.kept * start.high
            if end.low <= high + most_in and end.high >= low - most_out:
                injects, withdraws = end.high > low, end.low < high and min(step.withdrawal.volumes) >= 0
                # At a negative price, it would pay to burn fuel by doing both.
                if injects and withdraws and cost[n] < revenue[n]:
                    options += [_Route(start, end, True, False), _Route(start, end, False, True)]
                else:
                    options.append(_Route(start, end, injects, withdraws))
        routes.append(options)
    return routes


class _Solved(NamedTuple):
    levels: Array
    routes: list[_Route]
    is_proven: bool


def _solve(deal: Deal, zones: list[_Zones], routes: list[list[_Route]]) -> _Solved | None:
    """Each route has its own copy of the inventory and the moves, which vanish unless it is taken (Balas, 1985)."""
    cost, revenue = _unit_prices(deal)
    volume, money = deal.asset.capacity / _CAPACITY, float(np.abs([cost, revenue]).max()) / 1e3 or 1.0
    program, taken, ends = Program(), list[list[int]](), list[list[tuple[int, float]]]()
    balances = defaultdict[tuple[int, _Piece, str], list[tuple[int, float]]](list)
    injections = list[tuple[int, float]]()
    for n, (step, options) in enumerate(zip(deal.asset.at, routes, strict=True)):
        taken.append([])
        ends.append([])
        for route in options:
            used = program.variable(high=1, whole=len(options) > 1)
            level = program.variable(deal.asset.holding_costs[n] / money)
            end = [(level, step.kept)]
            for allowed, rate, price, sign in (
                (route.injects, step.injection, cost[n], 1.0),
                (route.withdraws, step.withdrawal, revenue[n], -1.0),
            ):
                if allowed:
                    end.append((move := program.variable(sign * price / money + _CHURN), sign))
                    for intercept, slope in {_line(rate, band) for band in zones[n][route.start.zone]}:
                        program.require([(move, 1.0), (used, -intercept / volume), (level, -slope)], high=0)
                    if sign > 0:
                        injections.append((move, 1.0))
                        if (least := -min(step.withdrawal.volumes)) > 0:
                            program.require([(move, 1.0), (used, -least / volume)], low=0)
            for date, piece, terms, sign in ((n, route.start, [(level, 1.0)], -1), (n + 1, route.end, end, 1)):
                program.require([*terms, (used, -piece.low / volume)], low=0)
                program.require([*terms, (used, -piece.high / volume)], high=0)
                if 0 < date < deal.steps:
                    balances[date, piece, "use"].append((used, sign))
                    balances[date, piece, "level"] += [(variable, sign * weight) for variable, weight in terms]
            taken[n].append(used)
            ends[n] += end
    program.require([(used, 1.0) for used in taken[0]], 1, 1)
    for terms in balances.values():
        program.require(terms, 0, 0)
    program.charge(ends[-1], -deal.asset.final_value / money)
    if deal.asset.budget:
        program.require(injections, high=deal.asset.budget.total / volume)

    x, is_proven = program.solve()
    if x is None:
        return None
    levels = [deal.asset.opening, *(volume * sum(x[i] * w for i, w in end) for end in ends)]
    chosen = [options[x[used].argmax()] for options, used in zip(routes, taken, strict=True)]
    levels[1:] = [min(max(q, route.end.low), route.end.high) for q, route in zip(levels[1:], chosen, strict=True)]
    return _Solved(np.array(levels), chosen, is_proven)

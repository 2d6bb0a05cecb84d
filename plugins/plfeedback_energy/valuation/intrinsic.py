"""The intrinsic value: the best schedule if prices follow the forward curve.

The inventories are split into zones on which both rates are concave. With one zone the problem is a linear programme.
Otherwise each step takes one route from a zone to a zone, which makes it a mixed-integer one. Branching alone does not
close a year's gap in minutes, so dynamic programming narrows the routes, and bounds what any others could give.
"""

from collections import defaultdict
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import MARGIN, Array, Band, Rate, bands
from plfeedback_energy.valuation.lattice import best_moves, intrinsic_stages
from plfeedback_energy.valuation.program import Program

_GAP = 1e-6
_GRIDS = (1000, 4000)
# Volumes are scaled so that the capacity is this, and the margin of a band is well over HiGHS's tolerance.
_CAPACITY = 1e4
# Against prices scaled to 1,000, this cost only settles ties, in favour of moving less gas.
_CHURN = 1e-6


class Intrinsic(NamedTuple):
    value: float
    levels: Array
    """The inventory on each of the `steps + 1` dates."""
    method: str
    gap: float
    """How much more the optimum may be. It is zero once the value is proven to a millionth."""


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
    zones = _zones(deal)
    pieces = _pieces(deal, zones)
    cost, revenue = deal.unit_prices(slice(None), deal.forward_values)
    is_linear = all(len(options) == 1 for options in pieces) and (cost >= revenue).all()
    if is_linear and (solved := _solve(deal, zones, _routes(deal, pieces))):
        return Intrinsic(_worth(deal, solved.levels), solved.levels, "LP", 0.0)
    for cells in _GRIDS:
        levels, ceiling = _on_a_grid(deal, cells)
        tolerance = _GAP * abs(ceiling) + MARGIN * deal.contract.capacity * np.abs(deal.forwards).max()
        if ceiling - _worth(deal, levels) <= tolerance:
            break
    found = _solve(deal, zones, _routes(deal, _near(pieces, levels)))
    # HiGHS takes 1e-6 for a whole number, and can slip over the edge of a band. With its routes fixed it cannot.
    solved = _solve(deal, zones, [[route] for route in found.routes]) if found else None
    if solved and _worth(deal, solved.levels) >= _worth(deal, levels) - 1e-3 * tolerance:
        levels = solved.levels
    gap = ceiling - _worth(deal, levels)
    return Intrinsic(_worth(deal, levels), levels, "MILP", gap if gap > tolerance else 0.0)


def _worth(deal: Deal, levels: Array) -> float:
    return float(deal.gain(slice(None), deal.forward_values, np.diff(levels)).sum())


def _on_a_grid(deal: Deal, cells: int) -> tuple[Array, float]:
    """A schedule from dynamic programming, and a value that no schedule exceeds."""
    plans, prices, ceiling = [], deal.forward_values[::-1, None], None
    for price, (stage, values, later) in zip(prices, intrinsic_stages(deal, cells), strict=True):
        ceiling = stage.at_most(later if ceiling is None else ceiling, price, trend=values)
        plans.append((stage.later, later, price))
    assert ceiling is not None
    levels = [np.array([deal.contract.initial_inventory], float)]
    for n, (nodes, later, price) in enumerate(reversed(plans)):
        levels.append(levels[n] + best_moves(deal, n, nodes, later, price, levels[n]))
    return np.concatenate(levels), ceiling.item()


def _near(pieces: list[list[_Piece]], levels: Array) -> list[list[_Piece]]:
    """The pieces that a schedule passes through within a step of each date."""
    kept = []
    for date, options in enumerate(pieces):
        seen = levels[max(date - 1, 0) : date + 2]
        distances = [max(piece.low - seen.max(), seen.min() - piece.high, 0.0) for piece in options]
        kept.append([piece for piece, distance in zip(options, distances, strict=True) if distance == min(distances)])
    return kept


def _line(rate: Rate, band: Band) -> tuple[float, float]:
    """The intercept and slope of a rate on a band."""
    slope = (rate.at(band.high) - rate.at(band.low)) / (band.high - band.low) if band.high > band.low else 0.0
    return rate.at(band.low) - slope * band.low, slope


def _zones(deal: Deal) -> list[list[Band]]:
    rates, zones = (deal.reach.injection, deal.reach.withdrawal), list[list[Band]]()
    for band in bands(deal.contract.capacity, *rates):
        last = zones[-1][-1] if zones else None
        if last and last.high == band.low and all(_line(r, band)[1] <= _line(r, last)[1] + 1e-12 for r in rates):
            zones[-1].append(band)
        else:
            zones.append([band])
    return zones


def _pieces(deal: Deal, zones: list[list[Band]]) -> list[list[_Piece]]:
    spans = [(zone[0].low, zone[-1].high) for zone in zones]
    return [
        [_Piece(k, *part) for k, span in enumerate(spans) for part in deal.reach.common([span], union)]
        for union in deal.feasible
    ]


def _routes(deal: Deal, pieces: list[list[_Piece]]) -> list[list[_Route]]:
    cost, revenue = deal.unit_prices(slice(None), deal.forward_values)
    slack = MARGIN * deal.contract.capacity
    most_in, most_out = (max(rate.volumes) + slack for rate in (deal.reach.injection, deal.reach.withdrawal))
    routes = []
    for n in range(deal.steps):
        options = []
        for start, end in product(pieces[n], pieces[n + 1]):
            if end.low <= start.high + most_in and end.high >= start.low - most_out:
                injects, withdraws = end.high > start.low, end.low < start.high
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


def _solve(deal: Deal, zones: list[list[Band]], routes: list[list[_Route]]) -> _Solved | None:
    """Each route has its own copy of the inventory and the moves, which vanish unless it is taken."""
    cost, revenue = deal.unit_prices(slice(None), deal.forward_values)
    volume, money = deal.contract.capacity / _CAPACITY, float(np.abs([cost, revenue]).max()) / 1e3 or 1.0
    program, taken, ends = Program(), list[list[int]](), list[list[tuple[int, float]]]()
    balances = defaultdict[tuple[int, _Piece, str], list[tuple[int, float]]](list)
    for n, options in enumerate(routes):
        taken.append([])
        ends.append([])
        for route in options:
            used, level = program.variable(high=1, whole=len(options) > 1), program.variable()
            end = [(level, 1.0)]
            for allowed, rate, price, sign in (
                (route.injects, deal.reach.injection, cost[n], 1.0),
                (route.withdraws, deal.reach.withdrawal, revenue[n], -1.0),
            ):
                if allowed:
                    end.append((move := program.variable(sign * price / money + _CHURN), sign))
                    for intercept, slope in {_line(rate, band) for band in zones[route.start.zone]}:
                        program.require([(move, 1.0), (used, -intercept / volume), (level, -slope)], high=0)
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

    if (x := program.solve()) is None:
        return None
    levels = [deal.contract.initial_inventory, *(volume * sum(x[i] * w for i, w in end) for end in ends)]
    chosen = [options[x[used].argmax()] for options, used in zip(routes, taken, strict=True)]
    levels[1:] = [min(max(q, route.end.low), route.end.high) for q, route in zip(levels[1:], chosen, strict=True)]
    return _Solved(np.array(levels), chosen)

"""Intrinsic and rolling intrinsic, in the products that are quoted.

Forwards deliver flat, so the first schedule is as flat within each as the terms allow at little cost. Any shape left
trades at spot. A later schedule may differ only by flat forwards and by today's gas, and is taken only if that gains.
So both strategies run the same risk, and rolling never ends behind.
"""

from itertools import pairwise

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.assets.rates import MARGIN
from plfeedback_energy.deal import Deal
from plfeedback_energy.replay.book import DUST, Book
from plfeedback_energy.replay.sessions import Session
from plfeedback_energy.valuation.intrinsic import Region, best_schedule, regions_of
from plfeedback_energy.valuation.program import Program

_SHAPE_COST = 0.01
"""The share of the price that the first schedule gives up for each unit that it keeps out of the spot market."""
_LEAST_GAIN = 1e-6  # Of the worth of a full store.
_CAPACITY, _PRICE, _CHURN = 1e4, 1e3, 1e-4  # As in the intrinsic value's programme.


class Locker:
    """Its first schedule serves every history that opens with the same session.

    Attributes:
        is_local: Whether rates that are not concave confine the search for a re-trade to schedules near the last.
    """

    def __init__(self, deal: Deal, first: Session) -> None:
        self._asset, self._values, best = deal.asset, deal.model.forward_values, best_schedule(deal).levels
        self._regions = regions_of(deal)
        self.is_local = any(len(options) > 1 for options in self._regions)
        self._volume, self._money = deal.asset.capacity / _CAPACITY, float(np.abs(self._values).max()) / _PRICE
        book = Book(deal.asset, [first])
        book.moves = deal.asset.moves_of(best)
        self._first = self._best(book, first, is_first=True) or (book.moves, np.zeros(len(first.products)))

    def locked(self, sessions: list[Session]) -> Book:
        book = Book(self._asset, sessions)
        book.moves = self._first[0].copy()
        book.trade(sessions[0], self._first[1])
        return book

    def rolled(self, sessions: list[Session]) -> Book:
        book = self.locked(sessions)
        for session in sessions[1:]:
            for is_wide in (True, False) if self.is_local else (False,):
                if (found := self._best(book, session, is_wide=is_wide)) and self._gains(book, session, *found):
                    book.moves = found[0]
                    book.trade(session, found[1])
        return book

    def _gains(self, book: Book, session: Session, moves: Array, volumes: Array) -> bool:
        """Whether a re-trade leaves later spot trades as they were, and gains by the ledger's own arithmetic."""
        asset, step, deliveries = self._asset, session.step, book.deliveries(session)
        before, after = book.gas(book.moves) - book.forward, book.gas(moves) - book.forward - volumes @ deliveries
        if np.abs(after - before)[max(step + 1, 0) :].max(initial=0) > DUST * asset.capacity:
            return False
        rises = asset.levels_of(moves.tolist()) - book.levels
        quotes = np.array([session.quote(product) for product in session.products])
        at_quotes = (volumes * quotes) @ deliveries + session.price * (after - before)
        cost = at_quotes @ asset.payment_discounts
        cost += (abs(volumes) @ deliveries + abs(after) - abs(before)) @ asset.half_spreads
        cost += (book.fees(moves) - book.fees(book.moves)).sum() + rises[:-1] @ asset.holding_costs
        return bool(asset.final_value * rises[-1] - cost > _LEAST_GAIN * asset.capacity * self._money * _PRICE)

    def _best(
        self, book: Book, session: Session, *, is_first: bool = False, is_wide: bool = False
    ) -> tuple[Array, Array] | None:
        """The moves of all steps, and the volume a day to buy of each product, by a linear programme."""
        asset, volume, money, program = self._asset, self._volume, self._money, Program()
        start, deliveries, gas = max(session.step, 0), book.deliveries(session), book.gas(book.moves)

        def traded(price: float, spread: float) -> list[tuple[int, float]]:
            return [(program.variable((sign * price + spread) / money + _CHURN), sign) for sign in (1, -1)]

        worths, spreads = deliveries @ asset.payment_discounts, deliveries @ asset.half_spreads
        forwards = [traded(session.quote(each) * worths[k], spreads[k]) for k, each in enumerate(session.products)]
        moves = self._within_terms(program, book, start, is_wide=is_wide)
        shapes = [list[tuple[int, float]]() for _ in forwards]
        for n, (into, out) in enumerate(moves, start):
            covering = np.flatnonzero(deliveries[:, n]).tolist()
            bought = [term for k in covering for term in forwards[k]]
            if n == session.step:
                bought += traded(session.price * asset.payment_discounts[n], asset.half_spreads[n])
            elif is_first:
                charge = _SHAPE_COST * abs(self._values[n]) * bool(covering)
                bought += (spot := traded(self._values[n], asset.half_spreads[n] + charge))
                for k in covering:
                    shapes[k] += spot
            settled = (book.forward[n] if is_first or n == session.step else gas[n]) / volume
            needed = [(into, asset.gas_in[n]), (out, -asset.gas_out[n])]
            program.require([*needed, *((each, -sign) for each, sign in bought)], settled, settled)
        for shape in filter(None, shapes):
            program.require(shape, 0, 0)
        if (x := program.solve()[0]) is None:
            return None
        found = np.concatenate([book.moves[:start], [volume * (x[into] - x[out]) for into, out in moves]])
        return found, np.array([volume * (x[buy] - x[sell]) for (buy, _), (sell, _) in forwards])

    def _within_terms(self, program: Program, book: Book, start: int, *, is_wide: bool) -> list[tuple[int, int]]:
        """The variables of each later step's injection and withdrawal, with every cost but that of gas."""
        asset, volume, money, moves = self._asset, self._volume, self._money, []
        levels, level = book.levels, program.variable()
        program.require([(level, 1.0)], *[max(levels[start], 0) / volume] * 2)
        regions = [
            _around(options, at, move if is_wide and n > start else None, MARGIN * asset.capacity)
            for n, (options, at, move) in enumerate(zip(self._regions, levels, [*book.moves, None], strict=True))
        ]
        for n in range(start, asset.steps):
            into = program.variable(book.fees_in[n] / money + _CHURN)
            out = program.variable(-book.fees_out[n] / money + _CHURN, max(*asset.at[n].withdrawal.volumes, 0) / volume)
            for sign, lines in zip((1, -1), regions[n].rates, strict=True):
                for intercept, slope in lines:
                    program.require([(into, sign), (out, -sign), (level, -slope)], high=intercept / volume)
            cost = asset.holding_costs[n + 1] if n + 1 < asset.steps else -asset.final_value
            before, level, region = level, program.variable(cost / money), regions[n + 1]
            program.require([(level, 1.0)], region.low / volume, region.high / volume)
            program.require([(before, asset.kept[n]), (into, 1.0), (out, -1.0), (level, -1.0)], 0, 0)
            moves.append((into, out))
        if asset.budget:
            left = max(asset.budget.total - book.moves[:start].clip(min=0).sum(), 0)
            program.require([(into, 1.0) for into, _ in moves], high=left / volume)
        return moves


def _around(options: list[Region], level: float, move: float | None, margin: float) -> Region:
    """The region that holds a level. Given a move, it takes in its neighbours that allow that, at their least rates.

    So a search may either use a band's full rates, or change the day on which the band is crossed.
    """
    if len(options) == 1:
        return options[0]
    own = min(range(len(options)), key=lambda k: max(options[k].low - level, level - options[k].high))
    if move is None:
        return options[own]
    least = np.array(
        [[min(a + b * end for a, b in lines for end in each[:2]) for lines in each.rates] for each in options]
    )
    allows = (least[:, 0] >= move - margin) & (least[:, 1] >= -move - margin)
    touch = [upper.low - lower.high < 2 * margin for lower, upper in pairwise(options)]
    groups = np.cumsum([0, *~(allows[:-1] & allows[1:] & touch)])
    if len(joined := np.flatnonzero(groups == groups[own])) == 1:
        return options[own]
    return Region(options[joined[0]].low, options[joined[-1]].high, [{(rate, 0.0)} for rate in least[joined].min(0)])

"""The optimal policy at a desk: it plans on the day's curve, moves gas, and keeps its deltas hedged."""

from functools import partial

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.deal import Deal
from plfeedback_energy.replay.book import Book
from plfeedback_energy.replay.outlook import Anchor, Outlook, Reading
from plfeedback_energy.replay.plan import Lattice, Plan
from plfeedback_energy.replay.sessions import Session
from plfeedback_energy.valuation.states import by_column

_HEDGE_BAND = 0.05
"""With a spread, a hedge stands until it is off by this share of the largest daily move."""
_STALE = 0.005  # A month that is this far from the plan's model calls for a new plan.


class Policy:
    """Its first plan serves every history that opens with the same session."""

    def __init__(self, deal: Deal, outlook: Outlook, first: Session) -> None:
        self._deal, self._outlook, self._lattice = deal, outlook, Lattice(deal)
        self._first = self._planned(first.step, outlook.first_view(first))

    def trade(self, sessions: list[Session]) -> tuple[Book, Book]:
        """The books without hedges and with them. They move the same gas."""
        asset, (anchor, plan) = self._deal.asset, self._first
        bare, hedged = Book(asset, sessions), Book(asset, sessions)
        level, injected = np.array([asset.opening], float), np.zeros(1)
        reading: Reading | None = None
        for session in sessions:
            step, date = session.step, max(session.step + 1, 0)
            reading = self._outlook.read(anchor, session, reading)
            is_stale = np.abs(self._misses(step, reading)).max(initial=0) > _STALE
            if date not in plan.tables or (is_stale and step >= anchor.step + self._lattice.period):
                del plan  # Two need not be in memory at once.
                anchor, plan = self._planned(step, reading.view)
                reading = self._outlook.read(anchor, session)
            weights = self._lattice.basis.expected(date, reading.factors[None], (date - step) * asset.decisions.dt)
            table, states = plan.tables[date] @ weights[:, 0], self._lattice.states[date]
            if step >= 0:
                values = table[:, :1] + table[:, 1:] @ self._misses(step, reading)[:, None]
                price = np.array([session.price * asset.payment_discounts[step]])
                move = states.best_moves(by_column(values), price, level, injected)
                bare.moves[step] = hedged.moves[step] = move.item()
                level, injected = asset.kept[step] * level + move, injected + move.clip(min=0)
            if session.products and (session is sessions[0] or (session.day - session.traded).days == 1):
                slopes = sum(table[rows[0], 1:] * share[0] for rows, share in states.stencil(level, injected))
                daily = (slopes / self._by_month(step, reading.modelled))[self._lattice.months[date:]]
                _rebalance(hedged, session, -daily)
        return bare, hedged

    def _planned(self, step: int, view: Array) -> tuple[Anchor, Plan]:
        anchor = self._outlook.anchored(step, view)
        return anchor, Plan(self._lattice, max(step + 1, 0), partial(self._outlook.prices, anchor))

    def _by_month(self, step: int, curve: Array) -> Array:
        """The discounted sum of each month's prices after this step, from the last month back."""
        date, discounts = max(step + 1, 0), self._deal.asset.payment_discounts
        worths = curve[date - step : len(discounts) - step] * discounts[date:]
        return np.bincount(self._lattice.months[date:], worths).astype(float)

    def _misses(self, step: int, reading: Reading) -> Array:
        return self._by_month(step, reading.view) / self._by_month(step, reading.modelled) - 1


def _rebalance(book: Book, session: Session, wanted: Array) -> None:
    """Trades the products that bring the forward purchases of the last days nearest to those `wanted`.

    The days before the first product no longer trade, so what they lack is stacked on that one.
    """
    date, asset = len(book.forward) - len(wanted), book.asset
    deliveries, lacking = book.deliveries(session)[:, date:], wanted - book.forward[date:]
    front = deliveries[0]
    lacking += front * lacking[: front.argmax()].sum() / front.sum()
    volumes = np.linalg.lstsq(deliveries.T, lacking, rcond=None)[0]
    band = _HEDGE_BAND * np.abs(asset.move_range).max() * bool(asset.contract.bid_offer)
    book.trade(session, np.where(np.abs(volumes) > band, volumes, 0.0))

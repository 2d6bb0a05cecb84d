"""A strategy's moves and forward trades, and the cash that they come to.

A forward delivers the same volume on each of its days. Whatever the day's move needs beyond that, or leaves over, is
traded at the day's price. All gas is paid for when the contract says, whenever it was traded.
"""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.assets.inventory import Inventory
from plfeedback_energy.replay.sessions import Session
from plfeedback_energy.valuation.products import Product

DUST = 1e-9
"""The share of the capacity under which a volume is only rounding."""


class Entry(NamedTuple):
    """A row of the ledger. Volumes bought or injected are positive, and so is money received."""

    trade_date: date
    entry: str
    first_day: date
    last_day: date
    volume: float
    price: float | None
    spread: float
    cash: float
    present_value: float


class Book:
    """It starts with no move and no trade.

    Attributes:
        moves: The move of each step.
        forward: The gas that forward trades deliver in each step.
        fees_in, fees_out: The asset's `money_in` and `money_out` without the spread, which only net trades pay.
    """

    def __init__(self, asset: Inventory, sessions: list[Session]) -> None:
        self.asset, self._sessions = asset, sessions
        self.moves, self.forward = np.zeros(asset.steps), np.zeros(asset.steps)
        self.trades: list[tuple[Session, Product, float]] = []
        self.fees_in = asset.money_in - asset.half_spreads * np.abs(asset.gas_in)
        self.fees_out = asset.money_out + asset.half_spreads * asset.gas_out

    def deliveries(self, session: Session) -> Array:
        """`(products, steps)`: one on the days of each of a session's products."""
        days = np.zeros((len(session.products), self.asset.steps))
        for row, product in zip(days, session.products, strict=True):
            row[session.days_of(product)] = 1
        return days

    def trade(self, session: Session, volumes: Array) -> None:
        """Buy these volumes a day of the session's products."""
        for product, volume in zip(session.products, volumes.tolist(), strict=True):
            if abs(volume) > DUST * self.asset.capacity:
                self.forward[session.days_of(product)] += volume
                self.trades.append((session, product, volume))

    def gas(self, moves: Array) -> Array:
        """What these moves need bought, with fuel. Gas to sell is negative."""
        return moves * np.where(moves > 0, self.asset.gas_in, self.asset.gas_out)

    def fees(self, moves: Array) -> Array:
        """The present value of what these moves pay, besides gas."""
        return moves * np.where(moves > 0, self.fees_in, self.fees_out)

    @property
    def levels(self) -> Array:
        return self.asset.levels_of(self.moves.tolist())

    @property
    def profit(self) -> float:
        return sum(entry.present_value for entry in self.ledger())

    def ledger(self) -> list[Entry]:
        """In the order of the trade dates whose prices were used."""
        forwards = [self._gas(each, "forward", product, volume) for each, product, volume in self.trades]
        return sorted([*forwards, *self._daily()], key=lambda entry: entry.trade_date)

    def _gas(self, session: Session, entry: str, product: Product, daily: float) -> Entry:
        half, volume = self.asset.contract.bid_offer / 2, daily * product.days
        quote = session.quote(product)
        cash = -volume * quote - abs(volume) * half
        discount = float(self.asset.payment_discounts[session.days_of(product)].mean())
        return Entry(session.traded, entry, *product, volume, quote, abs(volume) * half, cash, cash * discount)

    def _daily(self) -> Iterator[Entry]:
        asset, dust, levels = self.asset, DUST * self.asset.capacity, self.levels.tolist()
        discounts = asset.contract.discounts(asset.decisions.times).tolist()
        net, fees = (self.gas(self.moves) - self.forward).tolist(), self.fees(self.moves).tolist()
        # A strike is paid with the gas, and a fee on its day.
        strikes = self.moves * asset.unit_cost()[1]
        paid = (strikes / asset.payment_discounts + (fees - strikes) / discounts[:-1]).tolist()

        def other(session: Session, entry: str, day: date, volume: float, cash: float, worth: float) -> Entry:
            return Entry(session.traded, entry, day, day, volume, None, 0.0, cash + 0.0, worth + 0.0)

        for n, session in enumerate(self._sessions[-asset.steps :]):
            if abs(move := float(self.moves[n])) > dust:
                yield other(session, "move", session.day, move, -paid[n], -fees[n])
            if abs(net[n]) > dust:
                yield self._gas(session, "spot", Product(session.day, session.day), net[n])
            if holding := float(asset.holding_costs[n]) * levels[n]:
                yield other(session, "inventory_cost", session.day, levels[n], -holding / discounts[n], -holding)
        if left := asset.final_value * levels[-1]:
            yield other(session, "final_value", asset.contract.end, levels[-1], left / discounts[-1], left)

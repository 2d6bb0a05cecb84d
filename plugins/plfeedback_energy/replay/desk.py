"""One contract, valued on its first curve and then traded by each strategy."""

from functools import cached_property

from plfeedback import InputError
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.deal import Deal
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.building import price_model
from plfeedback_energy.replay.book import Book
from plfeedback_energy.replay.locking import Locker
from plfeedback_energy.replay.outlook import Outlook
from plfeedback_energy.replay.policy import Policy
from plfeedback_energy.replay.sessions import Session
from plfeedback_energy.storage import StorageAsset
from plfeedback_energy.swing import SwingAsset
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.intrinsic import best_schedule

STRATEGIES = ("intrinsic", "rolling_intrinsic", "unhedged", "hedged")
_ASSETS = {"storage": StorageAsset, "swing": SwingAsset}


class Desk:
    """It can trade any history that opens with the session `first`, and shares that day's work between them."""

    def __init__(self, contract: Contract, first: Session, source: str) -> None:
        terms, decisions = contract.model.values() if contract.model else {}, Decisions(contract.delivery)
        asset = _ASSETS[contract.kind](contract, decisions, source)
        days = slice(-first.step, decisions.steps - first.step)
        if (first.curve[days] <= 0).any():
            raise InputError(f"The curve of {first.traded} has a price that is not positive. Correct it, or blank it.")
        self._first, self._outlook = first, Outlook(terms, first, source)
        forwards = self._outlook.first_view(first)[days].tolist()
        self.deal = Deal(asset, price_model(terms, decisions, forwards, asset.payment_discounts, source))
        self.intrinsic = best_schedule(self.deal).value

    @cached_property
    def value(self) -> float:
        """What the policy is expected to earn, before the cost of hedging."""
        return ValueGrid(self.deal, memory=0).value if self.deal.model.noise_dim else self.intrinsic

    @cached_property
    def locker(self) -> Locker:
        return Locker(self.deal, self._first)

    @cached_property
    def policy(self) -> Policy:
        return Policy(self.deal, self._outlook, self._first)

    def trade(self, sessions: list[Session]) -> dict[str, Book]:
        books = self.locker.locked(sessions), self.locker.rolled(sessions), *self.policy.trade(sessions)
        return dict(zip(STRATEGIES, books, strict=True))

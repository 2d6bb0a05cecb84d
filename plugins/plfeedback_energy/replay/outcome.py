"""The replay of one contract, as plain data."""

from dataclasses import dataclass
from datetime import date
from typing import Any

from plfeedback.toolkit import Finding
from plfeedback_energy.calibration import fit_history
from plfeedback_energy.calibration.market import Market
from plfeedback_energy.contracts.base import Contract, ModelTerms
from plfeedback_energy.contracts.pricing import for_contract
from plfeedback_energy.curves import ForwardCurve
from plfeedback_energy.notes import about
from plfeedback_energy.replay.desk import Desk
from plfeedback_energy.replay.sessions import Session, doubts_about
from plfeedback_energy.replay.years import years_after

_LOCAL = (
    "its rates are not concave, so re-trades were sought only near the schedule in hand. A full search could earn more "
    "than `rolling_intrinsic`."
)


@dataclass(frozen=True)
class Outcome:
    """Money is discounted to the valuation date. Dictionaries other than `model` are by strategy.

    Attributes:
        first_curve: The trade date of the curve that gave the initial values.
        spreads: What went to `bid_offer`, undiscounted.
        prices, levels: The price of each gas day, and the inventory at its start and after the last.
        ledger: Rows of `Entry`, each after the name of its strategy.
        notes: Pairs of a code and a message.
    """

    start: str
    end: str
    first_curve: str
    model: dict[str, Any]
    initial_value: float
    initial_intrinsic: float
    strategies: dict[str, float]
    spreads: dict[str, float]
    prices: list[float]
    levels: dict[str, list[float]]
    ledger: list[list[Any]]
    notes: list[tuple[str, str]]


def replay(contract: Contract, market: Market, sessions: list[Session], source: str, fit_years: int | None) -> Outcome:
    """With `fit_years`, the model is fitted to so many years of trade dates before the first curve's."""
    first, notes = sessions[0], list(doubts_about(sessions, contract, market.source))
    if fit_years:
        fit = fit_history(market.history(years_after(first.traded, -fit_years), first.traded), doubts=False)
        contract = contract.model_copy(update={"model": ModelTerms.model_validate(fit.parameters)})
        doubts = [note for note in fit.notes if note.doubts_value and note not in market.notes]
        notes += [Finding(note.code, f"In the fit for {contract.start.year}: {note}") for note in doubts]
    desk = Desk(contract, first, source)
    forwards = dict(zip(desk.deal.decisions.days, desk.deal.model.forwards.tolist(), strict=True))
    notes += for_contract(ForwardCurve(forwards, market.source), contract, source)[1]
    books = desk.trade(sessions)
    notes += [about(source, "rolling_is_local", _LOCAL)] * desk.locker.is_local
    ledgers = {name: book.ledger() for name, book in books.items()}
    return Outcome(
        str(contract.first_day),
        str(contract.end),
        str(first.traded),
        contract.model.values() if contract.model else {},
        desk.value,
        desk.intrinsic,
        {name: sum((entry.present_value for entry in entries), 0.0) for name, entries in ledgers.items()},
        {name: sum((entry.spread for entry in entries), 0.0) for name, entries in ledgers.items()},
        [session.price for session in sessions if session.step >= 0],
        {name: book.levels.tolist() for name, book in books.items()},
        [
            [name, *(str(cell) if isinstance(cell, date) else cell for cell in entry)]
            for name, entries in ledgers.items()
            for entry in entries
        ],
        [(note.code, str(note)) for note in notes],
    )

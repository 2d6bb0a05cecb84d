"""The replay of one contract, as plain data."""

from dataclasses import dataclass
from datetime import date
from typing import Any

from plfeedback import InputError
from plfeedback.toolkit import Finding
from plfeedback_energy.calibration import fit_history
from plfeedback_energy.calibration.market import Market
from plfeedback_energy.contracts.base import Contract, ModelTerms
from plfeedback_energy.contracts.pricing import for_contract
from plfeedback_energy.curves import ForwardCurve
from plfeedback_energy.notes import about
from plfeedback_energy.replay.book import Entry
from plfeedback_energy.replay.desk import Desk
from plfeedback_energy.replay.sessions import Session, doubts_about
from plfeedback_energy.replay.years import years_after

_MONTH = 31
_LOCKED = 0.01  # A profit within this share of the intrinsic value counts as locked.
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
    first, notes = sessions[0], list(doubts_about(sessions, contract, market))
    if fit_years:
        model, doubts = _fitted(market, first.traded, fit_years)
        contract = contract.model_copy(update={"model": model})
        notes += [Finding(note.code, f"In the fit for {contract.start.year}: {note}") for note in doubts]
    desk = Desk(contract, first, source)
    forwards = dict(zip(desk.deal.decisions.days, desk.deal.model.forwards.tolist(), strict=True))
    notes += for_contract(ForwardCurve(forwards, market.source), contract, source)[1]
    books = desk.trade(sessions)
    notes += [about(source, "rolling_is_local", _LOCAL)] * desk.locker.is_local
    ledgers = {name: book.ledger() for name, book in books.items()}
    profits = {name: sum((entry.present_value for entry in entries), 0.0) for name, entries in ledgers.items()}
    if not any(note.code == "not_locked" for note in notes):
        notes += _unlocked(ledgers["intrinsic"], first, profits["intrinsic"], desk.intrinsic, source)
    return Outcome(
        str(contract.first_day),
        str(contract.end),
        str(first.traded),
        contract.model.values() if contract.model else {},
        desk.value,
        desk.intrinsic,
        profits,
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


def _fitted(market: Market, before: date, years: int) -> tuple[ModelTerms, list[Finding]]:
    """A price that is not positive is left out and not refused, since blanking it would change the replay too."""
    since = years_after(before, -years)
    try:
        fit = fit_history(market.positive().history(since, before), doubts=False)
    except InputError as error:
        raise InputError(f"--calibrate cannot fit the prices from {since} to {before}. {error}") from error
    doubts = [note for note in fit.notes if note.doubts_value and note not in market.notes]
    if days := [day for day in market.not_positive if since <= day < before]:
        left_out = f"prices that are not positive were left out, on {len(days):,} of its dates from {days[0]}."
        doubts.append(about(market.source, "doubtful_rows", left_out))
    if ((start := min(market.curves)) - since).days > _MONTH:
        short = (
            f"its curves start on {start}, so the fit has only {(before - start).days:,} days, not all from {since}."
        )
        doubts.append(about(market.source, "doubtful_rows", short))
    return ModelTerms.model_validate(fit.parameters), doubts


def _unlocked(ledger: list[Entry], first: Session, profit: float, value: float, source: str) -> list[Finding]:
    """Outages, limits and sloping rates give the intrinsic schedule a shape that flat forwards cannot lock."""
    days = sum(each.entry == "spot" and each.first_day > first.day for each in ledger)
    if not days or abs(profit - value) <= _LOCKED * abs(value):
        return []
    shape = (
        f"from {first.traded}, `intrinsic` is not flat within the quoted products, and trades at spot on {days:,} "
        f"days, so its profit is not locked. On the first curve it was worth {value:,.2f}."
    )
    return [about(source, "not_locked", shape)]

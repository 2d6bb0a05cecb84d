"""Prices the balance of the month, which an exchange's file of whole months leaves out."""

from dataclasses import replace
from datetime import date, timedelta
from statistics import fmean

from plfeedback import InputError
from plfeedback_energy.curves.forward import ForwardCurve
from plfeedback_energy.curves.frame import shortened
from plfeedback_energy.curves.labels import Period, months_from
from plfeedback_energy.curves.limits import MAX_PRICE
from plfeedback_energy.notes import about, warn_of_doubts

_EXPIRY_DAYS = 7
"""Futures on the next month stop trading within so many days of its start."""
_LONGEST_BREAK = 5
"""Days from the Thursday before Easter to the next working day."""
_USUAL_RATIO = 2
"""Between the balance of a month and the next month. Pence a therm and euros a MWh differ by more."""


def balance_rule(given: str | float) -> str | float:
    """`day_ahead`, `front_month`, or a price."""
    if (name := str(given).strip().lower().replace("-", "_")) in ("day_ahead", "front_month"):
        return name
    try:
        if abs(price := float(given)) <= MAX_PRICE:
            return price
    except ValueError:
        pass
    raise InputError(f"--balance is {given}. Give a price such as 24.5, or day_ahead, or front_month.")


def with_balance(curve: ForwardCurve, rule: str | float, today: date | None = None) -> ForwardCurve:
    """The curve with a price for each day from `today` to its front month, and a note that says which.

    Args:
        rule: A price in the curve's unit, `day_ahead` or `front_month`.
        today: The first day that is wanted. It stands in for a trade date that the curve lacks, and by default is that.
    """
    rule, first = balance_rule(rule), today or curve.trade_date
    if first is None:
        raise InputError(f"{curve.source} has no trade date, so --balance cannot tell the month. Pass --as_of.")
    if not (days := _unpriced(curve, first)):
        idle = about(curve.source, "idle_flag", "No day of the month lacks a price, so --balance has no effect.")
        return replace(curve, notes=(*curve.notes, idle))
    if isinstance(rule, float):
        price, origin = rule, "as given"
    elif found := _quotes(curve, first).get(rule):
        price, origin = found
    else:
        raise InputError(f"{curve.source} has no {rule.replace('_', '-')} quote. Pass {_choices(curve, first)}.")
    priced = f"{price:.10g} {curve.unit}".strip()
    filled = f"It has no price for {in_runs(days)}. --balance gave {priced}, {origin}."
    notes = [about(curve.source, "balance_filled", filled)]
    front, _ = _quotes(curve, first).get("front_month", (0.0, ""))
    if isinstance(rule, float) and front > 0 and not 1 / _USUAL_RATIO <= price / front <= _USUAL_RATIO:
        doubt = f"--balance is {priced}, but the front month is {front:.6g}. Check that it is in the file's unit."
        notes.append(about(curve.source, "doubtful_prices", doubt))
    warn_of_doubts(notes)
    return replace(curve, daily={**curve.daily, **dict.fromkeys(days, price)}, notes=(*curve.notes, *notes))


def in_runs(days: list[date]) -> str:
    """In words, with days in a row joined."""
    runs = ForwardCurve(dict.fromkeys(days, 0.0)).rows() if days else []
    return shortened([start if start == end else f"{start} to {end}" for start, end, _ in runs])


def require_balance(curve: ForwardCurve, first: date, end: date) -> None:
    """Refuse a curve whose gap before `end` is one that `--balance` fills."""
    if (days := _unpriced(curve, first)) and days[0] < end and _front_month(curve, first).start in curve.daily:
        raise InputError(
            f"{curve.source} has no price for {days[0]}: it lacks the balance of the month. Pass "
            f"{_choices(curve, first)} to `plfeedback value` or `plfeedback curve`, or add a quote for those days."
        )


def _front_month(curve: ForwardCurve, first: date) -> Period:
    """The month after the trade date's, or the one after that if it has just expired."""
    traded = curve.trade_date or first
    month = months_from(traded, 1)
    has_expired = (month.start - traded).days <= _EXPIRY_DAYS and month.end not in curve.daily
    return months_from(traded, 2) if has_expired and max(curve.daily) > month.end else month


def _unpriced(curve: ForwardCurve, first: date) -> list[date]:
    first = max(first, curve.trade_date or first)  # Days that are past are no part of the balance.
    days = (first + timedelta(n) for n in range((_front_month(curve, first).start - first).days))
    return [day for day in days if day not in curve.daily]


def _quotes(curve: ForwardCurve, first: date) -> dict[str, tuple[float, str]]:
    """For each rule that the file has a quote for, its price and where that is from."""
    found, traded, month = {}, curve.trade_date or first, _front_month(curve, first)
    if ahead := [p.start for p in curve.quoted if p.days == 1 and 0 < (p.start - traded).days <= _LONGEST_BREAK]:
        found["day_ahead"] = curve.daily[min(ahead)], f"the day-ahead quote for {min(ahead)}"
    days = [month.start + timedelta(n) for n in range(month.days)]
    if prices := [curve.daily[day] for day in days if day in curve.daily]:
        found["front_month"] = float(f"{fmean(prices):.13g}"), f"the price of the front month, {month.start:%Y-%m}"
    return found


def _choices(curve: ForwardCurve, first: date) -> str:
    quoted = (f"--balance {rule} ({price:.6g})" for rule, (price, _) in _quotes(curve, first).items())
    return " or ".join([*quoted, "--balance PRICE"])

"""Sets a forward curve against a contract: its units, its age and its shape."""

from datetime import date

from plfeedback import InputError
from plfeedback.toolkit import Finding
from plfeedback_energy.contracts.base import Contract, Units
from plfeedback_energy.contracts.portfolio import PortfolioContract
from plfeedback_energy.curves import ForwardCurve
from plfeedback_energy.curves.balance import require_balance
from plfeedback_energy.curves.units import Unit, is_shared
from plfeedback_energy.notes import about

_STALE_DAYS = 7
_YEAR, _HALF_YEAR = 360, 180
_HOURS_AVERAGED = (
    "its hours were averaged to one price a day, and the contract decides once a day. So the value and its optimum "
    "leave out all that moves within a day are worth, which for a battery or a plant may be nearly everything. "
    "A contract with `kind: battery` trades each period."
)


def for_contract(curve: ForwardCurve, contract: Contract, source: str) -> tuple[ForwardCurve, list[Finding]]:
    """The curve in the contract's units, and the doubts about the pair. A curve that lacks a day is refused."""
    if curve.trade_date and curve.trade_date > contract.first_day and contract.first_day not in curve.daily:
        raise InputError(f"{_about_age(curve, contract)} It has no price for {contract.first_day}.")
    require_balance(curve, contract.first_day, contract.end)
    curve = curve.in_units(contract.units.currency, contract.units.volume)
    prices = curve.prices(contract.first_day, contract.end)
    parts = {source: contract}
    if isinstance(contract, PortfolioContract):
        parts = {f"{source}, {name}": part for name, part in contract.parts.items()}
    doubts = {
        "curve_is_stale": _about_age(curve, contract),
        "curve_is_flat": any(part.earns_seasonal_spreads for part in parts.values()) and _about_shape(curve, contract),
        "hours_averaged": curve.is_intraday and f"{curve.source}: {_HOURS_AVERAGED}",
    }
    found = [Finding(code, doubt) for code, doubt in doubts.items() if doubt]
    for name, part in parts.items():
        for doubt in _about_scale(part, prices):
            found.append(about(source if doubt.startswith("bid_offer") else name, "doubtful_term", doubt))
    return curve, list(dict.fromkeys(found))


def assumed_units(curve: ForwardCurve, units: Units) -> list[Finding]:
    """What is assumed where only one side states a unit, or where a sign belongs to several currencies."""
    stated, notes = Unit.parse(curve.unit), []
    pairs = {"currency": (stated.currency, units.currency), "volume": (stated.volume, units.volume)}
    if lacking := {name: theirs for name, (ours, theirs) in pairs.items() if theirs and not ours}:
        notes.append(
            f"It states no {' or '.join(lacking)}, so its prices are taken to be in the contract's: "
            f"{Unit(stated.currency or units.currency, stated.volume or units.volume)}."
        )
    if lacking := {name: ours for name, (ours, theirs) in pairs.items() if ours and not theirs}:
        notes.append(
            f"The contract states no {' or '.join(lacking)}, so it is taken to be in the curve's: "
            f"{' and '.join(lacking.values())}."
        )
    if units.currency and is_shared(stated.currency) and stated.currency != units.currency:
        notes.append(f"Several currencies write {stated.currency}. It is taken to be the contract's {units.currency}.")
    return [about(curve.source, "units_read", note) for note in notes]


def _about_age(curve: ForwardCurve, contract: Contract) -> str | None:
    traded, today = curve.trade_date, contract.valued_on
    if traded is None or 0 <= (today - traded).days <= _STALE_DAYS:
        return None
    if traded > today:
        inventory = ", and that day's inventory" if traded > contract.start else ""
        return (
            f"{curve.source} is from {traded}, after the valuation date, {today}. To value the contract as of the "
            f"curve, give it `valuation_date: {traded}`{inventory}."
        )
    age = f"{curve.source} is from {traded}, {(today - traded).days:,} days before"
    if contract.valuation_date:
        return f"{age} valuation_date ({today}). Use a newer curve, or write `valuation_date: {traded}`."
    return (
        f"{age} the contract starts. The value is as of {today}, so it leaves out interest and the moves of prices "
        f"until then. To count them, add this line to the contract: `valuation_date: {traded}`."
    )


def _about_shape(curve: ForwardCurve, contract: Contract) -> str | None:
    for first, last, price in curve.rows():
        first, last = date.fromisoformat(first), date.fromisoformat(last)
        shared = (min(last, contract.end) - max(first, contract.first_day)).days
        if (last - first).days >= _YEAR and shared >= _HALF_YEAR:
            return (
                f"{curve.source} has no shape inside the year: it is flat at {price:.6g} from {first} to {last}. "
                "A storage earns the spread between seasons, so add quotes for months, quarters or seasons."
            )
    return None


def _about_scale(contract: Contract, prices: list[float]) -> list[str]:
    """Money that is out of scale with the curve is usually in another unit."""
    typical, usual = sum(map(abs, prices)) / len(prices), contract.usual_amounts
    return [
        f"{name} is {amount:,.10g}, but the curve's prices are about {typical:,.4g}. Give it as money for one unit, "
        "in the contract's currency and volume."
        for name, kind, stated in contract.amounts()
        if (amount := abs(stated)) and typical and not usual[kind][0] < amount / typical < usual[kind][1]
    ]

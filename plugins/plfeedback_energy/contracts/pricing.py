"""Sets a forward curve against a contract: its units, its age and its shape."""

from datetime import date

from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.contracts.storage import StorageContract
from plfeedback_energy.curves import ForwardCurve

_STALE_DAYS = 7
_YEAR, _HALF_YEAR = 360, 180


def for_contract(curve: ForwardCurve, contract: Contract) -> tuple[ForwardCurve, list[str]]:
    """The curve in the contract's units, and the doubts about the pair. A curve that lacks a day is refused."""
    curve = curve.in_units(contract.units.currency, contract.units.volume)
    prices = curve.prices(contract.first_day, contract.end)
    doubts = [_about_age(curve, contract)]
    if isinstance(contract, StorageContract):
        doubts.append(_about_shape(curve, contract))
    doubts += _about_scale(contract, prices)
    return curve, [doubt for doubt in doubts if doubt]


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
    typical = sum(map(abs, prices)) / len(prices)
    # The least and the most that are usual, as multiples of the price.
    usual = dict.fromkeys(("strike", "final_value"), (1 / 30, 30.0))
    usual |= {"injection_cost": (0.0, 1.0), "withdrawal_cost": (0.0, 1.0), "inventory_cost": (0.0, 0.1)}
    return [
        f"{name} is {amount:,.10g}, but the curve's prices are about {typical:,.4g}. Give it as money for one unit, "
        "in the contract's currency and volume."
        for name, (least, most) in usual.items()
        if (amount := abs(getattr(contract, name, 0))) and typical and not least < amount / typical < most
    ]

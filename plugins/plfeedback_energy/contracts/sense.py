"""Checks for terms that are valid, but unlikely to be what their author meant. `written` is the terms as text."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from plfeedback_energy.contracts.terms import percentage

# Shares from which a number is more likely a percentage that lacks its sign.
_HIGH_SHARES = {"injection_fuel": 0.15, "withdrawal_fuel": 0.15, "inventory_loss": 0.005}
_HIGH_INTEREST, _HIGH_LONG_VOL = 0.25, 3.0
_LARGE_STORE = 100
_SLOW_DAYS = 10_000
_FEW_SPIKES = 0.005
_VOLUMES = "capacity initial_inventory final_inventory injection withdrawal daily_max total_min total_max".split()


def about_rates(written: dict[str, Any]) -> Iterator[str]:
    """Yearly rates that look like percentages without their sign."""
    interest = written.get("interest_rate")
    rates = _bare([rate for _, rate in interest] if isinstance(interest, list | tuple) else [interest])
    if (rate := max(rates, key=abs, default=0)) and abs(rate) >= _HIGH_INTEREST:
        yield _lacks_its_sign("interest_rate", rate, " a year")
    for name in ("long_vol", "seasonal_vol"):
        for vol in _bare([dict(written.get("model") or {}).get(name)]):
            if vol >= _HIGH_LONG_VOL:
                yield _lacks_its_sign(f"model.{name}", vol, " a year")


def about_spikes(rate: float, size: float, days: int) -> Iterator[str]:
    """Spikes whose effect a sample of paths is likely to miss."""
    if size >= 0.5:
        yield (
            f"model.spike_size is {size:g}, and from 0.5 up the price has no variance. Few paths meet the spikes that "
            "matter, so the network's value, the deltas and the sensitivities may be off by many standard errors. "
            "Trust the range of the optimum only where it holds the grid value."
        )
    if rate * days / 365 < _FEW_SPIKES:
        yield (
            f"model.spike_rate is {rate:g} a year, so under {_FEW_SPIKES:.1%} of paths meet a spike, too few to "
            "measure the sensitivities to spikes. If it is a rate a day, multiply it by 365."
        )


def about_grouping(written: dict[str, Any], names: Iterable[str] = _VOLUMES) -> Iterator[str]:
    for name in names:
        if isinstance(text := written.get(name), str) and re.fullmatch(r"[1-9]\d{0,2}\.\d00", text):
            yield f"{name} is {text}, which is read as {float(text):g}. If the point groups thousands, leave it out."


def looks_like_a_share(volume: float, most: float) -> bool:
    return most >= _LARGE_STORE and _are_fractions([volume])


def fractions_in(written: dict[str, Any], capacity: float, unit: str) -> Iterator[str]:
    """Inventories under one unit in a large store: fractions of its capacity, almost surely."""
    for term, levels in _bare_levels(written):
        if capacity >= _LARGE_STORE and _are_fractions(levels):
            yield (
                f"{_as_volumes(term, levels, capacity, unit)} For shares of it, write {_listed(levels, 100, '%')}. If "
                f"volumes are meant, write {_listed(levels, 100 / capacity, '%')}."
            )


def about_levels(written: dict[str, Any], capacity: float, unit: str) -> Iterator[str]:
    for term, levels in _bare_levels(written):
        as_volumes = _as_volumes(term, levels, capacity, unit)
        if _are_fractions(levels):
            if 10 <= capacity < _LARGE_STORE:
                yield f"{as_volumes} For shares of it, write {_listed(levels, 100, '%')}."
        elif 1 <= max(levels) <= min(100, capacity / 1000):
            yield f"{as_volumes} For shares of it, write {_listed(levels, 100 if max(levels) == 1 else 1, '%')}."
        elif term.endswith(("injection", "withdrawal")) and min(levels) > capacity:
            yield f"Every ratchet level of {term} is above capacity ({capacity:,.10g}). Check their unit."


def about_daily_terms(written: dict[str, Any], terms: dict[str, Any], capacity: float, prefix: str) -> Iterator[str]:
    for name, high in _HIGH_SHARES.items():
        for share in _bare([written.get(name)]):
            if share >= high:
                yield _lacks_its_sign(prefix + name, share, " a day" if name == "inventory_loss" else "")
    for name in ("injection", "withdrawal"):
        fastest = max((rate for _, rate in terms.get(name, ())), default=0)
        if 0 < fastest * _SLOW_DAYS < capacity:
            yield (
                f"{prefix}{name} is at most {fastest:,.10g} a day, which takes {capacity / fastest:,.0f} days "
                "to move the capacity. Rates are volumes a day in the unit of capacity, or percentages of it."
            )


def _bare_levels(written: dict[str, Any]) -> Iterator[tuple[str, list[float]]]:
    """Each term that holds inventories, with those above zero that have no % sign."""
    found = {name: [written.get(name)] for name in ("initial_inventory", "final_inventory")}
    for index, limit in enumerate(written.get("limits") or ()):
        found[f"limits[{index}]"] = [limit.get("min"), limit.get("max")]
    periods = {f"periods[{index}].": period for index, period in enumerate(written.get("periods") or ())}
    for prefix, terms in ({"": written} | periods).items():
        for name in ("injection", "withdrawal"):
            if isinstance(rows := terms.get(name), list | tuple):
                found[prefix + name] = [level for level, _ in rows]
    for term, values in found.items():
        if levels := [level for level in _bare(values) if level > 0]:
            yield term, levels


def _bare(values: list[Any]) -> list[float]:
    return [float(value) for value in values if value is not None and percentage(value) is None]


def _are_fractions(levels: list[float]) -> bool:
    # A level such as 0.001 means "anything above empty".
    return max(levels) <= 1 and any(0.01 < level < 1 for level in levels)


def _as_volumes(term: str, levels: list[float], capacity: float, unit: str) -> str:
    unit = f" {unit}".rstrip()
    return f"{term} has an inventory of {_listed(levels)}{unit}, in a store of {capacity:,.10g}{unit}."


def _listed(levels: list[float], scale: float = 1, sign: str = "") -> str:
    return " and ".join(f"{level * scale:.10g}{sign}" for level in levels[:4])


def _lacks_its_sign(term: str, share: float, per: str) -> str:
    return f"{term} is {share:g}, which is {100 * share:g}%{per}. If {share:g}% is meant, write the % sign."

"""Terms that are valid, but unlikely to be what their author meant."""

import re
from collections.abc import Iterator
from typing import Any

from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.contracts.storage import Period, StorageContract
from plfeedback_energy.contracts.swing import SwingContract
from plfeedback_energy.terms import percentage

# Shares from which a number is more likely a percentage that lacks its sign.
_HIGH_SHARES = {"injection_fuel": 0.15, "withdrawal_fuel": 0.15, "inventory_loss": 0.005}
_HIGH_INTEREST, _HIGH_LONG_VOL = 0.25, 3.0
_LARGE_STORE = 100
_SLOW_DAYS = 10_000
_VOLUMES = "capacity initial_inventory final_inventory injection withdrawal daily_max total_min total_max".split()


def fractions_in(contract: Contract, written: dict[str, Any]) -> list[str]:
    """Inventories under one unit in a large store: fractions of its capacity, almost surely."""
    if not isinstance(contract, StorageContract) or contract.capacity < _LARGE_STORE:
        return []
    return [
        f"{_as_volumes(contract, term, levels)} For shares of it, write {_listed(levels, 100, '%')}. If volumes are "
        f"meant, write {_listed(levels, 100 / contract.capacity, '%')}."
        for term, levels in _bare_levels(written)
        if _are_fractions(levels)
    ]


def doubts_about(contract: Contract, written: dict[str, Any]) -> list[str]:
    """Each doubt, with its remedy. `written` shows which numbers had a % sign."""
    doubts = list(_about_money(contract, written))
    doubts += [
        f"{name} is {text}, which is read as {float(text):g}. If the point groups thousands, leave it out."
        for name in _VOLUMES
        if isinstance(text := written.get(name), str) and re.fullmatch(r"[1-9]\d{0,2}\.\d00", text)
    ]
    if isinstance(contract, SwingContract):
        for low, high in (("daily_min", "daily_max"), ("total_min", "total_max")):
            least, most = getattr(contract, low), getattr(contract, high) or contract.daily_max
            if most >= _LARGE_STORE and _are_fractions([least]):
                doubts.append(f"{low} is a volume of {least:g}, not a share of {high}. For a share, give its volume.")
    if isinstance(contract, StorageContract):
        doubts += _about_levels(contract, written)
        doubts += _about_daily_terms(contract, contract, written, "")
        for index, (period, entry) in enumerate(zip(contract.periods, written.get("periods") or (), strict=True)):
            doubts += _about_daily_terms(contract, period, entry, f"periods[{index}].")
        if contract.is_under_way and contract.max_cycles is not None and contract.injected_so_far is None:
            doubts.append(
                f"max_cycles counts only the injections from {contract.valued_on} on. Add injected_so_far to count "
                "the earlier ones."
            )
    return doubts


def _about_money(contract: Contract, written: dict[str, Any]) -> Iterator[str]:
    interest = written.get("interest_rate")
    rates = _bare([rate for _, rate in interest] if isinstance(interest, list | tuple) else [interest])
    if (rate := max(rates, key=abs, default=0)) and abs(rate) >= _HIGH_INTEREST:
        yield _lacks_its_sign("interest_rate", rate, " a year")
    if contract.model:
        for name in ("long_vol", "seasonal_vol"):
            for vol in _bare([written["model"].get(name)]):
                if vol >= _HIGH_LONG_VOL:
                    yield _lacks_its_sign(f"model.{name}", vol, " a year")


def _about_levels(contract: StorageContract, written: dict[str, Any]) -> Iterator[str]:
    capacity = contract.capacity
    for term, levels in _bare_levels(written):
        if _are_fractions(levels):
            if 10 <= capacity < _LARGE_STORE:
                yield f"{_as_volumes(contract, term, levels)} For shares of it, write {_listed(levels, 100, '%')}."
        elif 1 <= max(levels) <= min(100, capacity / 1000):
            shares = _listed(levels, 100 if max(levels) == 1 else 1, "%")
            yield f"{_as_volumes(contract, term, levels)} For shares of it, write {shares}."
        elif term.endswith(("injection", "withdrawal")) and min(levels) > capacity:
            yield f"Every ratchet level of {term} is above capacity ({capacity:,.10g}). Check their unit."


def _about_daily_terms(
    contract: StorageContract, terms: StorageContract | Period, written: dict[str, Any], prefix: str
) -> Iterator[str]:
    for name, high in _HIGH_SHARES.items():
        for share in _bare([written.get(name)]):
            if share >= high:
                yield _lacks_its_sign(prefix + name, share, " a day" if name == "inventory_loss" else "")
    for name in ("injection", "withdrawal"):
        fastest = max((rate for _, rate in getattr(terms, name) or ()), default=0)
        if 0 < fastest * _SLOW_DAYS < contract.capacity:
            yield (
                f"{prefix}{name} is at most {fastest:,.10g} a day, which takes {contract.capacity / fastest:,.0f} days "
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


def _as_volumes(contract: StorageContract, term: str, levels: list[float]) -> str:
    unit = f" {contract.units.volume}".rstrip()
    return f"{term} has an inventory of {_listed(levels)}{unit}, in a store of {contract.capacity:,.10g}{unit}."


def _listed(levels: list[float], scale: float = 1, sign: str = "") -> str:
    return " and ".join(f"{level * scale:.10g}{sign}" for level in levels[:4])


def _lacks_its_sign(term: str, share: float, per: str) -> str:
    return f"{term} is {share:g}, which is {100 * share:g}%{per}. If {share:g}% is meant, write the % sign."

"""Puts times as they are written on one clock, through the hours that a zone skips and repeats."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from plfeedback import InputError
from plfeedback_energy.curves.hints import ORDERS
from plfeedback_energy.power.cells import DAY, HOUR, ZONES
from plfeedback_energy.power.series import utc_offsets
from plfeedback_energy.power.sheet import Sheet
from plfeedback_energy.power.times import Written

_UTC = ZoneInfo("UTC")
# One zone for each rule by which clocks change. They order the rows of a file that names no zone.
_RULES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)


class Placed(NamedTuple):
    """Each row's time in seconds on an unbroken clock, which is UTC unless the zone is a stand-in."""

    moments: np.ndarray
    real: np.ndarray  # False at a time that the clocks skip.
    by_order: np.ndarray  # True where only the order of the rows tells the two like hours apart.
    zone: ZoneInfo | None
    is_utc: bool = True

    @property
    def faults(self) -> int:
        return _faults(self.moments, self.real)


def shown(seconds: int) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")


def place(sheet: Sheet, written: Written, market: ZoneInfo | None, series: np.ndarray) -> Placed:
    """The reading with the fewest breaks, among the orders and the zones that the file leaves open.

    Rows with one number in `series` are of one file and one version, so that a time that they repeat is a later one.
    """
    is_stated = not np.isnan(written.offsets).any()
    if not is_stated and not _zones(written, market) and not np.isnan(written.offsets).all():
        raise InputError(
            f"{sheet.where(int(np.isnan(written.offsets).argmax()))}: the time has no offset from UTC, though others "
            "have. Add it, or pass the zone of such times with --timezone."
        )
    zones, readings = _zones(written, market), {}
    for order, days in written.days.items():
        if is_stated:
            everywhere = np.ones(len(days), bool)
            readings[order] = Placed(days + written.clock - written.offsets.astype(int), everywhere, ~everywhere, None)
            continue
        tried = [_in_zone(days, written, zone, series) for zone in zones or [_UTC]]
        if not zones and tried[0].faults:
            tried += [_in_zone(days, written, ZoneInfo(name), series) for name in _RULES]
        readings[order] = min(tried, key=lambda each: each.faults)._replace(is_utc=bool(zones))
        if len(zones) > 1 and tried[0].faults == tried[1].faults and (tried[0].moments != tried[1].moments).any():
            kept = "all year, with no summer time" if zones[0].key.startswith("Etc") else "in winter, and summer time"
            doubt = f"{min(written.zones).upper()} was taken to mean that time {kept}. If not, pass --timezone"
            sheet.note("hours_read", f"{doubt} {zones[1].key}.")
    placed = readings[_order(sheet, written, readings, market)]
    _explain(sheet, written, placed)
    if market and placed.zone and _hours_ahead(market) != _hours_ahead(placed.zone):
        stated = "/".join(sorted(written.zones)).upper() or placed.zone
        sheet.note("hours_read", f"Its times are in {stated}, as it says. --timezone sets only the market's days.")
    return placed


def _zones(written: Written, market: ZoneInfo | None) -> list[ZoneInfo]:
    """The zones that the times may be in, the likeliest first. What the file states goes before the market's zone."""
    if written.zone or not written.zones:
        return list(filter(None, [written.zone or market]))
    names = sorted(written.zones)
    zone = ZoneInfo(ZONES[names[0]][0])
    if any(ZONES[name][1] != "winter" for name in names):
        return [zone]
    # CET and EST may mean the clock on the wall, or winter time all year.
    winter, summer = sorted(_hours_ahead(zone))
    fixed = ZoneInfo(f"Etc/GMT{-winter:+}")
    if market and sorted(_hours_ahead(market)) in ([winter, summer], [winter, winter]):
        return [market]
    return [zone, fixed] if zone.key.startswith("Europe") else [fixed, zone]


def _hours_ahead(zone: ZoneInfo) -> list[int]:
    return (
        utc_offsets(np.array([int(datetime(2024, month, 9).timestamp()) for month in (1, 7)]), zone) // HOUR
    ).tolist()


def _order(sheet: Sheet, written: Written, readings: dict[str, Placed], market: ZoneInfo | None) -> str:
    """Day or month first, where the dates alone do not tell."""
    order, *rivals = sorted(readings, key=lambda order: readings[order].faults)
    if not rivals:
        return order
    zone = market or (readings[order].zone if readings[order].is_utc else None)
    custom = {"Europe": "dmy", "Australia": "dmy", "America": "mdy", "US": "mdy"}.get(str(zone).split("/")[0])
    days = {each: shown(written.days[each][0])[:10] for each in readings}
    if readings[order].faults < readings[rivals[0]].faults:
        code, reason = "dates_read", "the clocks change on that day"
    elif custom in readings and {order, *rivals} == {"dmy", "mdy"}:
        order, code, reason = custom, "doubtful_dates", "that is the custom in its time zone"
    else:
        raise InputError(
            f"{sheet.where(0)}: the date could be {days[order]} or {days[rivals[0]]}, and the other dates do not "
            f"settle it. Pass --date_order {order} or --date_order {rivals[0]}."
        )
    sheet.note(
        code, f"Dates were read {ORDERS[order]}, from {days[order]}, since {reason}. --date_order overrides this."
    )
    return order


def _in_zone(days: np.ndarray, written: Written, zone: ZoneInfo, series: np.ndarray) -> Placed:
    """On a day that the clocks change, a period may be named in three ways. Each such day takes the one that fits."""
    wall, nudge = days + written.clock, int(written.ending)
    # An end at 02:00 is on the clock of the period before it, or on that of the period after it.
    ways = [_from_wall(wall - each, written, zone, series) for each in dict.fromkeys([nudge, 0])]
    moments, real, by_order = ways[0]
    moments += nudge
    for way in ways:
        way[1][written.clock - nudge >= DAY] = False
    if written.numbered:  # Or periods are counted from midnight, to 23 or 25 hours.
        midnight, following = (each - utc_offsets(each - utc_offsets(each, zone), zone) for each in (days, days + DAY))
        ways.append((midnight + written.clock, midnight + written.clock - nudge < following, np.zeros_like(real)))
    for way in ways[1:]:
        differs = (way[0] != moments) | (way[1] != real)
        rows = np.flatnonzero(np.isin(days, days[differs]))
        for day in np.unique(days[differs]):
            its = rows[days[rows] == day]
            if _faults(way[0][its], way[1][its]) < _faults(moments[its], real[its]):
                moments[its], real[its], by_order[its] = (each[its] for each in way)
    stated = ~np.isnan(written.offsets)
    moments[stated] = wall[stated] - written.offsets[stated]
    return Placed(moments, real | stated, by_order & ~stated, zone)


def _from_wall(
    wall: np.ndarray, written: Written, zone: ZoneInfo, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first, second = (wall - utc_offsets(wall + days * DAY, zone) for days in (-1, 1))
    near = np.flatnonzero(first != second)
    fits = np.ones((2, len(wall)), bool)
    fits[:, near] = [each[near] + utc_offsets(each[near], zone) == wall[near] for each in (first, second)]
    twice = fits.all(0) & (first != second)
    repeats = written.repeats.copy()
    if written.flagged is not None and written.flagged.any():
        repeats = (written.flagged != written.flagged[~twice].any()).astype(int)
    elif (repeats[twice] == 1).any():
        repeats = repeats.clip(min=0)
    by_order = twice & (repeats < 0)
    alike: dict[tuple[int, int], list[int]] = {}
    for row in np.flatnonzero(by_order).tolist():
        alike.setdefault((series[row], wall[row]), []).append(row)
    newest_first = alike and np.sign(np.diff(wall)).sum() < 0
    for rows in alike.values():
        repeats[rows[::-1] if newest_first else rows] = 2 * np.arange(len(rows)) >= len(rows)
    return np.where(~fits[0] | (twice & (repeats == 1)), second, first), fits[0] | fits[1], by_order


def _faults(moments: np.ndarray, real: np.ndarray) -> int:
    steps = np.diff(np.sort(moments[real]))
    return int((~real).sum() + (steps == 0).sum() + np.count_nonzero(np.diff(steps[steps > 0])))


def _explain(sheet: Sheet, written: Written, placed: Placed) -> None:
    if not placed.real.all():
        if placed.zone is _UTC or (written.clock[~placed.real] > DAY).any():
            row = int((~placed.real & (written.clock >= DAY)).argmax())
            raise InputError(
                f"{sheet.where(row)}: the period lies beyond the end of its day. Check --timezone and --stamps."
            )
        sheet.note(
            "doubtful_hours",
            f"a price for a time that did not exist, since the clocks went forward, was left out: "
            f"{sheet.some(~placed.real)}. Check the zone of the file's times.",
        )
    if placed.by_order.any():
        steps = np.sign(np.diff(placed.moments[placed.real]))[np.diff(sheet.parts[placed.real]) == 0]
        in_order = abs(steps.sum()) > 0.9 * len(steps)
        sheet.note(
            "hours_read" if in_order else "doubtful_hours",
            f"The hour that the clocks repeat has no mark, so its rows were taken in the file's order"
            f"{'' if in_order else ', though the file is not in order of time'}: {sheet.some(placed.by_order)}.",
        )
    if not placed.is_utc:
        changes = "" if placed.zone is _UTC else f" Its clocks change when those of {placed.zone} do."
        sheet.note("hours_read", f"It names no time zone, so times are as written.{changes} --timezone gives UTC.")

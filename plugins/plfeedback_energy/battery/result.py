"""What `value` and `backtest` find for a battery, as JSON and in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from plfeedback.toolkit import Finding, Rounded
from plfeedback_energy.arrays import Array
from plfeedback_energy.battery.dispatch import Dispatch
from plfeedback_energy.battery.rules import TITLES
from plfeedback_energy.delivery import DAYS_A_YEAR

Interval = tuple[float, float]

_BLOCK_DAYS, _FEWEST_BLOCKS, _RESAMPLES = 7, 8, 4000
_BEST_DAYS = 10


def resampled_totals(by_day: Array) -> Array | None:
    """`(resamples, columns)`: the totals of `(days, columns)` amounts, over days drawn again in blocks.

    This is the circular block bootstrap (Politis and Romano). A block keeps a spell of weather together, and a
    purchase with its sale. All columns share the draws, so they can be compared. Too few days give `None`.
    """
    days = len(by_day)
    if days < _FEWEST_BLOCKS:
        return None
    length, generator = min(_BLOCK_DAYS, days // _FEWEST_BLOCKS), np.random.default_rng(0)
    running = np.cumsum(np.concatenate([0 * by_day[:1], by_day, by_day[:length]]), axis=0)
    totals = np.zeros((_RESAMPLES, by_day.shape[1]))
    for drawn in range(0, days, length):
        starts = generator.integers(days, size=_RESAMPLES)
        totals += running[starts + min(length, days - drawn)] - running[starts]
    return totals


def per_mw_year(dispatch: Dispatch) -> float:
    """The profit for each MW of discharge power, scaled to 365 days."""
    return dispatch.profit / dispatch.contract.discharge_power / (float(dispatch.series.hours.sum()) / 24 / DAYS_A_YEAR)


def best_days_share(dispatch: Dispatch) -> float | None:
    """The share of the profit that the ten best days made, if there is a profit and there are more days."""
    by_day = np.sort(dispatch.daily_profit)
    return (
        float(by_day[-_BEST_DAYS:].sum()) / dispatch.profit if _is_gain(dispatch) and len(by_day) > _BEST_DAYS else None
    )


@dataclass(frozen=True, eq=False)
class Hindsight:
    """The result of `value`.

    Attributes:
        dispatch: The best dispatch on known prices.
        given_notes: Those on the files.
    """

    dispatch: Dispatch
    given_notes: Sequence[Finding] = ()

    @property
    def notes(self) -> list[Finding]:
        return list(dict.fromkeys([*self.given_notes, *self.dispatch.notes]))

    def as_json(self) -> dict[str, Any]:
        best = self.dispatch
        figures = {"value": best.profit, "hindsight": True, "value_per_mw_year": per_mw_year(best)}
        return figures | _about(best, self.notes)

    @property
    def heading(self) -> str:
        return f"Value with hindsight, {_dates(self.dispatch)}"

    @property
    def answer(self) -> str:
        return _money(self.dispatch.profit, self.dispatch)

    def details(self) -> list[str]:
        return [
            "This is the most that could be earned with every price known in advance, which nobody can earn. "
            "`plfeedback backtest` finds what a policy would have earned.",
            *_rates(self.dispatch),
        ]

    def summary(self) -> str:
        return "\n".join([f"{self.heading}: {self.answer}", *self.details()])


@dataclass(frozen=True, eq=False)
class Backtest:
    """The result of `backtest`. Every dispatch is of the same contract and periods.

    Attributes:
        dispatch: What the policy traded.
        baselines: What the simple rules traded, by name.
        given_notes: Those on the files and on training.
    """

    dispatch: Dispatch
    foresight: Dispatch
    baselines: Mapping[str, Dispatch]
    given_notes: Sequence[Finding] = ()

    def __post_init__(self) -> None:
        self.dispatch.checked()

    @property
    def best_rule(self) -> str:
        return max(self.baselines, key=lambda name: self.baselines[name].profit)

    @property
    def lead(self) -> float:
        """The policy's profit less the best rule's."""
        return self.dispatch.profit - self.baselines[self.best_rule].profit

    def capture(self, dispatch: Dispatch) -> float | None:
        """A profit as a share of foresight's, if that earns anything."""
        return dispatch.profit / self.foresight.profit if _is_gain(self.foresight) else None

    @cached_property
    def intervals(self) -> dict[str, Interval | None]:
        """The 95% intervals of the `profit`, the `capture` and the `lead`."""
        each = (self.dispatch, self.foresight, self.baselines[self.best_rule])
        totals = resampled_totals(np.stack([dispatch.daily_profit for dispatch in each], axis=1))
        if totals is None:
            return dict.fromkeys(("profit", "capture", "lead"))
        policy, best, rule = totals.T
        capture = _middle(policy / best) if _is_gain(self.foresight) and best.min() > 0 else None
        return {"profit": _middle(policy), "capture": capture, "lead": _middle(policy - rule)}

    @property
    def notes(self) -> list[Finding]:
        dispatches = (self.dispatch, self.foresight, *self.baselines.values())
        notes = [*self.given_notes, *(note for each in dispatches for note in each.notes)]
        if (days := len(self.dispatch.daily_profit)) < _BLOCK_DAYS * _FEWEST_BLOCKS:
            effect = "there is no interval" if days < _FEWEST_BLOCKS else "the intervals may be too narrow"
            message = f"The test has only {_days(days)}, so {effect}. Trade {_BLOCK_DAYS * _FEWEST_BLOCKS} or more."
            notes.append(Finding("short_backtest", message))
        if self.lead < -1e-9 * abs(self.foresight.profit):
            message = f"A simple rule earned {_money(-self.lead, self.foresight)} more than the policy: {self._rule}."
            notes.append(Finding("rule_is_ahead", message, rule=self.best_rule))
        return list(dict.fromkeys(notes))

    def as_json(self) -> dict[str, Any]:
        return {
            "profit": self.dispatch.profit,
            "interval": self.intervals["profit"],
            "profit_per_mw_year": per_mw_year(self.dispatch),
            "foresight": self.foresight.profit,
            "capture": self.capture(self.dispatch),
            "capture_interval": self.intervals["capture"],
            "baselines": {name: each.profit for name, each in self.baselines.items()},
            "best_rule": self.best_rule,
            "lead": self.lead,
            "lead_interval": self.intervals["lead"],
            "market": self.dispatch.contract.market,
        } | _about(self.dispatch, self.notes)

    @property
    def heading(self) -> str:
        return f"Profit in the {self.dispatch.contract.market.replace('_', '-')} market, {_dates(self.dispatch)}"

    @property
    def answer(self) -> str:
        return self._with_interval(self.dispatch.profit, "profit")

    def details(self) -> list[str]:
        lines = [f"With hindsight, the best is {_money(self.foresight.profit, self.foresight)}."]
        if (capture := self.capture(self.dispatch)) is not None:
            ends = self.intervals["capture"]
            interval = f" (95% interval {ends[0]:.1%} to {ends[1]:.1%})" if ends else ""
            lines[0] += f" The policy earned {percent(capture)}% of that{interval}."
        lines.append(f"Its lead over the best rule, {self._rule}, is {self._with_interval(self.lead, 'lead')}.")
        return lines + _rates(self.dispatch)

    def strategies(self) -> dict[str, Dispatch]:
        """Foresight, the policy, and then the rules from the best, by title."""
        rules = sorted(self.baselines.items(), key=lambda rule: -rule[1].profit)
        return {"Foresight": self.foresight, "The policy": self.dispatch} | {TITLES[name]: each for name, each in rules}

    def summary(self) -> str:
        rows = [("", "Profit", "Of foresight", "Cycles")]
        for title, each in self.strategies().items():
            capture = "" if (share := self.capture(each)) is None else f"{percent(share)}%"
            rows.append((title, str(amount(each.profit, self.foresight)), capture, f"{each.cycles:,.1f}"))
        table = ["{:<38}{:>13}{:>14}{:>9}".format(*row) for row in rows]
        return "\n".join([f"{self.heading}: {self.answer}", *self.details(), "", *table])

    @property
    def _rule(self) -> str:
        title = TITLES[self.best_rule]
        return title[0].lower() + title[1:]

    def _with_interval(self, number: float, name: str) -> str:
        ends = " to ".join(str(amount(end, self.foresight)) for end in self.intervals[name] or ())
        return _money(number, self.foresight) + (f" (95% interval {ends})" if ends else "")


def _is_gain(dispatch: Dispatch) -> bool:
    return dispatch.profit > 1e-9 * float(np.abs(dispatch.cash).sum())


def _middle(draws: Array) -> Interval:
    low, high = np.quantile(draws, [0.025, 0.975]).tolist()
    return low, high


def _about(dispatch: Dispatch, notes: Sequence[Finding]) -> dict[str, Any]:
    series = dispatch.series
    return {
        "cycles": dispatch.cycles,
        "best_ten_days_share": best_days_share(dispatch),
        "first_day": str(series.days[0]),
        "last_day": str(series.days[-1]),
        "periods": len(series),
        "currency": series.currency,
        "notes": [str(note) for note in notes],
        "note_codes": [note.code for note in notes],
    }


def _rates(dispatch: Dispatch) -> list[str]:
    cycles, days = dispatch.cycles, float(dispatch.series.hours.sum()) / 24
    rate = f"{per_mw_year(dispatch):,.0f} {dispatch.series.currency or ''}".rstrip()
    lines = [f"The profit is {rate} for each MW and year, from {cycles:,.1f} cycles, or {cycles / days:.2f} a day."]
    if (share := best_days_share(dispatch)) is not None:
        lines.append(f"The ten best of the {_days(len(dispatch.daily_profit))} made {percent(share)}% of it.")
    if dispatch.left_over:
        lines.append(f"It includes {_money(dispatch.left_over, dispatch)} for the {dispatch.energy[-1]:,.4g} MWh left.")
    return lines


def _days(count: int) -> str:
    return f"{count:,} day{'s' * (count != 1)}"


def _dates(dispatch: Dispatch) -> str:
    return " to ".join(dict.fromkeys(map(str, dispatch.series.days[[0, -1]])))


def amount(number: float, beside: Dispatch) -> Rounded:
    """Money, as the terminal and the report both show it."""
    return Rounded(number, ".0f" if abs(beside.profit) >= 1000 else ".2f")


def percent(share: float | None) -> Rounded | None:
    return None if share is None else Rounded(100 * share, ".1f")


def _money(number: float, beside: Dispatch) -> str:
    return f"{amount(number, beside)} {beside.series.currency or ''}".rstrip()

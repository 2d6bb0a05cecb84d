"""The terms of a swing contract."""

import re
from collections.abc import Iterator
from datetime import date, timedelta
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Discriminator, Field, NonNegativeFloat, PositiveFloat, Tag, model_validator

from plfeedback_energy.contracts import sense
from plfeedback_energy.contracts.base import MAX_ROWS, Contract
from plfeedback_energy.contracts.storage import Dated, Limit, refuse_days_outside, span
from plfeedback_energy.contracts.terms import Day, Share, Terms, one_rate_each, pairs

_SLACK = 1 + 1e-10


def _by_month(fixings: Any) -> Any:
    if not isinstance(fixings, dict):
        raise ValueError("give each month and its index, like {2027-04: 31.2}")
    for month in fixings:
        if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", str(month)):
            raise ValueError(f"{month} is not a month of the form YYYY-MM. Write it like {{2027-04: 31.2}}")
    return fixings


class IndexedStrike(Terms):
    """`factor` times the month's mean forward price on the day before the month begins, plus `premium`."""

    index: Literal["month_ahead"]
    factor: Annotated[Share, Field(gt=0, le=10.0)] = 1
    premium: float = 0
    fixings: Annotated[dict[str, PositiveFloat], BeforeValidator(_by_month)] = {}


def _form(strike: Any) -> str:
    is_indexed = isinstance(strike, dict | IndexedStrike)
    return "<indexed>" if is_indexed else "<dated>" if isinstance(strike, list | tuple) else "<flat>"


def _in_a_known_form(strike: Any) -> Any:
    is_a_word = isinstance(strike, str) and re.match("[A-Za-z]", strike)
    lacks_rows = isinstance(strike, list) and not all(isinstance(row, list | tuple) for row in strike)
    if is_a_word or lacks_rows or (isinstance(strike, dict) and "index" not in strike):
        raise ValueError("give a number, rows like [[2027-04-01, 20], [2027-05-01, 21]], or {index: month_ahead}")
    return strike


_StrikeRows = Annotated[
    list[tuple[Day, NonNegativeFloat]],
    Field(min_length=1, max_length=MAX_ROWS),
    BeforeValidator(lambda rows: pairs(rows, "date, strike")),
    one_rate_each(lambda day, one, other: f"{day} has two strikes, {one:g} and {other:g}. Keep one"),
]
_Strike = Annotated[
    Annotated[NonNegativeFloat, Tag("<flat>")]
    | Annotated[_StrikeRows, Tag("<dated>")]
    | Annotated[IndexedStrike, Tag("<indexed>")],
    Discriminator(_form),
    BeforeValidator(_in_a_known_form),
]


class SwingLimit(Limit):
    """Bounds on the total taken before a day. A swing has no capacity, so they cannot be percentages."""

    min: NonNegativeFloat | None = None
    max: NonNegativeFloat | None = None


class SwingPeriod(Dated):
    """Terms that replace the contract's own on some days."""

    daily_min: NonNegativeFloat | None = None
    daily_max: NonNegativeFloat | None = None
    strike: NonNegativeFloat | None = None
    premium: float | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if (self.daily_min, self.daily_max, self.strike, self.premium) == (None,) * 4:
            raise ValueError("give what changes on those days: any of daily_min, daily_max, strike, premium")
        if self.strike is not None and self.premium is not None:
            raise ValueError("strike is the whole price, and premium is added to an index. Keep one")
        return self


class SwingDay(NamedTuple):
    """The terms in force on one day. Its strike is `factor` times the index, plus `money`."""

    daily_min: float
    daily_max: float
    factor: float
    money: float


class SwingContract(Contract):
    usual_amounts = {"strike": (1 / 30, 30.0), "premium": (0.0, 1.0), "fixings": (0.2, 5.0), "bid_offer": (0.0, 0.25)}

    kind: Literal["swing"]
    strike: _Strike
    daily_min: NonNegativeFloat = 0
    daily_max: PositiveFloat
    total_min: NonNegativeFloat = 0
    total_max: PositiveFloat | None = None
    taken_so_far: NonNegativeFloat | None = None
    limits: list[SwingLimit] = []
    periods: list[SwingPeriod] = []

    @property
    def index(self) -> IndexedStrike | None:
        return self.strike if isinstance(self.strike, IndexedStrike) else None

    def by_day(self) -> list[SwingDay]:
        """For each gas day that remains."""
        delivery, strike = self.delivery, self.strike
        factor = strike.factor if isinstance(strike, IndexedStrike) else 0.0
        money = strike.premium if isinstance(strike, IndexedStrike) else strike
        rows = money if isinstance(money, list) else [(self.start, money)]
        lasts = [day - timedelta(1) for day, _ in rows[1:]] + [self.end]
        changes = [((first, last), {"money": price}) for (first, price), last in zip(rows, lasts, strict=True)]
        days = [SwingDay(self.daily_min, self.daily_max, factor, 0.0)] * len(delivery)
        for period in self.periods:
            change = period.model_dump(include={"daily_min", "daily_max"}, exclude_none=True)
            if period.strike is not None:
                change |= {"factor": 0.0, "money": period.strike}
            elif period.premium is not None:
                change |= {"factor": factor, "money": period.premium}
            changes.append((span(period), change))
        for during, change in changes:
            for n in delivery.periods(*during):
                days[n] = days[n]._replace(**change)
        return days

    def totals(self) -> list[tuple[str, date, date, float | None, float | None]]:
        """Each term that still bounds the total taken, its first and last days, and its least and its most."""
        limits = [(f"limits[{k}]", *span(limit), limit.min, limit.max) for k, limit in enumerate(self.limits)]
        closing = ("total_min", self.end, self.end, self.total_min, None)
        return [closing, *(limit for limit in limits if limit[2] >= self.first_day)]

    def amounts(self) -> Iterator[tuple[str, str, float]]:
        yield "bid_offer", "bid_offer", self.bid_offer
        if isinstance(self.strike, IndexedStrike):
            yield "strike.premium", "premium", self.strike.premium
            if (month := f"{self.first_day:%Y-%m}") in self.strike.fixings:
                yield f"strike.fixings.{month}", "fixings", self.strike.fixings[month]
        elif isinstance(self.strike, list):
            yield from ((f"The strike from {day}", "strike", strike) for day, strike in self.strike)
        else:
            yield "strike", "strike", self.strike
        for k, period in enumerate(self.periods):
            yield from ((f"periods[{k}].{name}", name, getattr(period, name) or 0) for name in ("strike", "premium"))

    def doubts(self, written: dict[str, Any]) -> Iterator[str]:
        yield from super().doubts(written)
        for low, high in (("daily_min", "daily_max"), ("total_min", "total_max")):
            if sense.looks_like_a_share(least := getattr(self, low), getattr(self, high) or self.daily_max):
                yield f"{low} is a volume of {least:g}, not a share of {high}. For a share, give its volume."
        entries = [(f"periods[{k}]", each, ("daily_min", "daily_max")) for k, each in enumerate(self.periods)]
        for where, entry, names in entries + [(f"limits[{k}]", e, ("min", "max")) for k, e in enumerate(self.limits)]:
            for name in names:
                if sense.looks_like_a_share(volume := getattr(entry, name) or 0, self.daily_max):
                    yield f"{where}.{name} is a volume of {volume:g}, not a share. For a share, give its volume."
        if month := self._month_without_its_fixing():
            yield (
                f"The index for {month} fixed before {self.valued_on}, and is taken to be the curve's price. Give it "
                f"in strike, like `fixings: {{{month}: 31.2}}`, or give an earlier valuation_date."
            )

    def _month_without_its_fixing(self) -> str | None:
        """The month of the first gas day, if it needs an index that has fixed and that the terms lack."""
        first, month = self.first_day.replace(day=1), f"{self.first_day:%Y-%m}"
        if not self.index or first > self.valued_on or month in self.index.fixings:
            return None
        days = (day for n, day in enumerate(self.by_day()[:31]) if (self.first_day + timedelta(n)).month == first.month)
        return month if any(day.factor and day.daily_max for day in days) else None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        refuse_days_outside(self, self.limits, self.periods)
        if isinstance(self.strike, list):
            if (first := self.strike[0][0]) > self.first_day:
                raise ValueError(f"strike has no price before {first}. Add a row for {self.first_day}")
            if (last := self.strike[-1][0]) >= self.end:
                raise ValueError(f"strike has a row for {last}, after the last gas day. Correct or remove it")
        for k, period in enumerate(self.periods):
            if period.premium is not None and not self.index:
                raise ValueError(f"periods[{k}] has a premium, but strike has no index to add it to. Give it a strike")
        return self

    @model_validator(mode="after")
    def _knows_today(self) -> Self:
        under_way = f"valuation_date ({self.valued_on}) is after start ({self.start}), so the contract is under way."
        if self.is_under_way and self.taken_so_far is None and (self.total_min or self.total_max or self.totals()[1:]):
            raise ValueError(f"{under_way} Give the volume taken before {self.valued_on} as taken_so_far")
        if self.taken_so_far and not self.is_under_way:
            raise ValueError("taken_so_far is for a contract under way. Remove it, or put valuation_date after start")
        if self.is_under_way and (month := self._month_without_its_fixing()):
            raise ValueError(f"{under_way} Give the index that has fixed in strike, like `fixings: {{{month}: 31.2}}`")
        if self.index and (latest := max(self.index.fixings, default="")) > f"{self.valued_on + timedelta(1):%Y-%m}":
            raise ValueError(
                f"strike.fixings has {latest}, whose index has not fixed by {self.valued_on}. Remove it, or correct "
                "valuation_date. For a price agreed in advance, give a period with a strike"
            )
        return self

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for low, high in (("daily_min", "daily_max"), ("total_min", "total_max"), ("taken_so_far", "total_max")):
            least, most = getattr(self, low) or 0, getattr(self, high)
            if most is not None and least > most:
                raise ValueError(f"{low} ({least:,.10g}) is above {high} ({most:,.10g}). Correct one")
        for n, (least, most, *_) in enumerate(self.by_day()):
            if least > most:
                day = self.first_day + timedelta(n)
                raise ValueError(
                    f"on {day}, {self._setting('daily_min', day)} ({least:,.10g}) is above "
                    f"{self._setting('daily_max', day)} ({most:,.10g}). Give that period both"
                )
        return self

    def _setting(self, name: str, day: date) -> str:
        """The term that sets a daily limit on a day."""
        given = [(k, span(each)) for k, each in enumerate(self.periods) if getattr(each, name) is not None]
        return next((f"periods[{k}].{name}" for k, (first, last) in reversed(given) if first <= day <= last), name)

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        """Follows the least and the most that can have been taken, each from the last term that held it back."""
        days, totals = self.by_day(), [*self.totals(), ("total_max", self.end, self.end, None, self.total_max)]
        low = high = self.taken_so_far or 0.0
        low_from = high_from = (0, "taken_so_far" if low else "")
        for n in range(len(days) + 1):
            day = self.first_day + timedelta(n)
            for term, _, _, least, most in (each for each in totals if each[1] <= day <= each[2]):
                if least is not None and least > high * _SLACK:
                    cause, others = self._cause("daily_max", days[:n], *high_from)
                    raise ValueError(
                        f"{term} asks for {least:,.10g}, but {cause} give only {high:,.10g} by {day}. "
                        f"Lower {term}, or raise {others}"
                    )
                if most is not None and low > most * _SLACK:
                    cause, others = self._cause("daily_min", days[:n], *low_from)
                    raise ValueError(
                        f"{term} allows {most:,.10g}, but {cause} give {low:,.10g} by {day}. "
                        f"Raise {term}, or lower {others}"
                    )
                if least is not None and least > low:
                    low, low_from = least, (n, term)
                if most is not None and most < high:
                    high, high_from = most, (n, term)
            if n < len(days):
                low, high = low + days[n].daily_min, high + days[n].daily_max
        return self

    def _cause(self, name: str, days: list[SwingDay], since: int, origin: str) -> tuple[str, str]:
        """In words, what holds the total after these days, and the terms to change."""
        rates = {getattr(day, name) for day in days[since:]} or {getattr(self, name)}
        terms = dict.fromkeys(self._setting(name, self.first_day + timedelta(n)) for n in range(since, len(days)))
        rate = f"a {name} of {rates.pop():,.10g}" if len(rates) == 1 else f"each day's {name}"
        others = [origin] * origin.startswith("limits") + list(terms)[:4]
        return f"{origin}{' and ' if origin else ''}{len(days) - since} days at {rate}", " or ".join(others) or name

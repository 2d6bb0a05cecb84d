"""One market's power prices, period by period."""

from dataclasses import dataclass, fields, replace
from datetime import datetime
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from plfeedback.toolkit import Finding


@dataclass(frozen=True, eq=False)
class PriceSeries:
    """Prices of periods that follow one another with no gap. `series[a:b]` is a part of it.

    Attributes:
        starts: When each period starts, as `datetime64[s]`: in UTC if `is_utc`, and else on the clock of the
            first period, which runs on through any change of the clocks.
        minutes: The length of each period, which may change along the series.
        prices: Money for a MWh.
        forecast: Prices of the same periods that were known a day ahead, if a column of them was named.
        zone: The time zone whose midnights part the market's days, if it is known.
        notes: What the reader decided, and what it doubts.
        shifts: Where no zone is named but the file shows the market's clock, how many seconds it is ahead of `starts`.
    """

    starts: np.ndarray
    minutes: np.ndarray
    prices: np.ndarray
    forecast: np.ndarray | None = None
    is_utc: bool = False
    zone: ZoneInfo | None = None
    currency: str | None = None
    notes: tuple[Finding, ...] = ()
    shifts: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, part: slice) -> "PriceSeries":
        names = (field.name for field in fields(self) if isinstance(getattr(self, field.name), np.ndarray))
        return replace(self, **{name: getattr(self, name)[part] for name in names})

    @property
    def hours(self) -> np.ndarray:
        """The length of each period, in hours."""
        return self.minutes / 60

    @cached_property
    def local(self) -> np.ndarray:
        """The starts on the market's clock, which repeats an hour in autumn."""
        if self.shifts is not None:
            return self.starts + self.shifts.astype("timedelta64[s]")
        if not self.is_utc or self.zone is None:
            return self.starts
        return self.starts + utc_offsets(self.starts.astype(np.int64), self.zone).astype("timedelta64[s]")

    @cached_property
    def days(self) -> np.ndarray:
        """The market's day of each period."""
        return self.local.astype("datetime64[D]")

    @property
    def offset(self) -> int | None:
        """How many minutes the market's clock is ahead of UTC in the last period, if that is known."""
        return int((self.local[-1] - self.starts[-1]) / np.timedelta64(1, "m")) if self.is_utc else None

    def labels(self) -> list[str]:
        """The starts as text: `2024-10-27T00:00Z`, or as the file's clock has them where no zone is known."""
        if self.is_utc:
            return np.datetime_as_string(self.starts, unit="m", timezone="UTC").tolist()
        return np.datetime_as_string(self.local, unit="m").tolist()


def utc_offsets(moments: np.ndarray, zone: ZoneInfo) -> np.ndarray:
    """How many seconds a zone's clock is ahead of UTC at each moment, given in seconds since 1970."""

    def at(seconds: np.ndarray) -> np.ndarray:
        offsets = (datetime.fromtimestamp(each, zone).utcoffset() for each in seconds.tolist())
        return np.array([offset.total_seconds() if offset else 0 for offset in offsets], np.int64)

    # Only on a day that ends with another offset than it starts with is each moment looked up.
    days, day_of = np.unique(moments // 86_400 * 86_400, return_inverse=True)
    opening = at(days)
    offsets, changes = opening[day_of], (opening != at(days + 86_400))[day_of]
    offsets[changes] = at(moments[changes])
    return offsets

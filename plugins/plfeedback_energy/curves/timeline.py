"""Decides which column of dates is the trade date, and which give the delivery."""

from collections.abc import Callable, Sequence
from datetime import date, timedelta

from plfeedback import InputError
from plfeedback_energy.curves.clock import ends_no_day, has_clock, says_utc
from plfeedback_energy.curves.dates import Time
from plfeedback_energy.curves.frame import Column, Frame, Role, listing, role_flag
from plfeedback_energy.curves.headings import date_role, says_published
from plfeedback_energy.curves.labels import Period, months_from, parse_label, span
from plfeedback_energy.curves.spacing import look_like_expiries
from plfeedback_energy.curves.table import words
from plfeedback_energy.curves.tenors import Tenor
from plfeedback_energy.curves.wide import is_forward

_DELIVERS = (Role.DELIVERY, Role.START, Role.END)
_FIXED = (date, Period)
_LEFT_OUT = "The dates in column {} were left out. --role gives them a use."


def _is_earlier(one: Period, other: Period) -> bool:
    return one.start < other.start


class Timeline:
    """The columns of times, with the tests that tell them apart. An unreadable cell is None, and counts for nothing."""

    def __init__(self, frame: Frame, times: dict[Column, list[Time | None]]) -> None:
        self.frame, self.times = frame, times

    def assign(self) -> None:
        self._set_aside()
        for role in (Role.TRADED,) if self.frame.first(Role.DELIVERY) else (Role.TRADED, Role.START, Role.END):
            headed = [column for column in self.free if date_role(column.heading) == role]
            if headed and not self.frame.first(role) and (len(self.free) > 1 or self.frame.first(*_DELIVERS)):
                headed[0].role = role
                for column in headed[1:] if role == Role.TRADED else []:
                    self._leave_out(column)
        self._drop_tags()
        if axis := next((column for column in self.free if not column.number), None):
            self._place_headings(axis)
        if not self.frame.first(Role.DELIVERY) and len(self.frame.having(Role.START, Role.END)) < 2:
            self._place_delivery()
        self._place_trade_date()

    @property
    def free(self) -> list[Column]:
        return [column for column in self.times if column.role is None]

    def _leave_out(self, column: Column, named: bool = True) -> None:
        if named:
            self.frame.table.note("columns_read", _LEFT_OUT.format(column.name))
        del self.times[column]

    def _set_aside(self) -> None:
        """Expiries, stamps of an export, and the UTC twin of a local time."""
        for column in self.free:
            role, days = date_role(column.heading), self._all(column, date)
            matures = "maturity" in words(column.heading) and days
            if role == Role.EXPIRY or (matures and look_like_expiries(self._days(column))):
                # Brokers head a column of contract months "expiry".
                if days or any(self._may_deliver(other) for other in self.times if other is not column):
                    column.role = Role.EXPIRY
                else:
                    self.frame.table.note(
                        "columns_read", f"The products in column {column.name} were read as delivery periods."
                    )
            elif sum(other.number > 0 for other in self.free) > 1 and (
                role == Role.IGNORED or self._has_local_twin(column)
            ):
                self._leave_out(column, named=False)
            elif role in (None, Role.END) and days and self._is_publication(column):
                self._leave_out(column)

    def _is_publication(self, column: Column) -> bool:
        """Whether a column says when each price was published, which is after the day that it is for."""
        says = says_published(column.heading)
        if not column.number or (date_role(column.heading) and not says):
            return False
        # No delivery ends in the middle of the day, where its start has no time at all.
        by_clock = column.share(ends_no_day) > 0.5
        return any(
            (says or (by_clock and not other.share(has_clock) and self._holds(other, column, _is_earlier, 0.5)))
            and not says_published(other.heading)
            and self._holds(other, column, lambda day, stamp: day.start <= stamp.start, 0.9)
            for other in self.times
            if other is not column and other.number and other.role != Role.EXPIRY
        )

    def _may_deliver(self, column: Column) -> bool:
        named = self._all(column, Period) and column.share(parse_label) > 0
        return not self._all(column, Tenor) and (named or (column.role or date_role(column.heading)) in _DELIVERS)

    def _has_local_twin(self, column: Column) -> bool:
        return says_utc(column) and any(
            not says_utc(other)
            and date_role(other.heading) == date_role(column.heading)
            and other.share(has_clock) > 0.5
            and self._holds(other, column, lambda a, b: abs(a.start - b.start) <= timedelta(1))
            for other in self.free
        )

    def _drop_tags(self) -> None:
        """Columns that only say again, or more coarsely, what another says."""
        for column in reversed(self.free):
            others = [other for other in self.times if other is not column and other.role != Role.EXPIRY]
            headed = date_role(column.heading) == Role.DELIVERY
            if not column.number or not others:
                continue
            if self._all(column, Tenor):
                is_tag = len(others) > 1 or not self._counts_from(column, others[0])
            else:
                is_tag = any(self._is_tag(column, other, headed, alone=len(others) == 1) for other in others)
            if is_tag:
                self._leave_out(column, named=False)

    def _counts_from(self, tenors: Column, days: Column) -> bool:
        """Whether tenors are the delivery, which they can be only beside a trade date. One alone names a series."""
        if all(isinstance(time, Tenor) and time.kind == "month code" for time in set(self.times[tenors])):
            return self._all(days, date) and (days.role or date_role(days.heading)) not in _DELIVERS
        several = len(set(self.times[tenors]) - {None}) > 1
        if days.role == Role.TRADED:
            return several or (len(set(self.times[days])) == 1 and Tenor("spot") not in self.times[tenors])
        shared = len(set(days.cells)) < len(days.cells) and self._all(days, date)
        forward = all(map(is_forward, map(str, set(tenors.cells))))
        return several and shared and days.role is None and (forward or date_role(days.heading) not in _DELIVERS)

    def _is_tag(self, column: Column, other: Column, headed: bool, alone: bool) -> bool:
        if other.role == Role.END or (other.role == Role.TRADED and (headed or self._all(column, date))):
            return False
        if self.times[column] == self.times[other]:
            return other.role is not None or not headed or bool(date_role(other.heading))
        if not self._all(column, Period) or any(isinstance(time, Tenor) for time in self.times[other]):
            return False
        # Columns of years and months often stand beside the dates that they were worked out from.
        derived = column.joined or not column.share(parse_label)
        daily = derived and not headed and self._all(other, date) and len(set(other.cells)) == len(other.cells) > 2
        if not self._holds(other, column, lambda inner, outer: outer.start <= inner.start and inner.end <= outer.end):
            if daily:
                self.frame.table.note("columns_read", _LEFT_OUT.format(column.name))
            return daily
        if other.role == Role.TRADED:
            return derived or not alone
        # Either each day is tagged with its month, or each product with its first day.
        finer = len(set(self.times[other])) > len(set(self.times[column]))
        if not headed and date_role(other.heading) == Role.DELIVERY:
            finer = finer or not self._holds(other, column, lambda day, period: day.start == period.start, 0.5)
        return daily or finer or self._all(other, Period) or not column.share(parse_label)

    def _place_headings(self, axis: Column) -> None:
        """The headings of a wide table are deliveries, unless its rows are."""
        rows = [column for column in self.times if column is not axis and column.role != Role.EXPIRY]
        if not rows:
            axis.role = Role.DELIVERY
            return
        first = self.frame.first(Role.TRADED) or rows[0]
        later = self._all(first, Tenor) or self._holds(axis, first, _is_earlier, 0.6)
        if self._all(axis, date) and first.role != Role.TRADED and (later or date_role(first.heading) in _DELIVERS):
            axis.role = Role.TRADED
            return
        axis.role, first.role = Role.DELIVERY, Role.TRADED
        for column in self.free:
            if words(column.heading) == words(first.heading):
                raise self._unclear()  # Each series has dates of its own.

    def _place_delivery(self) -> None:
        left = [column for column in self.times if column.role in (None, Role.START, Role.END)]
        start, end, traded = map(self.frame.first, (Role.START, Role.END, Role.TRADED))
        days = [column for column in left if self._all(column, date)]
        products = [column for column in left if column not in days]
        if not left:
            if traded and not self.frame.first(Role.EXPIRY):
                self._place_only(traded)
            return
        for column in left:
            column.role = None
        if len(left) == 1:
            self._place_only(left[0])
        elif len(days) == len(products) == 1 and self._all(products[0], Tenor):
            days[0].role, products[0].role = Role.TRADED, Role.DELIVERY
        elif len(products) == 1 and (len(days) == 1 or not self._bound_periods(*days[:2])):
            products[0].role = Role.DELIVERY
        elif len(pair := days if len(days) > 1 else products) == 2:
            self._place_pair(pair[0], pair[1], start, end)
        else:
            raise self._unclear()

    def _place_only(self, column: Column) -> None:
        """The one column left gives the delivery, unless it holds the trade dates that go with the expiries."""
        table, expiry, role = self.frame.table, self.frame.first(Role.EXPIRY), column.role or date_role(column.heading)
        column.role = Role.DELIVERY
        if expiry and self._all(column, date) and role not in _DELIVERS and not self.frame.first(Role.TRADED):
            early = self._holds(column, expiry, lambda day, last: day.start <= last.start)
            if (early or role == Role.TRADED) and (self._repeats(column) or len(set(column.cells)) == 1):
                column.role = Role.TRADED
            elif early and any(day.day > 1 for day in self._days(column)):
                table.note(
                    "doubtful_columns",
                    f"the dates in column {column.name} were read as days of delivery, though they come before the "
                    f"expiries. If they are trade dates, pass {role_flag(column, Role.TRADED)} and --roll.",
                )
        elif role == Role.TRADED:
            table.note(
                "columns_read", f"Column {column.name} has the only dates, so each was read as a day of delivery."
            )

    def _bound_periods(self, first: Column, second: Column) -> bool:
        dates_trades = self._repeats(first) and not self.frame.first(Role.TRADED)
        return self._holds(first, second, lambda a, b: a.start <= b.start) and not dates_trades

    def _place_pair(self, first: Column, second: Column, start: Column | None, end: Column | None) -> None:
        def before(one: Column, other: Column, share: float = 1) -> bool:
            return self._holds(one, other, lambda a, b: a.start <= b.start, share)

        whole_months = self._holds(first, second, lambda a, b: a.start.day == 1 and b.end == months_from(b.end).end)
        if not self.frame.first(Role.TRADED) and not (whole_months and not date_role(second.heading)):
            for one, other in ((first, second), (second, first)):
                delivers = (
                    other is start or date_role(other.heading) == Role.DELIVERY or words(other.heading) == "month"
                )
                constant = len(set(self.times[one])) == 1 < len(set(self.times[other]))
                early = before(one, other, 0.5) and (self._repeats(one) or delivers)
                if end is None and one is not start and (early or (one is second and constant)):
                    one.role, other.role = Role.TRADED, Role.DELIVERY
                    return
        if second is not end and (not before(first, second) or self._overrun_daily(first, second)):
            raise self._unclear()
        first.role, second.role = Role.START, Role.END
        if first.heading and not (start and end):
            self.frame.table.note(
                "columns_read",
                f"Columns {listing([first, second])} were read as the start and the end of delivery. See --role.",
            )

    def _overrun_daily(self, starts: Column, ends: Column) -> bool:
        """Whether rows for one day after another would run into each other, if a column held their ends."""
        days = self._days(starts)
        daily = len(days) > 2 and (days[-1] - days[0]).days < 1.5 * len(days) and not self.frame.first(Role.TRADED)
        return daily and not self._holds(starts, ends, lambda start, end: (end.start - start.start).days <= 1)

    def _place_trade_date(self) -> None:
        """A column of days that is left over holds trade dates if it, or the delivery, repeats."""
        delivery = self.frame.first(Role.END) or self.frame.first(Role.DELIVERY)
        for column in self.free:
            if delivery and not self.frame.first(Role.TRADED) and self._all(column, date):
                repeats = self._repeats(column) or self._repeats(delivery) or len(set(self.times[column])) == 1
                # A contract still trades while it is in delivery.
                in_time = self._holds(column, delivery, lambda day, time: day.start <= time.end, 0.5)
                starts = self._holds(column, self.frame.first(Role.START) or delivery, lambda a, b: a.start == b.start)
                if repeats and in_time and not starts and date_role(column.heading) not in _DELIVERS:
                    column.role = Role.TRADED
                    continue
            agrees = delivery is not None and self._holds(
                column, self.frame.first(Role.START) or delivery, lambda a, b: a.start == b.start or a.end == b.end
            )
            self._leave_out(column, named=not agrees)

    def _all(self, column: Column, kind: type) -> bool:
        return all(isinstance(time, kind) for time in set(self.times[column]) - {None})

    def _days(self, column: Column) -> list[date]:
        return sorted(time for time in set(self.times[column]) if isinstance(time, date))

    def _repeats(self, column: Column) -> bool:
        return 2 * len(set(self.times[column])) <= len(column.cells)

    def _holds(self, one: Column, other: Column, test: Callable[[Period, Period], bool], share: float = 1) -> bool:
        """Whether a test holds for at least a share of the distinct rows that have both dates."""
        pairs = set(zip(self.times[one], self.times[other], strict=True))
        results = [test(span(a), span(b)) for a, b in pairs if isinstance(a, _FIXED) and isinstance(b, _FIXED)]
        return bool(results) and sum(results) >= share * len(results)

    def _unclear(self) -> InputError:
        columns: Sequence[Column] = [column for column in self.times if column.number] or list(self.times)
        return InputError(
            f"{self.frame.table.source} has dates in columns {listing(columns)}, and their roles are unclear. Name "
            f"each as trade_date, delivery, start, end or ignore, as with --role {columns[0].number}=trade_date."
        )

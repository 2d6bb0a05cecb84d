"""Working days, and the day on which a contract stops trading."""

from collections.abc import Container
from datetime import date, timedelta
from functools import cache

# Working days between a contract's last trade and its delivery, the last trade included.
_NOTICE = {"nymex": 3, "ice": 2}


def is_working_day(day: date, exchange: str) -> bool:
    return day.weekday() < 5 and (exchange not in _NOTICE or day not in _holidays(exchange))


@cache
def last_trading_day(delivery: date, roll: str) -> date:
    if roll == "jkm":  # The 15th of the month before, or the last day of trade before that.
        return (delivery - timedelta(1)).replace(day=15)
    day, left = delivery - timedelta(1), 0 if roll == "month" else _NOTICE.get(roll) or int(roll)
    while left and (left := left - is_working_day(day, roll)):
        day -= timedelta(1)
    return day


@cache
def _holidays(exchange: str) -> Container[date]:
    import holidays

    return holidays.financial_holidays("NYSE") if exchange == "nymex" else holidays.country_holidays("GB", subdiv="ENG")

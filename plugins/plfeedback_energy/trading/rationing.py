"""Spreads `max_cycles` over the days, by a toll on each stored MWh that leaves only the better trades."""

import numpy as np

RECENT_DAYS, _HALF_LIFE = 28, 7
"""A day's toll is the one that would have kept to the pace over this many days before it, the latest counting most."""
_SHARES_OF_A_SPREAD = np.append(0, np.geomspace(0.2, 50, 16))


def tolls_to_try(scale: float) -> np.ndarray:
    return scale * _SHARES_OF_A_SPREAD


def recent(usage: np.ndarray) -> np.ndarray:
    """The weighted mean of the last of `(days, tolls)` usages."""
    days = usage[-RECENT_DAYS:][::-1]
    return np.average(days, axis=0, weights=0.5 ** (np.arange(len(days)) / _HALF_LIFE))


def toll_for(pace: float, tolls: np.ndarray, usage: np.ndarray) -> float:
    """The toll whose daily usage is nearest to `pace`. What that misses by changes the next day's pace."""
    if usage[0] <= pace:
        return 0.0
    # Of those that do about as well, the middle one is the least likely to be upset by a surprise.
    misses = abs(np.minimum.accumulate(usage) - pace)
    near = np.flatnonzero(misses <= misses.min() + 0.03 * pace)
    return float(tolls[near[len(near) // 2]])

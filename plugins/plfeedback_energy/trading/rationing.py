"""Spreads `max_cycles` over the days, by a toll on each stored MWh that leaves only the better trades."""

import numpy as np

RECENT_DAYS = 56
"""A day's toll is the one that would have kept to the pace over this many days before it."""
_SHARES_OF_A_SPREAD = np.append(0, np.geomspace(0.03, 100, 17))


def tolls_to_try(scale: float) -> np.ndarray:
    return scale * _SHARES_OF_A_SPREAD


def toll_for(pace: float, tolls: np.ndarray, usage: np.ndarray) -> float:
    """The least toll under which the mean of the `(days, tolls)` usage is no more than `pace`."""
    means = np.minimum.accumulate(usage.mean(0))
    if means[0] <= pace or means[-1] > pace:
        return float(tolls[0 if means[0] <= pace else -1])
    under = int((means <= pace).argmax())
    return float(np.interp(pace, means[[under, under - 1]], tolls[[under, under - 1]]))

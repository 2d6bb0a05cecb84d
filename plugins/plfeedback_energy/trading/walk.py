"""Walks forward through time: trains on the past, trades up to the next training, and so on."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import track

from plfeedback.toolkit import Finding
from plfeedback_energy.battery.dispatch import Dispatch, day_edges
from plfeedback_energy.battery.limits import Operator
from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.power.series import PriceSeries
from plfeedback_energy.trading.outlook import LOOKBACK, PRIOR_ENDS
from plfeedback_energy.trading.rationing import RECENT_DAYS, recent, toll_for, tolls_to_try
from plfeedback_energy.trading.trader import POLICY_FILE, Trader
from plfeedback_energy.trading.training import train

CHARGES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
"""The shares of the usable energy at which bids are kept."""


class Walk(NamedTuple):
    """What the policies traded, the last of them, and the `(2, periods, CHARGES)` prices to buy under and sell over."""

    dispatch: Dispatch
    trader: Trader
    bids: np.ndarray


def walk(contract: BatteryContract, series: PriceSeries, starts: Sequence[int], folder: Path, **settings: Any) -> Walk:
    """Trade from the first of `starts` on, with a new policy from each. The store and its cycles carry through.

    Args:
        folder: Keeps a run for each training. One that is there already is used, or resumed.
        settings: For `solve`.
    """
    traded, edges, console = series[starts[0] :], day_edges(series), Console(stderr=True)
    operator, bids, notes = Operator(contract, traded), [], dict[str, Finding]()
    hours_left = np.cumsum(series.hours[::-1])[::-1]
    if traded.days[0] <= PRIOR_ENDS:
        notes["prior_is_later"] = Finding(
            "prior_is_later",
            "Training starts from built-in weights, which come from day-ahead prices of New York up to 2018, France in "
            "2022 and six other European zones in 2024. That may flatter the policy, most of all on those prices, by "
            f"an amount that has not been measured. Days after {PRIOR_ENDS} are free of this.",
        )

    def pace(period: int) -> float:
        return operator.allowance * 24 / max(hours_left[period], 24)

    for number, (start, end) in enumerate(pairwise([*starts, len(series)]), start=1):
        date = series.days[start]
        console.print(f"Training {number} of {len(starts)}, on the prices before {date}.", highlight=False)
        if not (file := folder / str(date) / POLICY_FILE).exists():
            train(contract, series[:start], pace(start), file.parent, **settings).save(file)
        trader = Trader.load(file)
        for note in trader.notes:
            notes.setdefault(note.code, note.prefixed(f"In training for {date}: "))

        is_rationed = math.isfinite(operator.allowance)
        first_day = min(int(edges.searchsorted(start)), LOOKBACK + RECENT_DAYS * is_rationed)
        origin = edges[edges.searchsorted(start) - first_day]
        market = trader.market_on(series[origin:end])
        first, tolls = origin + market.outlook.first, np.zeros(len(market.outlook.dates))
        if is_rationed:
            tried = tolls_to_try(float(np.median(market.outlook.scale[1:first_day])))
            usage = market.usage(trader.model, tried) * market.store.usable
        days = range(first_day, len(tolls))
        for day in track(days, "trading", console=console, transient=True, disable=not console.is_interactive):
            if is_rationed:
                tolls[day] = toll_for(pace(first[day]), tried, recent(usage[1:day]))
            market.trade(trader.model, day, tolls[day], operator, series[first[day] :])
        bids.append(np.stack(market.bids(trader.model, CHARGES, tolls))[:, start - origin :])
    # The last days' tolls only use up what is left, so the usual one is kept.
    trader = replace(trader, toll=float(np.median(tolls[first_day:])))
    return Walk(replace(operator.dispatch(), notes=tuple(notes.values())), trader, np.concatenate(bids, axis=1))

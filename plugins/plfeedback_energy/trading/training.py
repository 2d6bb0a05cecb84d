"""Trains a battery's policy on a history of prices."""

import warnings
from pathlib import Path
from typing import Any, cast

import numpy as np

from plfeedback import PLFeedbackWarning, PolicyModule, solve
from plfeedback.toolkit import Finding
from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.power.series import PriceSeries
from plfeedback_energy.trading.market import Trading
from plfeedback_energy.trading.outlook import Outlook
from plfeedback_energy.trading.rationing import toll_for, tolls_to_try
from plfeedback_energy.trading.store import Store
from plfeedback_energy.trading.trader import MARKETS, Trader
from plfeedback_energy.trading.windows import Windows

_AMPLE_DAYS, _DAYS_FOR_A_TOLL = 56, 200
MOST_PERIODS = 420_000
"""Four years of five minutes. Training reads only the latest, so its memory is bounded."""
_STILL_FALLING = Finding(
    "still_falling",
    "The policy was still improving on the earlier prices. More --iterations need a new --run_dir, and can earn less "
    "on later prices. Choose such settings before you see the result, since the best of several runs overstates.",
)


def train(contract: BatteryContract, history: PriceSeries, pace: float, run_dir: Path, **settings: Any) -> Trader:
    """It is given nothing but the history, so no later price can reach a weight, a scale or a choice.

    Args:
        pace: The MWh that `max_cycles` allows to be stored on an average day.
        settings: For `solve`. A run in `run_dir` is resumed.
    """
    history = history[-MOST_PERIODS:]
    store, outlook, kind = Store.of(contract), Outlook(history), MARKETS[contract.market]
    # The first days only serve as the past of later ones.
    first_day = int(np.clip(len(outlook.dates) // 6, 1, 7))
    edges = kind.windows(store, outlook, first_day)
    parts = Windows.dealt(len(edges) - 1)
    weights = outlook.fitted(np.concatenate([np.arange(*edges[n : n + 2]) for n in parts.training]))
    toll = 0.0
    if np.isfinite(pace):
        latest = Outlook(history[outlook.first[-_DAYS_FOR_A_TOLL:][0] :])
        tolls = tolls_to_try(float(np.median(latest.scale[first_day:])))
        usage = kind(store, latest, weights).usage(kind.new_model(weights), tolls)
        toll = toll_for(pace / store.usable, tolls, usage[first_day:].mean(0))
    problem = kind(store, outlook, weights).problem(edges, parts, toll)
    days, notes = len(outlook.dates), []
    del outlook
    if days < _AMPLE_DAYS:
        message = f"There are only {days} days to train on, so the policy is little more than its starting rule."
        notes.append(Finding("little_training", message))
    # The run's own value is not the backtest's, so only doubts about the policy are passed on.
    with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):
        solution = solve(problem, run_dir=run_dir, resume=True, gap=False, **settings)
        module = PolicyModule.load_from_checkpoint(run_dir / "checkpoints" / "last.ckpt", problem=problem)
    if not notes:
        # A sharp bid curve has a gradient of zero or a spike by nature, and the policy is not chosen by its gradient.
        notes = [note for note in solution.notes if note.doubts_policy and note.code != "gradients_exploded"]
        notes = [_STILL_FALLING if note.code == "still_falling" else note for note in notes if not note.doubts_value]
    return Trader(
        contract, history.forecast is not None, weights, cast(Trading, module.policy).model, toll, notes, history.offset
    )

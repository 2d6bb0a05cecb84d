"""Trading in real time, by a bid curve that is drawn before each period's price is seen."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from plfeedback import Box, Recipe
from plfeedback_energy.battery.limits import Operator
from plfeedback_energy.power.series import PriceSeries
from plfeedback_energy.trading.market import Market, Recorded, Trading, as_tensor
from plfeedback_energy.trading.outlook import Outlook
from plfeedback_energy.trading.store import BANDS, Store, total_worth
from plfeedback_energy.trading.windows import Windows

KNOTS = 5
"""The worth of a stored MWh is linear between this many even levels of charge."""
_LAGS, _MEAN_HOURS, _SIZE_HOURS, _HOURS_AHEAD = (1, 2, 3), (0.5, 1, 3, 8, 24, 72), (1, 6, 24, 168), (0, 1, 2, 4)
_FEATURES = len(_LAGS + _MEAN_HOURS + _SIZE_HOURS + _HOURS_AHEAD) + 11
_MONEY = [*(f"worth_{k}" for k in range(KNOTS)), "unit", "reference", "friction", "daily_toll"]
SIGNALS = [*_MONEY, "persistence", *(f"feature_{k}" for k in range(_FEATURES))]
"""What the model reads. `RealTime.signals` explains them."""
_MOST_PERSISTENCE = 0.92
_WIDTH, _MOST_WINDOWS_STEPS, _FEWEST_WINDOWS = 32, 720, 20


class BidCurve(nn.Module):
    """From `(batch, signals)` to `(batch, KNOTS + 3)` numbers, in money for a MWh, that `targets` reads.

    They are the worths at the knots, the margin that a trade must clear, and what using the whole day's allowance adds
    to the worths and to the margin. The network corrects the worths under the outlook, and never sees the charge.
    """

    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Sequential(nn.Linear(_FEATURES, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU())
        self.last = nn.Linear(_WIDTH + _FEATURES, KNOTS + 4)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, signals: Tensor) -> Tensor:
        worths, *others, features = signals.split([KNOTS, *[1] * 5, _FEATURES], dim=1)
        unit, reference, friction, daily_toll, persistence = others
        raw = self.last(torch.cat([self.hidden(features), features], dim=1))
        shift, logs, margins, scarcity = raw.split([1, KNOTS, 2, 1], dim=1)
        factors = (3 * (logs / 3).tanh()).exp()
        # If a surprise lasts, a low price lowers the worth too. The curve then stretches away from the expected price,
        # and in the limit it is a fixed plan.
        stretch = (2.5 * persistence**2 / (1 - persistence) + 0.1) * factors[:, :1]
        worths = worths + stretch * (worths - reference)
        drops = (worths[:, :-1] - worths[:, 1:] + (0.1 + 2 * (1 - persistence) ** 2 + 0.02 * stretch) * unit) * factors[
            :, 1:
        ]
        fallen = torch.cat([torch.zeros_like(shift), drops.cumsum(1)], dim=1)
        middle = worths[:, KNOTS // 2, None] + unit * shift + fallen[:, KNOTS // 2, None]
        margin, more_margin = (0.25 * unit * softplus(4 * margins - 2)).split(1, dim=1)
        margin = margin + (daily_toll + stretch * friction) / 2
        return torch.cat([middle - fallen, margin, more_margin, unit * scarcity], dim=1)


def targets(curve: Sequence[Any], cost: Any, gain: Any, used: Any, clip: Callable[..., Any]) -> tuple[Any, Any]:
    """The charges to fill up to and empty down to, where the worth meets the price. `used` is of the day's cycles.

    It takes floats, arrays or tensors, with their `clip`, so that training and trading follow one rule.
    """
    *worths, margin, more_margin, scarcity = curve
    margin, lift = margin + more_margin * used, scarcity * used
    fill_to, empty_to = (
        sum(clip((high - price) / (high - low + 1e-9), 0.0, 1.0) for high, low in pairwise(worths)) / (KNOTS - 1)
        for price in (cost + margin - lift, gain - margin - lift)
    )
    # At a price far below zero both would pay, and buying wins.
    return fill_to, fill_to + clip(empty_to - fill_to, 0.0, 1.0)


def move_of(
    store: Store, curve: Tensor, charge: Tensor, stored: Tensor, hours: Tensor, cost: Tensor, gain: Tensor, toll: Any
) -> Tensor:
    """How far these curves move the charge, within the power and the day's cycles."""
    # A curve that reacts to the day's own moves would make gradients grow from step to step.
    used = stored.detach() / store.daily
    low, high = targets(curve.unbind(1), cost + toll / 2, gain - toll / 2, used, torch.clamp)
    move = charge.clamp(low, high) - charge
    most = (store.rise * hours).minimum((min(store.daily, 1e6) - stored).relu())
    return move.clamp(-store.fall * hours, most).clamp(-1, 1)


def _clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


class RealTime(Market):
    def __init__(self, store: Store, outlook: Outlook, weights: np.ndarray) -> None:
        super().__init__(store, outlook, weights)
        self._curves: dict[tuple[BidCurve, float], np.ndarray] = {}

    @staticmethod
    def windows(store: Store, outlook: Outlook, first_day: int) -> np.ndarray:
        """Long enough for several cycles, and no whole number of days, so that they end at every hour."""
        start, end = outlook.first[first_day], outlook.first[-1]
        wanted = max(43, 4 * store.cycle_hours + 1) / outlook.series.hours[start:].mean()
        steps = int(min(wanted, _MOST_WINDOWS_STEPS, (end - start - 1) / _FEWEST_WINDOWS))
        return np.arange(end - 1, start - 1, -steps)[::-1]

    @staticmethod
    def new_model(weights: np.ndarray) -> nn.Module:
        return BidCurve()

    def signals(self, toll: float) -> np.ndarray:
        """`(periods, signals)`. A period's own price is not among them.

        The worths are those under the outlook, moved by as much of the last surprise as has lately lasted, which is the
        persistence. The unit is the usual size of a surprise. At the expected price, the reference is half way between
        the cost of storing and the gain of releasing, and the friction is their difference.
        """
        outlook, series, store = self.outlook, self.outlook.series, self.store
        day, slot, scale = outlook.day, outlook.slot, outlook.scale[outlook.day]
        later = outlook.later(self.expected)
        ahead, edges = np.concatenate([self.expected, later], axis=1), np.append(0, series.minutes.cumsum()) / 60
        surprises = np.where(day > 0, np.arcsinh((series.prices - ahead[day, slot]) / scale), 0.0)

        def recent(values: np.ndarray, hours: float) -> np.ndarray:
            sums = np.append(0, (values * series.hours).cumsum())
            return (sums[:-1] - np.interp(edges[:-1] - hours, edges, sums)) / hours

        def before(values: np.ndarray, lag: int) -> np.ndarray:
            return np.append(np.zeros(lag), values)[: len(values)]

        def lasting(earlier: np.ndarray) -> np.ndarray:
            """The share of the surprise of these earlier periods that has lately lasted. Midnight starts afresh."""
            then = surprises[earlier] * (day[earlier] == day)
            return (recent(surprises * then, 168) / (recent(then**2, 168) + 1e-6)).clip(0, 1)

        def relative(money: np.ndarray) -> np.ndarray:
            return np.arcsinh(money / scale)

        # The choice is mostly between trading now and a little later.
        lag, last = max(store.cycle_hours / 4, 1), (np.arange(len(day)) - 1).clip(0)
        persistence = lasting((edges.searchsorted(edges[:-1] - lag + 1e-6) - 1).clip(0)).clip(max=_MOST_PERSISTENCE)
        unit = scale * (recent(abs(surprises), 168) + 0.1)
        # Spikes do not last as other surprises do, so where little lasts, a large surprise is left to the network.
        reach = unit / (1 - persistence)
        carried = (scale * np.sinh(lasting(last) * before(surprises, 1) * (day[last] == day))).clip(-reach, reach)
        costs, gains = store.terms(as_tensor(self.expected))
        closing = store.closing_worth(as_tensor(later), toll)
        daily_toll = store.daily_toll(costs + toll, gains, closing)
        tolls = daily_toll + toll
        slots = store.worths(costs + tolls, gains, store.closing_worth(as_tensor(later), tolls))
        # Half of a toll falls on buying and half on selling, so the worths lie between.
        knots = torch.stack([_at_knots(each) - tolls / 2 for each in slots][-2::-1], dim=1).numpy()
        worths = knots[day, np.minimum(slot + (series.minutes - 1) // outlook.minutes, outlook.slots - 1)]
        middle, now = worths[:, KNOTS // 2], ahead[day, slot] + carried
        cost, gain = store.contract.cost_of_storing(now), store.contract.gain_of_releasing(now)
        friction = (cost - gain + tolls.numpy()[day, 0]).clip(min=0)
        money = [*(worths.T + persistence * carried), unit, (cost + gain) / 2, friction, daily_toll.numpy()[day, 0]]

        level, angle = outlook.level[day], 2 * np.pi * outlook.clock / 1440
        features = [
            *(before(surprises, lag) for lag in _LAGS),
            *(recent(surprises, hours) for hours in _MEAN_HOURS),
            *(recent(abs(surprises), hours) - 0.6 for hours in _SIZE_HOURS),
            *(relative(ahead[day, slot + hours * outlook.slots // 24] - middle) for hours in _HOURS_AHEAD),
            relative(level - middle),
            relative(worths[:, 0] - middle),
            relative(middle - worths[:, -1]),
            relative(friction) - 1,
            persistence,
            relative(before(series.prices, 1) - middle),
            *(wave(turns * angle) for turns in (1, 2) for wave in (np.sin, np.cos)),
            outlook.weekday[day] >= 5,
        ]
        return np.stack([*money, persistence, *features], axis=1, dtype=np.float32)

    def curves(self, model: BidCurve, toll: float) -> np.ndarray:
        """Of every period. They are kept, since a few tolls serve all the days."""
        if (model, toll) not in self._curves:
            with torch.no_grad():
                parts = torch.from_numpy(self.signals(toll)).split(1 << 14)
                self._curves[model, toll] = torch.cat([*map(model, parts)]).numpy()
        return self._curves[model, toll]

    def problem(self, edges: np.ndarray, parts: Windows, toll: float) -> Recorded:
        series, contract, day = self.outlook.series, self.store.contract, self.outlook.day
        starts = edges[parts.in_order()]
        # The last row only values what is left. Its price belongs to the next window, and is left out.
        rows = starts[:, None] + np.arange(edges[1] - edges[0] + 1)
        prices = series.prices[rows]
        prices[:, -1] = 0
        money = np.stack([contract.cost_of_storing(prices), contract.gain_of_releasing(prices), 0 * prices + toll], 2)
        seen = np.concatenate([money, self.signals(toll)[rows]], axis=2, dtype=np.float32)
        seen[..., : 3 + len(_MONEY)] /= self.outlook.scale[day[starts], None, None]
        opening = np.zeros(rows.shape)
        opening[:, 0] = starts * 0.6180339887 % 1  # Spread evenly, with no draw.
        others = np.stack([opening, day[rows] == day[rows - 1], series.hours[rows]], axis=2, dtype=np.float32)
        return RealTimeTrading(self.store, self.weights, np.concatenate([others, seen], axis=2), 4 + len(SIGNALS))

    def usage(self, model: BidCurve, tolls: np.ndarray) -> np.ndarray:
        outlook, store, curves = self.outlook, self.store, [self.curves(model, toll) for toll in tolls.tolist()]
        series, first = outlook.series, outlook.first
        costs, gains = store.contract.cost_of_storing(series.prices), store.contract.gain_of_releasing(series.prices)
        charge = np.full((len(outlook.dates), len(tolls)), 0.5)
        for _ in range(1 + store.days_ahead):  # All days at once, each from where the one before closed last time.
            charge, stored = np.concatenate([charge[:1], charge[:-1]]), np.zeros_like(charge)
            for n in range(np.diff(first).max()):
                at = np.minimum(first[:-1] + n, first[1:] - 1)[:, None]
                hours, used = series.hours[at] * (n < np.diff(first))[:, None], stored / store.daily
                curve = list(np.stack([each[at[:, 0]].T for each in curves], axis=2, dtype=float))
                move = (
                    charge.clip(*targets(curve, costs[at] + tolls / 2, gains[at] - tolls / 2, used, np.clip)) - charge
                )
                move = move.clip(-store.fall * hours, np.minimum(store.rise * hours, store.daily - stored))
                charge, stored = charge + move, stored + move.clip(min=0)
        return stored

    def trade(self, model: BidCurve, day: int, toll: float, operator: Operator, remaining: PriceSeries) -> None:
        periods, store, contract = slice(*self.outlook.first[day : day + 2]), self.store, self.store.contract
        today, levels = self.outlook.series[periods], []
        costs, gains = contract.cost_of_storing(today.prices), contract.gain_of_releasing(today.prices)
        charge, stored = (operator.level - contract.min_energy) / store.usable, 0.0
        columns = (self.curves(model, toll)[periods], costs + toll / 2, gains - toll / 2, today.hours)
        for curve, cost, gain, hours in zip(*(each.tolist() for each in columns), strict=True):
            levels.append(targets(curve, cost, gain, stored / store.daily, _clip))
            most = min(store.rise * hours, store.daily - stored)
            move = _clip(_clip(charge, *levels[-1]) - charge, -store.fall * hours, most)
            charge, stored = charge + move, stored + max(move, 0.0)
        lows, highs = np.transpose(levels)
        if contract.final_energy is None:
            # A charge that there is no time left to trade again is worth `final_value`.
            hours_left = (remaining.minutes.sum() - today.minutes.cumsum()) / 60
            sellable, unfillable = store.fall * hours_left, 1 - store.rise * hours_left
            lows = np.where(costs < contract.final_value, np.maximum(lows, unfillable), np.minimum(lows, sellable))
            highs = np.where(gains > contract.final_value, np.minimum(highs, sellable), np.maximum(highs, unfillable))
        operator.run_day(*(contract.min_energy + store.usable * each for each in (lows, np.maximum(lows, highs))))

    def ladder(self, model: BidCurve, period: int, charge: float, stored: float, toll: float) -> np.ndarray:
        """`(2, corners)`: rising prices, and the move that `trade` makes at each. It is linear between them."""
        store, hours, knots = self.store, self.outlook.series.hours[period], np.linspace(0, 1, KNOTS)
        *worths, margin, more_margin, scarcity = self.curves(model, toll)[period].tolist()
        margin, lift = margin + toll / 2 + more_margin * stored / store.daily, scarcity * stored / store.daily
        most = charge + max(min(store.rise * hours, store.daily - stored), 0.0)
        ups = np.unique(np.append(knots, charge).clip(charge, most))[::-1]
        downs = np.unique(np.append(knots, charge).clip(charge - store.fall * hours, charge))[::-1]
        costs, gains = np.interp(ups, knots, worths) - margin + lift, np.interp(downs, knots, worths) + margin + lift
        prices = np.maximum.accumulate(np.concatenate(store.prices_at(costs, gains)))
        return np.stack([prices, np.append(ups, downs) - charge])

    def bids(self, model: BidCurve, charges: np.ndarray, tolls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        knots, by_period = np.linspace(0, 1, KNOTS), tolls[self.outlook.day]
        curves = np.zeros((len(by_period), KNOTS + 3))
        for toll in np.unique(tolls).tolist():
            curves[by_period == toll] = self.curves(model, toll)[by_period == toll]
        worths = curves[:, :KNOTS] @ np.stack([np.interp(charges, knots, row) for row in np.eye(KNOTS)])
        margins = (curves[:, KNOTS] + by_period / 2)[:, None]
        return self.store.prices_at(worths - margins, worths + margins)


def _at_knots(worth: Tensor) -> Tensor:
    """The mean worth of the bands nearest to each knot."""
    half = BANDS // (KNOTS - 1) // 2
    return torch.cat([worth[:, :half], worth, worth[:, -half:]], dim=1).unflatten(1, (KNOTS, -1)).mean(2)


class RealTimeTrading(Recorded):
    """A battery that bids for each period. The control is the move, as a share of the usable energy."""

    carried, controls, control_names = 2, Box(-1.0, 1.0), ["move"]
    state_names = ["charge", "stored_today", "hours", "cost", "gain", "toll", *SIGNALS]

    def new_model(self) -> nn.Module:
        return BidCurve()

    def control(self, model: BidCurve, x: Tensor) -> Tensor:
        return move_of(self._store, model(x[:, 6:]), *x[:, :6].unbind(1))[:, None]

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return torch.cat([x[:, :1] + u + z[:, :1], (x[:, 1:2] + u.relu()) * z[:, 1:2], z[:, 2:]], dim=1)

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        cost, gain, toll = x[:, 3:6].unbind(1)
        return (cost + toll / 2) * u[:, 0].relu() - (gain - toll / 2) * (-u[:, 0]).relu()

    def terminal_cost(self, x: Tensor) -> Tensor:
        worths = x[:, 6 : 6 + KNOTS]
        return -total_worth((worths[:, 1:] + worths[:, :-1]) / 2, x[:, 0])

    def recipe(self) -> Recipe:
        skipped = ["scaling", "tails", "penalties", "saturation"]
        return Recipe(
            policy=Trading, iterations=300, batch_size=64, learning_rate=1e-2, gradient="pathwise", skip_rules=skipped
        )

"""Trading a day ahead: the best plan for an outlook, which is trained for what that plan earns."""

import numpy as np
import torch
from torch import Tensor, nn

from plfeedback import Recipe, Unbounded
from plfeedback_energy.battery.limits import Operator
from plfeedback_energy.battery.program import End, Stretch
from plfeedback_energy.power.series import PriceSeries
from plfeedback_energy.trading.market import Market, Recorded, Trading, as_tensor
from plfeedback_energy.trading.outlook import Outlook
from plfeedback_energy.trading.store import BANDS, Store, total_worth
from plfeedback_energy.trading.windows import Windows

_HARMONICS, _CALENDAR = 3, 3
_BLUR = 0.15
"""In training, the plan is blurred by this share of the outlook's spread, so that its profit has a gradient."""
_CAUTION = 0.25
"""Later prices count for this many spreads less, since buying today gives up the chance to choose tomorrow."""


class DayShape(nn.Module):
    """The day's prices, from its level, its scale, its calendar and the outlook's `(batch, slots, any)` components.

    It starts as the outlook of least error. It learns other weights, and a lean by the hour, for each kind of day.
    """

    weights: Tensor

    def __init__(self, weights: np.ndarray) -> None:
        super().__init__()
        self.register_buffer("weights", as_tensor(weights), persistent=False)
        self.changes = nn.Parameter(torch.zeros(_CALENDAR, len(weights)))
        self.leans = nn.Parameter(torch.zeros(_CALENDAR, 2 * _HARMONICS))

    def forward(self, level: Tensor, scale: Tensor, calendar: Tensor, components: Tensor) -> Tensor:
        slots = components.shape[1]
        angles = torch.arange(1, _HARMONICS + 1)[:, None] * (torch.arange(slots) + 0.5) * (2 * torch.pi / slots)
        lean = calendar @ self.leans @ torch.cat([angles.sin(), angles.cos()]).to(level)
        return level + 0.3 * scale * lean + (components * (self.weights + calendar @ self.changes)[:, None]).sum(2)


class DayAhead(Market):
    @staticmethod
    def windows(store: Store, outlook: Outlook, first_day: int) -> np.ndarray:
        return outlook.first[first_day:]

    @staticmethod
    def new_model(weights: np.ndarray) -> nn.Module:
        return DayShape(weights)

    def inputs(self, days: slice = slice(None)) -> list[Tensor]:
        outlook, weekday = self.outlook, self.outlook.weekday[days]
        calendar = np.stack([weekday >= 0, weekday >= 5, weekday == 0], axis=1)
        return [
            *map(as_tensor, (outlook.level[days, None], outlook.scale[days, None], calendar, outlook.components[days]))
        ]

    @torch.no_grad()
    def shapes(self, model: nn.Module, days: slice = slice(None)) -> np.ndarray:
        """`(days, slots)` prices to plan for."""
        return model(*self.inputs(days)).double().numpy()

    def problem(self, edges: np.ndarray, parts: Windows, toll: float) -> Recorded:
        outlook, days = self.outlook, self.outlook.day[edges[parts.in_order()]]
        closing = self.store.closing_worth(as_tensor(self._later(self.expected)), toll)
        opening, _ = self._plans(self.expected, toll)
        level, scale, calendar, components = self.inputs()
        money = [torch.full_like(scale, toll), closing, level, scale, components.flatten(1)]
        # The unit turns money back into the contract's own, in which its costs are stated.
        first = torch.cat([scale, opening[:, None], calendar, torch.cat(money, dim=1) / scale], dim=1)[days]
        second = torch.zeros_like(first)
        second[:, : outlook.slots] = as_tensor(outlook.prices[days] / outlook.scale[days, None])
        return DayAheadTrading(self.store, self.weights, torch.stack([first, second], dim=1).numpy(), outlook.slots)

    def _later(self, shapes: np.ndarray, days: int | slice = slice(None)) -> np.ndarray:
        return self.outlook.later(shapes, days) - _CAUTION * self.outlook.scale[days, None]

    def usage(self, model: nn.Module, tolls: np.ndarray) -> np.ndarray:
        shapes = self.shapes(model)
        stored = torch.stack([self._plans(shapes, toll)[1].relu().sum(1) for toll in tolls.tolist()], dim=1)
        return stored.double().numpy().clip(max=self.store.daily)

    def _plans(self, shapes: np.ndarray, toll: float) -> tuple[Tensor, Tensor]:
        """About what charge each day would open with, and its moves. Each starts where the one before would close."""
        store, (costs, gains) = self.store, self.store.terms(as_tensor(shapes))
        closing = store.closing_worth(as_tensor(self._later(shapes)), toll)
        blur, closes = as_tensor(1e-3 * self.outlook.scale[:, None]), torch.full((len(shapes),), 0.5)
        for _ in range(1 + store.days_ahead):
            opens = torch.cat([closes[:1], closes[:-1]])
            moves = store.planned(costs + toll, gains, closing, opens, blur)
            closes = opens + moves.sum(1)
        return opens, moves

    def trade(self, model: nn.Module, day: int, toll: float, operator: Operator, remaining: PriceSeries) -> None:
        outlook, contract, start = self.outlook, self.store.contract, self.outlook.first[day]
        shape = self.shapes(model, slice(day, day + 1))[0]
        later = self._later(shape, day)
        ahead = remaining[: 300 * (1 + self.store.days_ahead)]  # No day has more periods.
        days = (ahead.days - ahead.days[0]).astype(int)
        count, today = int((days <= self.store.days_ahead).sum()), outlook.first[day + 1] - start
        clock = (ahead.local - ahead.days)[:count].astype("timedelta64[m]").astype(int)
        sums = np.pad(np.stack([shape, later]).repeat(outlook.minutes, axis=1).cumsum(1), ((0, 0), (1, 0)))
        row, ends = days[:count].clip(0, 1), (clock + ahead.minutes[:count]).clip(max=1440)
        prices = (sums[row, ends] - sums[row, clock]) / (ends - clock)
        middle = (contract.cost_of_storing(later) + toll + contract.gain_of_releasing(later)).mean() / 2
        stretch = Stretch(
            contract,
            prices,
            ahead.hours[:count],
            opening=End(operator.level),
            closing=End(contract.final_energy, contract.final_value) if count == len(remaining) else End(price=middle),
            days=days[:count],
            daily_allowance=contract.daily_allowance,
            allowance=operator.allowance,
            surcharge=toll,
        )
        levels = stretch.best().levels[1 : today + 1]
        operator.run_day(levels, levels)

    def bids(self, model: nn.Module, charges: np.ndarray, tolls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outlook, store, shapes, toll = self.outlook, self.store, self.shapes(model), as_tensor(tolls[:, None])
        costs, gains = store.terms(as_tensor(shapes))
        slots = store.worths(costs + toll, gains, store.closing_worth(as_tensor(self._later(shapes)), toll))
        bands = np.minimum(charges * BANDS, BANDS - 1).astype(int)
        worths = torch.stack([each[:, bands] for each in slots][-2::-1], dim=1).numpy()[outlook.day, outlook.slot]
        return store.prices_at(worths - tolls[outlook.day, None], worths)


class DayAheadTrading(Recorded):
    """A battery that fixes a day's trades before its prices. The control is the prices that it plans for."""

    def __init__(self, store: Store, weights: np.ndarray, paths: np.ndarray, slots: int) -> None:
        super().__init__(store, weights, paths, paths.shape[2])
        self.controls, self._sizes = Unbounded(slots), [1, 1, _CALENDAR, 1, BANDS, 1, 1, slots * len(weights)]

    def new_model(self) -> nn.Module:
        return DayShape(self._weights)

    def control(self, model: nn.Module, x: Tensor) -> Tensor:
        _, _, calendar, _, _, level, scale, components = x.split(self._sizes, dim=1)
        return model(level, scale, calendar, components.unflatten(1, (self.controls.dim, -1)))

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return z

    def realised_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        if t < dt / 2:
            return x.new_zeros(len(x))
        unit, opening, _, toll, closing, *_ = x.split(self._sizes, dim=1)
        unit = unit.abs() + 1e-9
        (costs, gains), (paid, earned) = (
            (each / unit for each in self._store.terms(unit * prices)) for prices in (u, z[:, : u.shape[1]])
        )
        blur = _BLUR * (u.var(1, keepdim=True) + 1e-4).sqrt()
        moves = self._store.planned(costs + toll, gains, closing, opening[:, 0], blur)
        kept = total_worth(closing, opening[:, 0] + moves.sum(1)) - total_worth(closing, opening[:, 0])
        return ((paid + toll) * moves.relu() - earned * (-moves).relu()).sum(1) - kept

    def recipe(self) -> Recipe:
        return Recipe(
            policy=Trading,
            iterations=100,
            batch_size=256,
            optimizer="adam",
            learning_rate=3e-3,
            engine="eager",
            gradient="pathwise",
            skip_rules=["scaling", "tails", "penalties", "saturation"],
        )

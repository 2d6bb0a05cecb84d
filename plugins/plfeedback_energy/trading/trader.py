"""A battery's trained policy, apart from its run: one file of plain data, and the bids that it makes."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from plfeedback import InputError, write_atomically
from plfeedback.toolkit import Finding, require_at_least_zero
from plfeedback_energy.battery.dispatch import day_edges
from plfeedback_energy.battery.limits import Operator
from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.power.series import PriceSeries
from plfeedback_energy.trading.day_ahead import DayAhead
from plfeedback_energy.trading.export import as_onnx
from plfeedback_energy.trading.market import Market
from plfeedback_energy.trading.outlook import LOOKBACK, Outlook
from plfeedback_energy.trading.real_time import RealTime
from plfeedback_energy.trading.store import Store

MARKETS: dict[str, type[Market]] = {"real_time": RealTime, "day_ahead": DayAhead}
POLICY_FILE = "policy.json"
_FORMAT = 1


class Bid(NamedTuple):
    """For the period from `start`: rising `prices`, and the MWh to buy at the meter at each. A sale is negative.

    Example:
        >>> from plfeedback_energy.trading.trader import Bid
        >>> Bid("2027-01-01T00:00Z", prices=[20, 30, 60, 70], volumes=[1, 0, 0, -1]).at(65)
        -0.5
    """

    start: str
    prices: list[float]
    volumes: list[float]

    def at(self, price: float) -> float:
        """The MWh that clear at this price. The curve is linear between its corners, and flat beyond them."""
        return float(np.interp(price, self.prices, self.volumes))


@dataclass(frozen=True, eq=False)
class Trader:
    r"""The policy that `plfeedback backtest` trained. It knows no last day, so its caller keeps the terms of the end.

    Attributes:
        contract: The battery.
        toll: The charge on each stored MWh that rations `max_cycles`, or else 0.
        offset: How many minutes the market's clock was ahead of UTC at the end of training, if that is known.

    Example:
        >>> from pathlib import Path
        >>> from plfeedback_energy.commands.backtest import backtest
        >>> from plfeedback_energy.power.reading import read_prices
        >>> from plfeedback_energy.trading.trader import Trader
        >>> rows = (f"2026-01-{1 + n // 24:02}T{n % 24:02}:00Z,{20 + 3 * (n % 24)}" for n in range(240))
        >>> _ = Path("prices.csv").write_text("\n".join(["start,price", *rows]))
        >>> _ = Path("battery.yaml").write_text("{kind: battery, power: 1, energy: 2}")
        >>> flags = "--test_from 2026-01-09 --iterations 2 --run_dir offer"
        >>> backtest(["battery.yaml", "prices.csv", *flags.split()])  # doctest: +ELLIPSIS
        Profit in the real-time market, 2026-01-09 to 2026-01-10: ...
        >>> bid = Trader.load("offer").bid(read_prices("prices.csv"), energy=1.0)
        >>> bid.start, bid.at(-500), bid.at(500)
        ('2026-01-11T00:00Z', 1.0, -1.0)
    """

    contract: BatteryContract
    reads_forecast: bool
    weights: np.ndarray
    model: nn.Module
    toll: float
    notes: Sequence[Finding] = ()
    offset: int | None = None

    @classmethod
    def load(cls, path: str | Path) -> "Trader":
        """From a backtest's folder, or from a copy of its `policy.json`. It runs no stored code."""
        if not (file := Path(path) / POLICY_FILE if Path(path).is_dir() else Path(path)).is_file():
            raise InputError(f"{path} holds no battery's policy. Name a backtest's folder, or its {POLICY_FILE}.")
        try:
            stored = json.loads(file.read_bytes())
            if stored["format"] > _FORMAT:
                raise InputError(f"{file} is from a later release of plfeedback. Upgrade it.")
            contract = BatteryContract(**{name: term for name, term in stored["contract"].items() if name != "kind"})
            weights, notes = np.array(stored["weights"], float), [Finding(*each) for each in stored["notes"]]
            with torch.random.fork_rng(devices=[]):
                model = MARKETS[contract.market].new_model(weights)
            model.load_state_dict({name: torch.tensor(values) for name, values in stored["model"].items()})
            return cls(contract, stored["reads_forecast"], weights, model, stored["toll"], notes, stored.get("offset"))
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
            raise InputError(f"{file} cannot be read as a battery's policy: {error!r}. Copy it again.") from None

    def save(self, file: str | Path) -> None:
        """Write all that `load` needs, as JSON."""
        stored = {
            "format": _FORMAT,
            "contract": self.contract.plain(),
            "reads_forecast": self.reads_forecast,
            "toll": self.toll,
            "offset": self.offset,
            "notes": [[note.code, str(note)] for note in self.notes],
            "weights": self.weights.tolist(),
            "model": {name: values.tolist() for name, values in self.model.state_dict().items()},
        }
        write_atomically(Path(file), json.dumps(stored) + "\n")

    def bid(
        self,
        prices: PriceSeries,
        energy: float,
        *,
        forecast: Sequence[float] | None = None,
        stored_today: float | None = None,
    ) -> Bid:
        """In `real_time`: the bid for the period after the last of these prices.

        Args:
            prices: From `read_prices`, on the clock of training. The last 80 days are read.
            energy: The MWh in store.
            forecast: If the policy reads one, that of each period from the next to the end of its day.
            stored_today: The MWh that have entered the store since the market's midnight. `max_daily_cycles` needs it.
        """
        market, next_period, _ = self._ahead("real_time", prices, energy, forecast)
        if stored_today is None and self.contract.max_daily_cycles is not None:
            raise InputError("The battery has max_daily_cycles. Give stored_today, the MWh stored since midnight.")
        require_at_least_zero(stored_today=(stored_today := stored_today or 0.0))
        store, terms = market.store, self.contract
        charge = (energy - terms.min_energy) / store.usable
        corners, moves = market.ladder(self.model, next_period, charge, stored_today / store.usable, self.toll)
        volumes = store.usable * moves * np.where(moves > 0, 1 / terms.charge_efficiency, terms.discharge_efficiency)
        return Bid(market.outlook.series[next_period:].labels()[0], corners.tolist(), volumes.tolist())

    def schedule(
        self, prices: PriceSeries, energy: float, *, forecast: Sequence[float] | None = None
    ) -> dict[str, float]:
        """In `day_ahead`: the MWh to buy in each period of the day after these prices. A sale is negative.

        The arguments are those of `bid`. `energy` is what the store will hold when that day begins.
        """
        market, next_period, coming = self._ahead("day_ahead", prices, energy, forecast)
        today = market.outlook.series[next_period:]
        endless = replace(self.contract, initial_energy=energy, final_energy=None, max_cycles=None)
        market.trade(self.model, len(market.outlook.dates) - 1, self.toll, operator := Operator(endless, today), coming)
        trades = operator.dispatch()
        return dict(zip(today.labels(), (trades.bought - trades.sold).tolist(), strict=True))

    def export(self, file: str | Path) -> None:
        """Write the trained network as ONNX. It reads no raw prices, but what `inputs` works out. Arrays are float32.

        In `real_time`, `inputs` gives `signals` and `hours`. Add `energy` and `stored_today`, each `(1,)` in MWh, and
        any number of prices as `price`. The output `volume` is the MWh to buy at each of them, which is the bid.

        In `day_ahead`, `inputs` gives all of `level`, `scale`, `calendar` and `components`. The output `prices` is
        `(1, slots)`, in equal slots from the market's midnight. The bid is the best dispatch for those prices, from any
        solver. `schedule` also plans the days after, to value what is left at midnight.
        """
        if (suffix := Path(file).suffix).lower() != ".onnx":
            raise InputError(f"The file's name ends in {suffix!r}. End it in .onnx.")
        write_atomically(Path(file), as_onnx(Store.of(self.contract), self.model, self.toll, len(self.weights)))

    def inputs(self, prices: PriceSeries, *, forecast: Sequence[float] | None = None) -> dict[str, np.ndarray]:
        """What the exported network reads of these prices, by name. The arguments are those of `bid`."""
        market, next_period, coming = self._ahead(self.contract.market, prices, self.contract.min_energy, forecast)
        if isinstance(market, RealTime):
            hours = coming.hours[:1].astype(np.float32)
            return {"signals": market.signals(self.toll)[next_period, None], "hours": hours}
        arrays = (each.numpy() for each in market.inputs(slice(-1, None)))
        return dict(zip(("level", "scale", "calendar", "components"), arrays, strict=True))

    def market_on(self, series: PriceSeries) -> Market:
        return MARKETS[self.contract.market](Store.of(self.contract), Outlook(series), self.weights)

    def _check_clock(self, prices: PriceSeries) -> None:
        """The policy knows the hours of the day on one clock. Summer time may have moved that since training."""
        if self.offset is None or prices.offset is None:
            return
        has_a_clock = prices.zone is not None or prices.shifts is not None
        if abs(prices.offset - self.offset) > 60 * has_a_clock:
            raise InputError(
                f"This policy was trained on a clock at UTC{self.offset / 60:+g}, but these prices are on one at "
                f"UTC{prices.offset / 60:+g}. Give read_prices the market's zone, such as timezone='Europe/Paris'."
            )

    def _ahead(
        self, market: str, prices: PriceSeries, energy: float, forecast: Sequence[float] | None
    ) -> tuple[Any, int, PriceSeries]:
        """The market up to the end of the next period's day, that period's place in it, and the periods to come."""
        terms = self.contract
        if terms.market != market:
            other = "bid" if terms.market == "real_time" else "schedule"
            raise InputError(f"This policy trades in the {terms.market} market. Call {other}.")
        if not isinstance(prices, PriceSeries) or prices.hours.sum() < 23:
            raise InputError("Give at least a day of the latest prices, as read_prices returns them.")
        if not terms.min_energy - 1e-9 * terms.energy <= energy <= terms.energy * (1 + 1e-9):
            raise InputError(f"energy is {energy:g}. Give the MWh in store: {terms.min_energy:g} to {terms.energy:g}.")
        if self.reads_forecast != (prices.forecast is not None):
            way = "with" if self.reads_forecast else "without"
            raise InputError(f"This policy was trained {way} a forecast. Read the prices {way} forecast_column.")
        self._check_clock(prices)
        past = prices[day_edges(prices)[-LOOKBACK - 2 :][0] :]
        whole = _continued(past, Store.of(terms).days_ahead + 3)
        count = day_edges(whole[len(past) :])[1]
        if market == "day_ahead" and whole.days[len(past)] == past.days[-1]:
            raise InputError(f"The prices stop within {prices.days[-1]}. Give whole days, to plan the one after them.")
        given = np.array(() if forecast is None else forecast, float)
        if given.shape != (count * self.reads_forecast,) or not np.isfinite(given).all():
            wanted = f"{count} numbers, for the periods from {whole[len(past) :].labels()[0]} to the end of that day"
            raise InputError(f"forecast has {given.size} entries. Give {wanted if self.reads_forecast else 'none'}.")
        if whole.forecast is not None:
            whole.forecast[len(past) : len(past) + count] = given
        return self.market_on(whole[: len(past) + count]), len(past), whole[len(past) :]


def _continued(series: PriceSeries, days: int) -> PriceSeries:
    """With further periods as long as its last. Their prices only hold a place, and no decision reads them."""
    length = int(series.minutes[-1])
    count = math.ceil(days * 1440 / length)
    starts = np.append(series.starts, series.starts[-1] + np.arange(1, count + 1) * np.timedelta64(length, "m"))
    columns = {name: getattr(series, name) for name in ("minutes", "prices", "forecast", "shifts")}
    longer: dict[str, Any] = {
        name: np.pad(each, (0, count), "edge") for name, each in columns.items() if each is not None
    }
    return replace(series, starts=starts, **longer)

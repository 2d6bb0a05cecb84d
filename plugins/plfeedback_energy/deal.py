"""An asset under a model of prices: as a control problem, and as the pair that every valuation method reads."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from plfeedback import ControlSet, DiscreteProblem, InitialLaw, InputError, TimeGrid
from plfeedback_energy.arrays import Row
from plfeedback_energy.assets.base import Asset
from plfeedback_energy.assets.inventory import Inventory
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.base import PriceModel


class Deal(NamedTuple):
    """An asset with one volume, and its prices on the same decisions."""

    asset: Inventory
    model: PriceModel

    @property
    def decisions(self) -> Decisions:
        return self.asset.decisions

    @property
    def steps(self) -> int:
        return self.decisions.steps


class AssetProblem(DiscreteProblem):
    """Runs any asset for the most profit under any model of prices. It is the only statement of their joint dynamics.

    The state is the asset's volumes, the model's factors, and the asset's counters. The control is the asset's move.
    """

    maximize = True

    def __init__(self, asset: Asset, model: PriceModel) -> None:
        self._tabulate(asset, model)
        self.noise_dim, self.start_time, self.horizon = model.noise_dim, self.grid.start, self.grid.end
        self.state_names = (*asset.volume_names, *model.factor_names, *asset.counter_names)
        self.state_dim, self.initial = len(self.state_names), _Start(asset, model)
        self._factor_columns = range(len(asset.volume_names), self.state_dim - len(asset.counter_names))

    def _tabulate(self, asset: Asset, model: PriceModel) -> None:
        """Sets all that depends on the number of decisions."""
        self.asset, self.model, self.controls, times = asset, model, asset.control_set(), asset.decisions.times
        self.time_steps, self.grid = len(times) - 1, TimeGrid(float(times[0]), float(times[-1]), len(times) - 1)
        self._asset_tables, self._model_tables = (
            {name: torch.tensor(table) for name, table in part.tables().items()} for part in (asset, model)
        )

    def on_grid(self, time_steps: int) -> Self:
        if time_steps != self.grid.steps:
            raise InputError(f"The asset has {self.grid.steps} decisions. Build it again to have {time_steps}.")
        return self

    def admissible(self, t: Tensor, x: Tensor) -> ControlSet:
        return self.asset.moves(self._row(self._asset_tables, t, x), self._asset_state(x))

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        state = self.asset.step(self._row(self._asset_tables, t, x), self._asset_state(x), u)
        factors = self.model.step(self._row(self._model_tables, t, x), self._factors(x), z)
        volumes = self._factor_columns.start
        return torch.stack([*state[:volumes], *factors, *state[volumes:]], dim=1)

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.asset.cost(self._row(self._asset_tables, t, x), self._asset_state(x), u, self._spot(t, x))

    def terminal_cost(self, x: Tensor) -> Tensor:
        return -self.asset.end_value(self._asset_state(x))

    def _spot(self, t: Tensor, x: Tensor) -> Tensor:
        return self.model.spot(self._row(self._model_tables, t, x), self._factors(x))

    def _shocks(self, t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.model.shocks(self._row(self._model_tables, t, z), z)

    def _spike_hedge(self, t: Tensor, x: Tensor, z: Tensor, held: Tensor, rate: float) -> Tensor | float:
        row = self._row(self._model_tables, t, x)
        return self.model.spike_hedge(row, self._factors(x), z, held, rate) if rate > 0 else 0.0

    def _row(self, tables: dict[str, Tensor], t: Tensor, like: Tensor) -> Row:
        # A single row needs no look-up, so the fast path sees constants, and skips the zeros among them.
        return lambda name: (tables[name][0] if len(tables[name]) == 1 else self.grid.lookup(tables[name], t)).to(like)

    def _factors(self, x: Tensor) -> list[Tensor]:
        return [x[:, k] for k in self._factor_columns]

    def _asset_state(self, x: Tensor) -> list[Tensor]:
        return [x[:, k] for k in range(self.state_dim) if k not in self._factor_columns]


class _Start(InitialLaw):
    """Known volumes, and the factors as they have moved since the valuation date."""

    def __init__(self, asset: Asset, model: PriceModel) -> None:
        # With certain prices nothing is trained, and the run is in float64.
        self._volumes, self._model = asset.opening_volumes(exact=not model.noise_dim), model
        self.dim = len(self._volumes) + len(model.factor_names) + len(asset.counter_names)
        self.noise_dim = model.noise_dim if asset.decisions.times[0] else 0

    def transform(self, z: Tensor) -> Tensor:
        parts = [z.new_tensor(self._volumes).expand(len(z), -1), *([self._model.start(z)] if self.noise_dim else [])]
        known = torch.cat(parts, dim=1)
        return torch.cat([known, z.new_zeros(len(z), self.dim - known.shape[1])], dim=1)

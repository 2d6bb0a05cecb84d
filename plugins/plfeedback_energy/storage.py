"""A storage contract as an asset, and as a control problem."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from plfeedback import Exhibit, Recipe
from plfeedback_energy.assets.inventory import Action, Inventory
from plfeedback_energy.assets.terms import DayTerms, InventoryTerms, Window
from plfeedback_energy.contracts.storage import StorageContract, daily_terms, span
from plfeedback_energy.problem import ContractProblem

if TYPE_CHECKING:
    from plfeedback import Solution

_EXAMPLES = Path(__file__).parent / "data"


class StorageAsset(Inventory):
    """Gas is bought at spot as it is injected, and sold at spot as it is withdrawn."""

    level_name, move_name = "Inventory", "Injection"
    actions = (Action("Inject", rises=True, below=True), Action("Withdraw", rises=False, below=False))
    contract: StorageContract

    def state_terms(self) -> InventoryTerms:
        contract, delivery = self.contract, self.decisions.delivery
        by_period, rate_changes = [DayTerms(**daily_terms(contract))] * len(delivery), []
        for k, period in enumerate(contract.periods):
            changes, days = daily_terms(period), span(period)
            rate_changes += [(f"periods[{k}]", name, *days) for name in ("injection", "withdrawal") if name in changes]
            for n in delivery.periods(*days):
                by_period[n] = by_period[n]._replace(**changes)
        opening, closing, cycles = contract.initial_inventory, contract.final_inventory, contract.max_cycles
        windows = [
            Window("initial_inventory", delivery.first_day, delivery.first_day, opening, opening),
            Window("final_inventory", delivery.end, delivery.end, closing, closing),
            *(Window(f"limits[{k}]", *span(limit), limit.min, limit.max) for k, limit in enumerate(contract.limits)),
        ]
        return InventoryTerms(
            contract.capacity,
            opening,
            [window for window in windows if window.last >= delivery.first_day],
            by_period,
            stepped=(contract.ratchets.injection == "step", contract.ratchets.withdrawal == "step"),
            final_value=contract.final_value,
            budget=None if cycles is None else cycles * contract.capacity - (contract.injected_so_far or 0),
            rate_changes=rate_changes,
        )

    def unit_cost(self) -> tuple[float, float]:
        return 1.0, 0.0

    def hedges(self, held: Tensor, mean_reversion: float) -> tuple[Tensor, Tensor]:
        """All the gas in store feels a lasting shock. A fading one wears off in the time that it takes to sell it."""
        fading = max(mean_reversion * self.decisions.dt, 1e-9) / (max(-self.move_range[0], 0.0) or 1.0)
        return -(-fading * held).expm1() / fading, held


class Storage(ContractProblem):
    """Buy, store and sell gas under a contract, on a forward curve.

    The state is (inventory, short factor, long factor). The seasonal factor, the spike and the injections since the
    valuation date follow, in that order, if the contract has `seasonal_vol`, spikes and `max_cycles`. Time is in years
    of 365 days from the valuation date, on which the factors are zero. The control is the volume injected in a step.
    An exported policy returns zero before the contract's first remaining day, and from `end`.

    Args:
        contract: A YAML file of terms, or the terms themselves. By default, a year that starts in April 2024.
        curve: A file of forward prices, or rows of [first day, last day, price]. By default, TTF on 27 March 2024.
    """

    contract_kind, asset_class = "storage", StorageAsset
    control_names = ("injection",)

    def __init__(
        self, contract: str | Path | dict[str, Any] | None = None, curve: str | Path | list[list[Any]] | None = None
    ) -> None:
        terms = _EXAMPLES / "contract.yaml" if contract is None else contract
        prices = _EXAMPLES / "ttf_2024-03-27.csv" if curve is None else curve
        super().__init__(*self._read(terms, prices, quiet=curve is None))

    def useful_levels(self) -> Tensor:
        asset, forwards, (low, high) = self.asset, self.model.forward_values, super().useful_levels().T
        selling_pays = (forwards * asset.gas_out > -4 * asset.money_out).all() and asset.final_value <= 0
        if selling_pays and all(step.injection.is_constant and step.withdrawal.is_constant for step in asset.at):
            # Gas that cannot be sold by the end is wasted, unless a limit asks for it.
            needed = low[-1]
            for n, step in reversed(list(enumerate(asset.at))):
                needed = needed.maximum(low[n])
                high[n], needed = high[n].minimum(needed), (needed + step.withdrawal.volumes[0]) / step.kept
        return torch.stack([low, high], dim=1)

    def control_variate(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """The profit of a rough hedge of the gas in store."""
        hedges, shocks = self.asset.hedges(x[:, 0] + u[:, 0], self.model.scales.mean_reversion), self._shocks(t, z)
        against_spikes = self._spike_hedge(t, x, z, hedges[1], -self.asset.move_range[0])
        return self._spot(t, x) * (hedges[0] * shocks[0] + hedges[1] * shocks[1]) + against_spikes

    def presets(self) -> dict[str, Recipe]:
        paper = Recipe(
            time_steps=320,
            policy="per_step",
            policy_options={"width": 10, "depth": 2, "activation": "tanh", "output_map": "sigmoid", "skip": False},
            optimizer="adam",
            learning_rate=1e-3,
            scheduler="constant",
            iterations=160_000 if self.grid.steps >= 320 else 80_000,
            batch_size=100_000,
            noise="independent",
            adaptive=False,
        )
        return {"paper": paper}

    def study_exhibits(self, solutions: Sequence["Solution"]) -> list[Exhibit]:
        from plfeedback_energy.exhibits.study import paths_across_grids

        return [paths_across_grids(solutions)]

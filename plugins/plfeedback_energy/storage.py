"""A storage contract as a control problem."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from plfeedback import Exhibit, Recipe
from plfeedback_energy.flow import Flow

if TYPE_CHECKING:
    from plfeedback import Solution

_EXAMPLES = Path(__file__).parent / "data"


class Storage(Flow):
    """Buy, store and sell gas under a contract, on a forward curve.

    The state is (inventory, short factor, long factor), then the seasonal factor and the injections so far, if the
    contract has `seasonal_vol` and `max_cycles`. Time is in years from the valuation date, and the control is the
    volume injected in a step.

    Args:
        contract: A YAML file of terms, or the terms themselves. By default, a year that starts in April 2024.
        curve: A file of forward prices, or rows of [first day, last day, price]. By default, TTF on 27 March 2024.
    """

    control_names = ("injection",)

    def __init__(
        self, contract: str | Path | dict[str, Any] | None = None, curve: str | Path | list[list[Any]] | None = None
    ) -> None:
        terms = _EXAMPLES / "contract.yaml" if contract is None else contract
        prices = _EXAMPLES / "ttf_2024-03-27.csv" if curve is None else curve
        super().__init__(*self._read("storage", terms, prices, quiet=curve is None))

    def useful_levels(self) -> Tensor:
        deal, (low, high) = self.deal, super().useful_levels().T
        selling_pays = (deal.forward_values * deal.gas_out > -4 * deal.money_out).all() and deal.final_value <= 0
        if selling_pays and all(step.injection.is_constant and step.withdrawal.is_constant for step in deal.at):
            # Gas that cannot be sold by the end is wasted, unless a limit asks for it.
            needed = low[-1]
            for n, step in reversed(list(enumerate(deal.at))):
                needed = needed.maximum(low[n])
                high[n], needed = high[n].minimum(needed), (needed + step.withdrawal.volumes[0]) / step.kept
        return torch.stack([low, high], dim=1)

    def control_variate(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """The profit of a rough hedge of the gas in store."""
        held, shocks = x[:, 0] + u[:, 0], self._shocks(z)
        return self._gas_value(t, x) * (self.deal.exposed(held) * shocks[:, 0] + held * shocks[:, 1])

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

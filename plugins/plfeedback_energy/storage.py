"""A storage contract as a control problem."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from plfeedback import Exhibit, PLFeedbackWarning, Recipe
from plfeedback_energy.contract import Contract
from plfeedback_energy.curves import ForwardCurve, read_curve
from plfeedback_energy.flow import Flow
from plfeedback_energy.models.factors import DAYS_A_YEAR
from plfeedback_energy.terms import parse_terms, read_terms

if TYPE_CHECKING:
    from plfeedback import Solution

_EXAMPLES = Path(__file__).parent / "data"


class Storage(Flow):
    """Buy, store and sell gas under a contract, on a forward curve.

    The state is (inventory, short factor, long factor), time is in years from the valuation date, and the control is
    the volume injected in a step.

    Args:
        contract: A YAML file of terms, or the terms themselves. By default, a year that starts in April 2024.
        curve: A file of forward prices, or rows of [first day, last day, price]. By default, TTF on 27 March 2024.
    """

    state_names = ("inventory", "short factor", "long factor")
    control_names = ("injection",)

    def __init__(
        self, contract: str | Path | dict[str, Any] | None = None, curve: str | Path | list[list[Any]] | None = None
    ) -> None:
        if isinstance(contract, dict):
            source, terms = "contract", parse_terms(Contract, contract, "contract")
        else:
            path = _EXAMPLES / "contract.yaml" if contract is None else Path(contract)
            source, terms = str(path), read_terms(Contract, path)
        if isinstance(curve, list):
            self.curve = ForwardCurve.from_rows(curve)
        else:
            self.curve = read_curve(_EXAMPLES / "ttf_2024-03-27.csv" if curve is None else Path(curve))
        for note in () if curve is None else self.curve.notes:
            warnings.warn(f"{self.curve.source}: {note}", PLFeedbackWarning, stacklevel=2)
        super().__init__(terms, self.curve.prices(terms.start, terms.end), source)

    def arguments(self) -> dict[str, Any]:
        terms = self.contract.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        return {"contract": terms, "curve": self.curve.rows()}

    def useful_levels(self) -> Tensor:
        terms, withdrawal, (low, high) = self.contract, self.reach.withdrawal, super().useful_levels().T
        selling_pays = min(self.daily_forwards) * (1 - terms.withdrawal_fuel) > 4 * terms.withdrawal_cost
        if selling_pays and withdrawal.is_constant and self.reach.injection.is_constant:
            # Gas that cannot be sold by the end is wasted, unless a limit asks for it.
            needed = low[-1]
            for n in reversed(range(len(low))):
                needed = needed.maximum(low[n])
                high[n], needed = high[n].minimum(needed), needed + withdrawal.volumes[0]
        return torch.stack([low, high], dim=1)

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        terms, net = self.contract, u[:, 0]
        injected, withdrawn = net.relu(), (-net).relu()
        fees = terms.injection_cost * injected + terms.withdrawal_cost * withdrawn
        bought = net + terms.injection_fuel * injected + terms.withdrawal_fuel * withdrawn
        return self._gas_value(t, x) * bought + self.grid.lookup(self._discounts, t).to(x) * fees

    def control_variate(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """The profit of a rough hedge of the gas in store."""
        held, shocks = x[:, 0] + u[:, 0], self._shocks(z)
        return self._gas_value(t, x) * (self.deal.exposed(held) * shocks[:, 0] + held * shocks[:, 1])

    def recipe(self) -> Recipe:
        if not self.noise_dim:
            return Recipe(policy="schedule", iterations=1, optimizer="adam", adaptive=False, engine="eager")
        years = round(self.contract.days / DAYS_A_YEAR)
        return Recipe(
            policy="target_levels",
            policy_options={"cosines": min(16 * years, 96)} if years > 1 else {},
            iterations=1500,
            batch_size=256,
            learning_rate=2e-2 if self.deal.has_concave_rates else 1e-2,
        )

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

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from plfeedback_energy.exhibits.run import run_exhibits  # Slow to import.

        return run_exhibits(solution)

    def study_exhibits(self, solutions: Sequence["Solution"]) -> list[Exhibit]:
        from plfeedback_energy.exhibits.study import paths_across_grids

        return [paths_across_grids(solutions)]

"""What the storage and swing problems share: reading their files, the recipe for training, the report and the gap."""

import copy
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import torch
from torch import Tensor

from plfeedback import Exhibit, Gap, InputError, PLFeedbackWarning, Policy, Recipe, TimeGrid
from plfeedback.toolkit import Finding
from plfeedback_energy.assets.inventory import Inventory
from plfeedback_energy.assets.moves import Moves
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.contracts.model import ModelTerms
from plfeedback_energy.contracts.pricing import assumed_units, for_contract
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.curves import ForwardCurve, read_curve
from plfeedback_energy.deal import AssetProblem, Deal
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.building import price_model
from plfeedback_energy.valuation.intrinsic import best_schedule

if TYPE_CHECKING:
    from plfeedback import Solution


class ProblemFromFiles(AssetProblem):
    """It is read from a contract and a curve, and a run stores the contents of both."""

    contract_kind: ClassVar[str]
    curve: ForwardCurve
    notes_on_files: tuple[Finding, ...] = ()

    def _read(
        self, contract: str | Path | dict[str, Any], curve: str | Path | list[list[Any]], *, quiet: bool = False
    ) -> tuple[Contract, list[float], str]:
        """The constructor's arguments, from a user's files. `quiet` keeps the curve reader's decisions unsaid."""
        terms, source, doubts, self._stored_terms = read_contract(contract)
        if not isinstance(terms, Contract):
            raise InputError(f"{source} is a {terms.kind}. Use `plfeedback value` or `plfeedback backtest`.")
        if terms.kind != (kind := self.contract_kind):
            raise InputError(f"{source} is a {terms.kind} contract, not a {kind}. Use the problem {terms.kind}.")
        read = ForwardCurve.from_rows(curve) if isinstance(curve, list) else read_curve(Path(curve))
        self.curve, about_both = for_contract(read, terms, source)
        notes = [*doubts, *self.curve.notes[len(read.notes) if quiet else 0 :], *about_both]
        for note in notes:
            if not (note.doubts_value and note in read.notes):  # The reader has warned of those.
                warnings.warn(note, PLFeedbackWarning, stacklevel=3)
        self.notes_on_files = (*notes, *([] if quiet or isinstance(curve, list) else assumed_units(read, terms.units)))
        return terms, self.curve.prices(terms.first_day, terms.end), source

    def input_notes(self) -> Sequence[Finding]:
        return self.notes_on_files

    def arguments(self) -> dict[str, Any]:
        return {"contract": self._stored_terms, "curve": self.curve.rows()}


class ContractProblem(ProblemFromFiles):
    """The state is the volume, the factors and, under `max_cycles`, the injections so far. The control is the move.

    Args:
        contract: The limits and rates of the volume, and the price model.
        daily_forwards: A price for each of its remaining days.
        source: Names the contract in messages.
    """

    asset_class: ClassVar[type[Inventory]]
    asset: Inventory

    def __init__(self, contract: Contract, daily_forwards: Sequence[float], source: str) -> None:
        self.contract, self.daily_forwards, self._source = contract, daily_forwards, source
        self.value_unit = contract.units.currency
        super().__init__(*self._deal_on(Decisions(contract.delivery)))

    def _deal_on(self, decisions: Decisions) -> Deal:
        contract, asset = self.contract, self.asset_class(self.contract, decisions, self._source)
        terms = dict(contract.model or {})
        model = price_model(
            terms, decisions, self.daily_forwards, asset.payment_discounts, self._source, asset.indexation
        )
        if asset.budget and not model.noise_dim and (asset.kept < 1).any():
            asset.budget.admit(best_schedule(Deal(asset, model)).levels)
        self.forwards, self._is_open = torch.tensor(model.forwards), torch.tensor([0.0, *[1.0] * decisions.steps, 0.0])
        return Deal(asset, model)

    @property
    def deal(self) -> Deal:
        return Deal(self.asset, self.model)

    def deal_under(self, model: ModelTerms) -> Deal:
        """The same contract and curve under another model, from among the doubts of its own."""
        copied = copy.copy(self)
        copied.contract, copied._source = self.contract.model_copy(update={"model": model}), f"{self._source}, doubts"
        return copied._deal_on(self.asset.decisions)

    @property
    def scales_with_prices(self) -> bool:
        """Whether every cash flow is in proportion to the price of gas, so that the long factor changes no decision."""
        return not self.asset.fixed_amount

    def on_grid(self, time_steps: int) -> Self:
        if time_steps == self.grid.steps:
            return self
        copied = copy.copy(self)
        copied._tabulate(*copied._deal_on(Decisions(self.asset.decisions.delivery, time_steps)))
        return copied

    def useful_levels(self) -> Tensor:
        """`(steps, 2)`: the range of volumes that are worth aiming at in each step."""
        return torch.tensor(self.asset.level_ranges(), dtype=torch.float64)

    def admissible(self, t: Tensor, x: Tensor) -> Moves:
        """Nothing moves before the first day or after the last."""
        grid = self.grid
        around = TimeGrid(grid.start - grid.dt, grid.end + grid.dt, grid.steps + 2)
        return cast(Moves, super().admissible(t, x)).scaled(around.lookup(self._is_open, t).to(x))

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([x[:, :1] / self.asset.capacity, x[:, 1:]], dim=1)

    def signals(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """`(batch,)` inputs that a network could only slowly work out from the factors and the forward."""
        return []

    def recipe(self) -> Recipe:
        if not self.noise_dim:
            return Recipe(policy="schedule", iterations=1, optimizer="adam", adaptive=False, engine="eager")
        years = round(self.horizon - self.start_time)
        is_smooth = self.asset.has_concave_rates and not self.asset.budget_binds  # Its levels depend on prices alone.
        # A narrow network at a high rate halves the time, and on a fine grid loses only about 0.01% of the value.
        is_narrow = is_smooth and self.grid.steps > 200
        cosines = {"cosines": min(16 * years, 96)} if years > 1 else {}
        return Recipe(
            policy="target_levels",
            policy_options={"width": 16 if is_narrow else 32, **cosines},
            iterations=800 if is_narrow else 1500,
            batch_size=256,
            learning_rate=8e-2 if is_narrow else 2e-2 if is_smooth else 1e-2,
            optimizer_options={"betas": [0.8, 0.99]} if is_narrow else {},  # Less momentum bears the higher rate.
            # The policy cuts the gradient through the injections so far on purpose, which `auto` takes for a fault.
            gradient="pathwise" if self.asset.budget_binds else None,
        )

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from plfeedback_energy.exhibits.run import run_exhibits  # Slow to import.

        return run_exhibits(solution)

    def own_policy(self, solution: "Solution") -> Policy | None:
        from plfeedback_energy.valuation.tabulated import reported_policy  # As in `own_gap`.

        return reported_policy(solution)

    def own_gap(self, solution: "Solution", *, at: Tensor | None, paths: int | None, seed: int) -> Gap | None:
        # A run watches the globals that a problem's methods name, and would take the grid's cache for a change.
        from plfeedback_energy.valuation.appraisal import gap_of

        # The grid values a contract from its own opening, and by its mean.
        return gap_of(solution, paths, seed) if at is None and self.objective.is_mean else None

"""What storage and swing share: a volume that moves within a contract's limits, under the factor model of prices."""

import copy
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from plfeedback import Box, DiscreteProblem, Exhibit, Gap, InitialLaw, InputError, PLFeedbackWarning, Recipe, TimeGrid
from plfeedback.toolkit import Finding
from plfeedback_energy.allowance import Allowance, Row
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.contracts.pricing import assumed_units, for_contract
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.curves import ForwardCurve, read_curve
from plfeedback_energy.deal import Deal
from plfeedback_energy.models.factors import DAYS_A_YEAR
from plfeedback_energy.moves import Moves, nearest_level
from plfeedback_energy.valuation.intrinsic import best_schedule

if TYPE_CHECKING:
    from plfeedback import Solution


class Flow(DiscreteProblem):
    """The state is the volume, the factors and, under `max_cycles`, the injections so far. The control is the move.

    Args:
        contract: The limits and rates of the volume, and the price model.
        daily_forwards: A price for each of its remaining days.
        source: Names the contract in messages.
    """

    maximize = True
    curve: ForwardCurve
    notes_on_files: tuple[Finding, ...] = ()

    def __init__(self, contract: Contract, daily_forwards: Sequence[float], source: str) -> None:
        self.contract, self.daily_forwards, self._source = contract, daily_forwards, source
        self._tabulate(contract.days)
        self.model, self.value_unit = self.deal.model, contract.units.currency
        self.noise_dim, self.start_time, self.horizon = self.model.noise_dim, self.grid.start, self.grid.end
        counted = ("injected so far",) if self.deal.cycles else ()
        self.state_names = (contract.words.level.lower(), *self.model.factor_names, *counted)
        self.state_dim = len(self.state_names)
        level = self.deal.terms.opening
        self.initial_level = self.allowance.in_float32(level) if self.noise_dim else level
        loadings = np.zeros((self.state_dim - 1, self.noise_dim if self.start_time else 0))
        loadings[: len(self.model.factor_names)] = self.model.loadings(self.start_time)[:, : loadings.shape[1]]
        self.initial = _Start(self.initial_level, loadings)

    def _read(
        self,
        kind: str,
        contract: str | Path | dict[str, Any],
        curve: str | Path | list[list[Any]],
        *,
        quiet: bool = False,
    ) -> tuple[Contract, list[float], str]:
        """The constructor's arguments, from a user's files. `quiet` keeps the curve reader's decisions unsaid."""
        terms, source, doubts, self._stored_terms = read_contract(contract)
        if terms.kind != kind:
            raise InputError(f"{source} is a {terms.kind} contract, not a {kind}. Use the problem {terms.kind}.")
        read = ForwardCurve.from_rows(curve) if isinstance(curve, list) else read_curve(Path(curve))
        self.curve, about_both = for_contract(read, terms, source)
        notes = [*doubts, *self.curve.notes[len(read.notes) if quiet else 0 :], *about_both]
        for note in notes:
            if not (note.doubts_value and note in read.notes):  # The reader has warned of those.
                warnings.warn(note, PLFeedbackWarning, stacklevel=3)
        self.notes_on_files = (*notes, *([] if quiet or isinstance(curve, list) else assumed_units(read, terms.units)))
        return terms, self.curve.prices(terms.first_day, terms.end), source

    def _tabulate(self, steps: int) -> None:
        deal = self.deal = Deal(self.contract, self.daily_forwards, steps, self._source)
        self.time_steps, self.grid = steps, TimeGrid(float(deal.times[0]), float(deal.times[-1]), steps)
        self.reachable, self.viable = deal.reachable, deal.viable
        if deal.cycles and not deal.model.noise_dim and (deal.kept < 1).any():
            deal.cycles.admit(best_schedule(deal).levels)
        self.allowance, self.controls = Allowance(deal), Box(*deal.move_range)
        self._decay, self._loadings = deal.model.decays(deal.dt)[0].item(), torch.tensor(deal.model.loadings(deal.dt))
        self.forwards, self._gas_values, self._exposures = map(
            torch.tensor, (deal.forwards, deal.median_values, deal.exposures)
        )
        cash = [deal.gas_in, deal.money_in, deal.gas_out, deal.money_out, deal.holding_costs]
        self._cash, self._has_spread = torch.tensor(np.column_stack(cash)), deal.has_spread

    def input_notes(self) -> Sequence[Finding]:
        return self.notes_on_files

    def arguments(self) -> dict[str, Any]:
        return {"contract": self._stored_terms, "curve": self.curve.rows()}

    @property
    def scales_with_prices(self) -> bool:
        """Whether every cash flow is in proportion to the price of gas, so that the long factor changes no decision."""
        return not self.deal.has_fees

    def on_grid(self, time_steps: int) -> Self:
        if time_steps == self.grid.steps:
            return self
        copied = copy.copy(self)
        copied._tabulate(time_steps)
        return copied

    def useful_levels(self) -> Tensor:
        """`(steps, 2)`: the range of volumes that are worth aiming at in each step."""
        unions = zip(self.reachable[1:], self.viable[1:], strict=True)
        ends = [(max(reached[0][0], viable[0][0]), min(reached[-1][1], viable[-1][1])) for reached, viable in unions]
        return torch.tensor([(low, max(low, high)) for low, high in ends], dtype=torch.float64)

    def admissible(self, t: Tensor, x: Tensor) -> Moves:
        return self.allowance.moves(self._row(t, x), x[:, :1], x[:, -1:])

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        row = self._row(t, x)
        level = self.allowance.held(row, x[:, 0]) + u[:, 0]
        # A move to a limit must land on it, although the sum is rounded. A move that really breaks one still shows.
        slip = (nearest_level(level, self.allowance.targets(row, level)) - level).detach()
        level = level + torch.where(slip.abs() <= 2 * self.allowance.rounding, slip, 0.0)
        shocks = self._shocks(z)
        lasting = [x[:, k + 1] + shocks[:, k] for k in range(1, len(self._loadings))]
        counted = [x[:, -1] + u[:, 0].relu()] if self.deal.cycles else []
        return torch.stack([level, self._decay * x[:, 1] + shocks[:, 0], *lasting, *counted], dim=1)

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        gas_in, money_in, gas_out, money_out, holding = self._row(t, x)(self._cash)
        gas, move = self._gas_value(t, x), u[:, 0]
        cost, revenue = gas * gas_in + money_in, gas * gas_out + money_out
        # At no move, the slope is half way between the two.
        flows = (move * (cost + revenue) + move.abs() * (cost - revenue)) / 2 if self._has_spread else move * cost
        return flows + holding * x[:, 0]

    def terminal_cost(self, x: Tensor) -> Tensor:
        return -self.deal.final_value * x[:, 0]

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([x[:, :1] / self.deal.capacity, x[:, 1:]], dim=1)

    def recipe(self) -> Recipe:
        if not self.noise_dim:
            return Recipe(policy="schedule", iterations=1, optimizer="adam", adaptive=False, engine="eager")
        years = round(self.contract.days / DAYS_A_YEAR)
        is_smooth = self.deal.has_concave_rates and not self.deal.rationed  # Its levels depend on prices alone.
        # A narrow network at a high rate halves the time, and on a fine grid loses only about 0.01% of the value.
        is_narrow = is_smooth and self.grid.steps > 200
        cosines = {"cosines": min(16 * years, 96)} if years > 1 else {}
        return Recipe(
            policy="target_levels",
            policy_options={"width": 16 if is_narrow else 32, **cosines},
            iterations=1200 if is_narrow else 1500,
            batch_size=256,
            learning_rate=4e-2 if is_narrow else 2e-2 if is_smooth else 1e-2,
        )

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from plfeedback_energy.exhibits.run import run_exhibits  # Slow to import.

        return run_exhibits(solution)

    def own_gap(self, solution: "Solution", *, at: Tensor | None, paths: int | None, seed: int) -> Gap | None:
        from plfeedback_energy.valuation.appraisal import gap_of  # It imports this module.

        # The grid values a contract from its own opening, and by its mean.
        return gap_of(solution, paths, seed) if at is None and self.objective.is_mean else None

    def _row(self, t: Tensor, x: Tensor) -> Row:
        return lambda table: self.grid.lookup(table, t).to(x)

    def _shocks(self, z: Tensor) -> Tensor:
        return z @ self._loadings.to(z).T

    def _gas_value(self, t: Tensor, x: Tensor) -> Tensor:
        """The spot price, discounted from its payment to the valuation date."""
        row, log = self._row(t, x), x[:, 1] + x[:, 2]
        if self.model.seasonal_vol:
            log = log + row(self._exposures)[2] * x[:, 3]
        return row(self._gas_values) * torch.exp(log)


class _Start(InitialLaw):
    """A known volume, and the factors as they have moved since the valuation date."""

    def __init__(self, level: float, loadings: np.ndarray) -> None:
        self._level, self._loadings = level, torch.tensor(loadings)
        self.dim, self.noise_dim = 1 + len(loadings), loadings.shape[1]

    def transform(self, z: Tensor) -> Tensor:
        return torch.cat([z.new_full((len(z), 1), self._level), z @ self._loadings.to(z).T], dim=1)

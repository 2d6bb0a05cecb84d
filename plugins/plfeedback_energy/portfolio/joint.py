"""A portfolio's parts under one model of prices: what its policies, its valuation and its report all read."""

from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from plfeedback import InputError
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.contracts.portfolio import PortfolioContract
from plfeedback_energy.deal import AssetProblem, Deal
from plfeedback_energy.portfolio.corridors import confined
from plfeedback_energy.portfolio.intrinsic import best_joint_schedule
from plfeedback_energy.portfolio.pool import Limits, Pool, PoolMoves
from plfeedback_energy.portfolio.relaxation import Hub
from plfeedback_energy.problem import ContractProblem
from plfeedback_energy.storage import Storage
from plfeedback_energy.swing import Swing
from plfeedback_energy.valuation.intrinsic import Intrinsic


class JointProblem(AssetProblem):
    """Its `asset` is the pool within its corridors.

    Attributes:
        pool: The parts under their own terms and the shared limits, with no corridors.
        net: The net of the parts' moves, as a single contract.
    """

    asset: Pool

    def __init__(self, contract: PortfolioContract, daily_forwards: list[float], source: str) -> None:
        self.contract, self._daily_forwards, self._source = contract, daily_forwards, source
        self.value_unit, self.control_names = contract.units.currency, tuple(contract.parts)
        members = {name: self.alone(name, bid_offer=0.0) for name in contract.parts}
        if indexed := [name for name, each in members.items() if each.asset.indexation]:
            raise InputError(
                f"{source}: {indexed[0]} has an indexed strike, which a portfolio cannot hold. Give it a strike by "
                "date, or value it alone."
            )
        for name in contract.parts:
            if ((part := contract.part(name)).first_day, part.end) != (contract.first_day, contract.end):
                members[name] = self._problem_of(contract.padded(name), name, bid_offer=0.0)
        self._swings = {k: each for k, each in enumerate(members.values()) if isinstance(each, Swing)}
        parts, model = {name: each.asset for name, each in members.items()}, next(iter(members.values())).model
        limits = Limits(*(np.inf if limit is None else limit for limit in (contract.injection, contract.withdrawal)))
        self.pool = Pool(parts, limits, contract.bid_offer / 2 * model.discounts)
        self._safe = confined(self.pool, model.forward_values, source)
        self.net, self.forwards = Deal(Hub(self.pool), model), torch.tensor(model.forwards)
        # A schedule needs no corridors, and the best one may leave them.
        super().__init__(self._safe if model.noise_dim else self.pool, model)

    def alone(self, name: str, **changes: float) -> ContractProblem:
        """One part on its own days, with no shared limit."""
        return self._problem_of(self.contract.part(name), name, **changes)

    def _problem_of(self, part: Contract, name: str, **changes: float) -> ContractProblem:
        first, stop = ((day - self.contract.first_day).days for day in (part.first_day, part.end))
        problem = object.__new__(Swing if part.kind == "swing" else Storage)  # Their constructors read files.
        ContractProblem.__init__(
            problem, part.model_copy(update=changes), self._daily_forwards[first:stop], f"{self._source}, {name}"
        )
        return problem

    @cached_property
    def intrinsic(self) -> Intrinsic:
        return best_joint_schedule(self.pool, self._safe, self.model)

    def admissible(self, t: Tensor, x: Tensor) -> PoolMoves:
        """Nothing moves outside the contract's days."""
        allowed, step = cast(PoolMoves, super().admissible(t, x)), (t - self.start_time) / self.grid.dt + 0.01
        is_open = (step >= 0) & (step < self.grid.steps)
        return PoolMoves(self.asset, allowed.inventory, allowed.low * is_open, allowed.high * is_open)

    def control_variate(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return self.hedge_profits(t, dt, x, u, z).sum(1)

    def hedge_profits(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """`(batch, parts)`: what each part's own rough hedge earns in a step. The mean is zero."""
        spot, (fading, lasting), profits = self._spot(t, x), self._shocks(t, z), []
        rates = np.array([max(-part.move_range[0], 0.0) for part in self.pool.parts])
        pace = min(1.0, self.pool.limits.withdrawal / (rates.sum() or 1.0))  # When all the stores withdraw at once.
        for k, part in enumerate(self.pool.parts):
            if k in self._swings:
                own = torch.stack([x[:, k], *self._factors(x)], dim=1)
                profits.append(self._swings[k].control_variate(t, dt, own, u[:, k : k + 1], z))
                continue
            hedges = part.hedges(x[:, k] + u[:, k], self.model.scales.mean_reversion / max(pace, 1e-3))
            against_spikes = self._spike_hedge(t, x, z, hedges[1], float(pace * rates[k]))
            profits.append(spot * (hedges[0] * fading + hedges[1] * lasting) + against_spikes)
        return torch.stack(profits, dim=1)

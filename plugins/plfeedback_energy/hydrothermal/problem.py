"""Monthly operation of four regions' reservoirs, thermal plants and links."""

import math
from typing import Self

import torch
from torch import Tensor

from plfeedback import DiscreteProblem, Exhibit, Fixed, Gap, InputError, Recipe, Solution
from plfeedback.toolkit import require_positive
from plfeedback_energy.hydrothermal.dispatch import Dispatch
from plfeedback_energy.hydrothermal.system import LINKS, REGIONS, SPILL_COST, System, in_month

_NODES = (*REGIONS, "transit")
_MODEL = ("admissible", "step", "stage_cost", "realised_cost", "terminal_cost")


class Hydrothermal(DiscreteProblem):
    """Meet Brazil's demand for power each month at the least cost, from reservoirs with uncertain inflows.

    The state is each region's stored energy and the month's inflow, and the controls are its release and the net flow
    on each link. Thermal plants, cheapest first, and then deficits meet the rest. What does not fit is spilt.

    This is the system of Shapiro and others, with 95 plants and four tiers of deficit. Inflows are seasonal and
    autoregressive, with correlated lognormal shocks, and are cut off at zero. The tables are those of lingquant/msppy
    (BSD 3-Clause, copyright 2019 Lingquan Ding).

    Args:
        months: How many to plan for, from January. Water that is left at the end is worth nothing.
        discount: What a cost is worth a month earlier.
    """

    state_dim, noise_dim = 2 * len(REGIONS), len(REGIONS)
    state_names = tuple(f"{what}, {region}" for what in ("stored", "inflow") for region in REGIONS)
    control_names = (*(f"release, {each}" for each in REGIONS), *(f"{_NODES[a]} to {_NODES[b]}" for a, b in LINKS))
    time_steps: int

    def __init__(self, months: int = 120, discount: float = 0.9906) -> None:
        require_positive(months=months, discount=discount)
        if discount > 1:
            raise InputError(f"discount is {discount}, but it is a factor of at most 1. For 1% a month, give 0.99.")
        self.horizon, self.time_steps, self.discount = float(months), months, discount
        self.system = system = System()
        self.initial = Fixed(system.start)
        self.controls = Dispatch(system, system.release_limit[None], system.demand[0])

    def on_grid(self, time_steps: int) -> Self:
        if time_steps != self.time_steps:
            raise InputError(
                f"Hydrothermal decides once in each of its {self.time_steps} months, so it cannot have {time_steps} "
                "time_steps. For another horizon, set months."
            )
        return self

    def admissible(self, t: Tensor, x: Tensor) -> Dispatch:
        return Dispatch(self.system, x[:, :4] + x[:, 4:], in_month(self.system.demand, t))

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        system = self.system
        stored = torch.minimum(x[:, :4] + x[:, 4:] - u[:, :4], system.storage_limit)
        persistence, wetness = in_month(system.persistence, t), x[:, 4:] / in_month(system.level, t - 1)
        # A persistence over 1 can take a very dry month's successor below zero. A river then brings nothing.
        expected = in_month(system.level, t) * (1 - persistence + persistence * wetness).relu()
        return torch.cat([stored, expected * (z @ in_month(system.loadings, t).T).exp()], dim=1)

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        system, flows = self.system, u[:, 4:]
        above_least = self.shortfall(t, u) - system.least_thermal
        blocks = (above_least[:, system.block_region] - in_month(system.block_start, t)).relu()
        exchange = flows.relu() @ system.forward_cost + (-flows).relu() @ system.backward_cost
        spilt = (x[:, :4] + x[:, 4:] - u[:, :4] - system.storage_limit).relu().sum(1)
        cost = system.least_thermal_cost + blocks @ system.block_rise + exchange + SPILL_COST * spilt
        return self.discount**t * cost

    def shortfall(self, t: Tensor, u: Tensor) -> Tensor:
        """`(batch, regions)` demand that is left for thermal plants and deficits."""
        return in_month(self.system.demand, t) - u[:, :4] - u[:, 4:] @ self.system.incidence

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        wetness = (x[:, 4:] / in_month(self.system.level, t - 1)).add(0.1).log()
        angles = torch.stack([t, 2 * t]) * (math.pi / 6)
        calendar = torch.cat([angles.sin(), angles.cos(), ((t - self.horizon) / 8).exp().reshape(1)])
        return torch.cat([x[:, :4] + x[:, 4:], wetness, calendar.expand(len(x), -1)], dim=1)

    def recipe(self) -> Recipe:
        return Recipe(iterations=3000, batch_size=256, policy_options={"width": 64, "cosines": 2})

    def own_gap(self, solution: Solution, *, at: Tensor | None, paths: int | None, seed: int) -> Gap | None:
        from plfeedback_energy.hydrothermal.bound import PerfectForesight, proven_gap  # Slow to import.

        # The linear programme restates this very model, so it proves nothing about a changed one.
        is_changed = any(getattr(type(self), name, None) is not getattr(Hydrothermal, name, None) for name in _MODEL)
        if is_changed or not self.objective.is_mean:
            return None
        return proven_gap(solution, PerfectForesight(self.system, self.time_steps, self.discount), at, paths, seed)

    def exhibits(self, solution: Solution) -> list[Exhibit]:
        from plfeedback_energy.hydrothermal.exhibits import operation  # Slow to import.

        return [operation(solution, self.system, self.shortfall)]

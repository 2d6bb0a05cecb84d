"""The releases and flows that a month allows."""

import torch
from torch import Tensor

from plfeedback import Allocation, Box, ControlSet
from plfeedback_energy.hydrothermal.system import LINKS, REGIONS, System

_SIZES = (len(REGIONS), 2, 3)
"""Releases, flows between two regions, and flows into the transit node."""
_SHARES = Box([0.0] * len(REGIONS), 1.0)


class Dispatch(ControlSet):
    """Four releases and five net flows, for which thermal plants and deficits can balance every region.

    The flows are placed first, and each release then within the range that they leave it.

    Args:
        water: `(batch, regions)` stored energy plus inflow.
        demand: `(regions,)`.
    """

    dim, output_maps = len(REGIONS) + len(LINKS), ("sigmoid", "project")

    def __init__(self, system: System, water: Tensor, demand: Tensor) -> None:
        self.system, self.demand = system, demand
        self.most_release = torch.minimum(water, system.release_limit)
        # Only the South and the North, which have one link each, could be asked for more than they can generate.
        supply = self.most_release + system.most_thermal
        low, high = (each.expand(len(water), -1) for each in (-system.backward_limit, system.forward_limit))
        low = torch.cat([low[:, :1].maximum(-supply[:, 1:2]), low[:, 1:]], dim=1)
        high = torch.cat([high[:, :-1], high[:, -1:].minimum(supply[:, 3:])], dim=1)
        self.direct, self.transit = Box(low[:, :2], high[:, :2]), Allocation(low[:, 2:], high[:, 2:], total=(0.0, 0.0))

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        parts = zip((_SHARES, self.direct, self.transit), raw.split(_SIZES, dim=1), unit.split(_SIZES), strict=True)
        shares, direct, transit = (allowed.constrain(each, output_map, size) for allowed, each, size in parts)
        flows = torch.cat([direct, transit], dim=1)
        return torch.cat([torch.lerp(*self._release_range(flows), shares), flows], dim=1)

    def saturated(self, u: Tensor) -> Tensor:
        # A flow cannot move alone: the releases at its ends must make room.
        low, high = self._release_range(u[:, 4:])
        releases = _SHARES.saturated((u[:, :4] - low) / (high - low))
        return torch.cat([releases, torch.zeros_like(u[:, 4:], dtype=torch.bool)], dim=1)

    def distance(self, u: Tensor) -> Tensor:
        (releases, direct, transit), (low, high) = u.split(_SIZES, dim=1), self._release_range(u[:, 4:])
        outside = torch.maximum(low - releases, releases - high).amax(1)
        return outside.maximum(self.direct.distance(direct)).maximum(self.transit.distance(transit))

    def _release_range(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        """Thermal plants must run at their least, and a deficit cannot exceed the demand."""
        system = self.system
        imports = flows @ system.incidence
        high = torch.minimum(self.most_release, self.demand - system.least_thermal - imports)
        return torch.minimum((-imports - system.most_thermal).relu(), high), high

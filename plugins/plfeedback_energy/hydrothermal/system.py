"""The tables of the power system, and what follows from them."""

from importlib.resources import files

import torch
import yaml
from torch import Tensor

REGIONS = ("Southeast", "South", "Northeast", "North")
LINKS = ((0, 1), (0, 2), (0, 4), (2, 4), (3, 4))
"""The nodes that each net flow runs from and to. The last three meet at node 4, which only passes power on."""
SPILL_COST = 0.001


class System:
    """Tables are by month, then by region, where they have those axes."""

    def __init__(self) -> None:
        tables = yaml.safe_load(files("plfeedback_energy").joinpath("data", "brazil.yaml").read_text(encoding="utf-8"))

        def table(name: str) -> Tensor:
            return torch.tensor(tables[name], dtype=torch.float64)

        self.start = tables["first_storage"] + tables["first_inflow"]
        self.storage_limit, self.release_limit = table("storage_limit"), table("release_limit")
        self.demand = table("demand")
        self.level, self.persistence = table("inflow_level"), table("inflow_persistence")
        self.loadings = torch.linalg.cholesky(table("inflow_covariance"))

        source, sink = torch.tensor(LINKS).T
        limit, cost = table("exchange_limit"), table("exchange_cost")
        self.forward_limit, self.backward_limit = limit[source, sink], limit[sink, source]
        self.forward_cost, self.backward_cost = cost[source, sink], cost[sink, source]
        nodes = torch.eye(len(limit), dtype=torch.float64)
        self.incidence = (nodes[sink] - nodes[source])[:, : len(REGIONS)]
        """`(links, regions)`: what a unit of each flow brings to each region."""

        plants = [torch.tensor(sorted(each, key=lambda row: row[2]), dtype=torch.float64) for each in tables["plants"]]
        self.least_thermal, self.most_thermal = torch.stack([each[:, :2].sum(0) for each in plants]).T
        self.least_thermal_cost = sum(float(each[:, 0] @ each[:, 2]) for each in plants)
        # A block is a plant's range above its least output, or a tier of deficit. Every tier costs more than any plant.
        tier_costs, depths = table("deficit_tiers").T
        prices = [torch.cat([each[:, 2], tier_costs]) for each in plants]
        sizes = [
            torch.cat([(each[:, 1] - each[:, 0]).expand(12, -1), demand[:, None] * depths], dim=1)
            for each, demand in zip(plants, self.demand.T, strict=True)
        ]
        self.block_region = torch.cat([torch.full((len(each),), n) for n, each in enumerate(prices)])
        self.block_price, self.block_size = torch.cat(prices), torch.cat(sizes, dim=1)
        self.block_start = torch.cat([each.cumsum(1) - each for each in sizes], dim=1)
        self.block_rise = torch.cat([each.diff(prepend=each.new_zeros(1)) for each in prices])
        """How much dearer each block is than the one before it in its region."""


def in_month(table: Tensor, t: Tensor) -> Tensor:
    """The row for the month of time `t`, where 0 is January."""
    return table.index_select(0, ((t + 0.01).floor() % 12).long().reshape(1)).squeeze(0)

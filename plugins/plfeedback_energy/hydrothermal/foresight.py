"""The least cost of a path whose inflows are all known in advance, as a linear programme."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from torch import Tensor

from plfeedback import PLFeedbackError
from plfeedback_energy.hydrothermal.system import LINKS, REGIONS, SPILL_COST, System


class Foresight:
    """Each month has its storage at the end, releases, spills, flows each way, and the output of every block."""

    def __init__(self, system: System, months: int, discount: float) -> None:
        arrays = {name: each.numpy(force=True) for name, each in vars(system).items() if isinstance(each, Tensor)}
        tables = SimpleNamespace(**vars(system) | arrays)
        regions, links, blocks = len(REGIONS), len(LINKS), len(tables.block_price)
        month, factors = np.arange(months) % 12, discount ** np.arange(months)
        eye, zeros, incidence = np.eye(regions), np.zeros((regions, regions)), tables.incidence.T
        transit = -incidence.sum(0, keepdims=True)
        within = np.block(
            [
                [eye, eye, eye, np.zeros((regions, 2 * links + blocks))],
                [zeros, eye, zeros, incidence, -incidence, eye[:, tables.block_region]],
                [np.zeros((1, 3 * regions)), transit, -transit, np.zeros((1, blocks))],
            ]
        )
        carried = np.zeros_like(within)
        carried[:regions, :regions] = -eye
        rows = sparse.kron(sparse.eye(months), within) + sparse.kron(sparse.eye(months, k=-1), carried)
        self._rows = sparse.csr_array(rows)
        self._needs = np.hstack([(tables.demand - tables.least_thermal)[month], np.zeros((months, 1))])

        prices = [tables.forward_cost, tables.backward_cost, tables.block_price]
        self._prices = np.outer(factors, np.concatenate([np.zeros(2 * regions), np.full(regions, SPILL_COST), *prices]))
        self._fixed_cost = tables.least_thermal_cost * factors.sum()
        limits = [tables.storage_limit, tables.release_limit, np.full(regions, np.inf)]
        limits += [tables.forward_limit, tables.backward_limit]
        most = np.hstack([np.tile(np.concatenate(limits), (months, 1)), tables.block_size[month]]).ravel()
        self._bounds = np.stack([np.zeros_like(most), most], axis=1)

    def least_cost(self, stored: np.ndarray, inflows: np.ndarray, charges: np.ndarray) -> float:
        """From `(regions,)` first storage and `(months, regions)` inflows.

        Args:
            charges: `(months, regions)` present costs of a unit that is in store at the end of each month.
        """
        prices, water = self._prices.copy(), inflows.copy()
        prices[:, : len(REGIONS)] += charges
        water[0] += stored
        sides = np.hstack([water, self._needs]).ravel()
        found = linprog(prices.ravel(), A_eq=self._rows, b_eq=sides, bounds=self._bounds, method="highs-ds")
        if not found.success:
            raise PLFeedbackError(f"A path's linear programme was not solved, so there is no bound: {found.message}")
        return self._fixed_cost + found.fun

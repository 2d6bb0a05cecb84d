"""The least cost of a path whose inflows are all known in advance, as a linear programme."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from plfeedback import PLFeedbackError
from plfeedback_energy.hydrothermal.system import LINKS, REGIONS, SPILL_COST, System


class Foresight:
    """Each month has its storage at the end, releases, spills, flows each way, and the output of every block."""

    def __init__(self, system: System, months: int, discount: float) -> None:
        regions, links, blocks = len(REGIONS), len(LINKS), len(system.block_price)
        month, factors = np.arange(months) % 12, discount ** np.arange(months)
        eye, zeros, incidence = np.eye(regions), np.zeros((regions, regions)), system.incidence.numpy().T
        transit = -incidence.sum(0, keepdims=True)
        within = np.block(
            [
                [eye, eye, eye, np.zeros((regions, 2 * links + blocks))],
                [zeros, eye, zeros, incidence, -incidence, eye[:, system.block_region.numpy()]],
                [np.zeros((1, 3 * regions)), transit, -transit, np.zeros((1, blocks))],
            ]
        )
        carried = np.zeros_like(within)
        carried[:regions, :regions] = -eye
        rows = sparse.kron(sparse.eye(months), within) + sparse.kron(sparse.eye(months, k=-1), carried)
        self._rows = sparse.csr_array(rows)
        self._needs = np.hstack([(system.demand - system.least_thermal).numpy()[month], np.zeros((months, 1))])

        prices = [each.numpy() for each in (system.forward_cost, system.backward_cost, system.block_price)]
        self._prices = np.outer(factors, np.concatenate([np.zeros(2 * regions), np.full(regions, SPILL_COST), *prices]))
        self._fixed_cost = system.least_thermal_cost * factors.sum()
        limits = [system.storage_limit.numpy(), system.release_limit.numpy(), np.full(regions, np.inf)]
        limits += [system.forward_limit.numpy(), system.backward_limit.numpy()]
        most = np.hstack([np.tile(np.concatenate(limits), (months, 1)), system.block_size.numpy()[month]]).ravel()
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

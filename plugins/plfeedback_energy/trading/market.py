"""What the two markets share: the seam between a way of trading and the walk through time."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from plfeedback import DiscreteProblem, Fixed, InputError, Policy, Problem, Scenarios, TimeGrid
from plfeedback_energy.battery.limits import Operator
from plfeedback_energy.power.series import PriceSeries
from plfeedback_energy.trading.outlook import Outlook
from plfeedback_energy.trading.store import Store
from plfeedback_energy.trading.windows import Windows


class Market(ABC):
    """A way of trading one stretch of prices. Whatever it says about a period reads only what was known before it.

    A **toll** is a charge on each stored MWh, which rations cycles. It steers the policy, and is never paid.

    Args:
        weights: Of the outlook's components.
    """

    def __init__(self, store: Store, outlook: Outlook, weights: np.ndarray) -> None:
        self.store, self.outlook, self.weights = store, outlook, weights
        self.expected = outlook.expected(weights)

    @staticmethod
    @abstractmethod
    def windows(store: Store, outlook: Outlook, first_day: int) -> np.ndarray:
        """The first periods of consecutive windows that start on this day or later, and then the end of the last."""

    @staticmethod
    @abstractmethod
    def new_model(weights: np.ndarray) -> nn.Module:
        """What is trained. Untrained, it already follows the outlook."""

    @abstractmethod
    def problem(self, edges: np.ndarray, parts: Windows, toll: float) -> "Recorded":
        """Trading in the windows between these edges, as a problem on recorded paths."""

    @abstractmethod
    def usage(self, model: Any, tolls: np.ndarray) -> np.ndarray:
        """`(days, tolls)`: about how much the model would store on each day, as a share of the usable energy."""

    @abstractmethod
    def trade(self, model: Any, day: int, toll: float, operator: Operator, remaining: PriceSeries) -> None:
        """Run the operator through one day. Of the `remaining` periods, from that day's on, only the times are read."""

    @abstractmethod
    def bids(self, model: Any, charges: np.ndarray, tolls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(periods, charges)` prices under which it would buy, and over which it would sell, given each day's toll."""


class Recorded(DiscreteProblem):
    """Trading through recorded paths. The first step only loads a path's first row into the state.

    Each path's money is in units of the spread of prices before it, so that dear and cheap years count alike.
    """

    maximize = True
    carried: ClassVar[int] = 0
    """How many numbers the state holds before those of the row."""

    def __init__(self, store: Store, weights: np.ndarray, paths: np.ndarray, seen: int) -> None:
        self._store, self._weights, self.noise_law = store, weights, Scenarios(paths)
        _, self.time_steps, self.noise_dim = paths.shape
        self.horizon, self.state_dim = float(self.time_steps), self.carried + seen
        self.initial = Fixed([0.0] * self.state_dim)

    def arguments(self) -> dict[str, Any]:
        return {"store": self._store.contract.plain(), "paths": self.noise_law.paths.data}  # Too many to store.

    @abstractmethod
    def new_model(self) -> nn.Module: ...

    @abstractmethod
    def control(self, model: Any, x: Tensor) -> Tensor:
        """`(batch, control)`."""


class Trading(Policy):
    """The policy of `backtest`: a battery's bid curve, or its outlook for the day."""

    problem: Recorded

    def __init__(self, problem: Problem, grid: TimeGrid) -> None:
        super().__init__(problem, grid)
        self.model = self.problem.new_model()

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.control(self.model, x)


class BacktestFolder(DiscreteProblem):
    """What a backtest's `config.yaml` names, so that a command which opens it as a run says what to use instead."""

    def __new__(cls) -> Self:
        raise InputError(
            "a backtest is not a run of solve, and its figures are in its report.html. To export a battery's policy, "
            "repeat the plfeedback backtest command with --run_dir FOLDER --resume --export policy.onnx, which does "
            "not train again. In Python, plfeedback_energy.trading.trader.Trader.load(FOLDER) bids and exports."
        )

    @classmethod
    def config(cls) -> str:
        names = f"problem: {{name: '{cls.__module__}:{cls.__name__}'}}\npolicy: {{name: time_state}}"
        return f"# This marks a backtest's folder. Its inputs are in backtest.json.\nformat: 1\n{names}\n"


def as_tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(array, dtype=torch.float32)

"""The means of a crowd by date: how one crowd is simulated to find them, and how any member then reads them.

Only `simulate_crowd` lets rows meet. Every other path is one more member, too small to move the crowd. This is the
decoupled form of a McKean-Vlasov equation (Sznitman, 1991).
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from plfeedback.base.devices import sent
from plfeedback.base.errors import InputError, call_named
from plfeedback.base.precision import full_precision
from plfeedback.model.conversion import copy_with
from plfeedback.model.grid import TimeGrid
from plfeedback.model.policy import Policy
from plfeedback.model.population import CrowdView
from plfeedback.simulation.coupling import Coupling, Setting
from plfeedback.simulation.engine import with_gradients
from plfeedback.simulation.formulation import transition_of
from plfeedback.simulation.modes import in_mode
from plfeedback.simulation.path_sources import source_of
from plfeedback.simulation.paths import Batch, Stream
from plfeedback.simulation.rollout import rollout

Arguments = dict[str, Tensor]
Tables = dict[str, Tensor]
"""For each method that reads the crowd: `(dates, width)` means, side by side in the order of its calls."""

_IN_TRAINING, _REPORTED = (1 << 17, 512, 4096), (1 << 21, 1024, 1 << 15)
"""The size of a crowd: the normals that it may draw, and its fewest and its most members."""


class _Among(CrowdView):
    """The rows are the crowd."""

    def __init__(self, at: Arguments) -> None:
        super().__init__(at["x"])
        self.at, self.means = at, list[Tensor]()

    def _mean(self, v: Tensor) -> Tensor:
        self.means.append(v.mean(0))
        return self.means[-1].expand(v.shape)


class Recording(Coupling):
    """Keeps every mean that a crowd's members ask for."""

    def __init__(self) -> None:
        self._calls: dict[str, dict[int, _Among]] = {}

    def view(self, method: str, at: Arguments) -> CrowdView:
        view = _Among(at)
        first = self._calls.setdefault(method, {}).setdefault(id(at.get("t")), view)  # Its value would stall a GPU.
        if first.means and not all(each is first.at[name] or each.equal(first.at[name]) for name, each in at.items()):
            raise InputError(f"{method} is called by another method without crowd. Pass crowd on to it.")
        return view

    @property
    def means(self) -> list[Tensor]:
        return [mean for calls in self._calls.values() for view in calls.values() for mean in view.means]

    def by_date(self, entries: list[Tensor] | None = None) -> Tables:
        """Of the means, or of other `entries` in their order."""
        each, tables = iter(self.means if entries is None else entries), {}
        for method, calls in self._calls.items():
            rows = [[next(each).flatten() for _ in view.means] for view in calls.values()]
            if width := max(sum(map(len, row)) for row in rows):
                empty = next(iter(calls.values())).at["x"].new_zeros(0)
                joined = [row[0] if len(row) == 1 else torch.cat([empty, *row]) for row in rows]
                tables[method] = torch.stack([r if len(r) == width else pad(r, (0, width - len(r))) for r in joined])
        return tables


def simulate_crowd(setting: Setting, members: Batch) -> tuple[Recording, Tensor]:
    """The means of these members as one crowd, and their `(members,)` costs. Autograd can follow both."""
    problem = copy_with(setting.problem, {"_coupling": (recording := Recording())})
    members = Batch(*(sent(each.to(setting.dtype, copy=each.is_inference()), setting.device) for each in members))
    if isinstance(policy := setting.policy, Policy):  # It may remember its cost so far, which reads the crowd.
        (policy := in_mode(policy, policy.training)).problem = problem
    transition = transition_of(problem, setting.scheme, policy)
    with full_precision(setting.device):
        costs = call_named(f"Simulating {type(problem).__name__}", rollout, transition, members, setting.grid).costs
    return recording, costs[:, 0]


class Member(CrowdView):
    """Reads one date's means from a table.

    Args:
        share: How much of the crowd the member is.
    """

    def __init__(self, tables: Tables, grid: TimeGrid, method: str, at: Arguments, share: float = 0.0) -> None:
        super().__init__(at["x"])
        self._tables, self._grid, self._method, self._t, self._share = tables, grid, method, at.get("t"), share
        self._used = 0

    def _mean(self, v: Tensor) -> Tensor:
        mean, self._used = self._entry(self._tables, v), self._used + v.shape[1:].numel()
        return mean + self._share * (v - mean) if self._share else mean.expand(v.shape)

    def _entry(self, tables: Tables, v: Tensor) -> Tensor:
        """The next one, in the shape of a row of `v`."""
        table, end = tables.get(self._method), self._used + v.shape[1:].numel()
        if table is None or end > table.shape[1]:
            raise InputError(
                f"{self._method} asks for a mean that it did not ask for when the crowd was simulated. Which means it "
                "asks for may depend on the time, but not on the states."
            )
        row = table.to(v)[0] if self._t is None else self._grid.lookup(table.to(v), self._t)
        return row[self._used : end].reshape(v.shape[1:])


class FixedMeans(Coupling):
    """Means that follow no policy."""

    def __init__(self, tables: Tables, grid: TimeGrid, share: float = 0.0) -> None:
        self.means, self.grid, self._share = tables, grid, share

    def view(self, method: str, at: Arguments) -> CrowdView:
        return Member(self.means, self.grid, method, at, self._share)


class MeanField(Coupling):
    """The means of a crowd that follows the simulator's policy. They are found again whenever its weights have moved.

    The crowd is the batch in an iteration of training, and otherwise one fixed sample. That of a solution is large,
    and unseen by training.

    Args:
        parent: That of the simulator which this one's is derived from. Both then have crowds of the same draws.
    """

    def __init__(self, setting: Setting, parent: Coupling | None, *, is_reported: bool) -> None:
        self.setting, self.grid, self.means = setting, setting.grid, Tables()
        self._first: MeanField = parent._first if isinstance(parent, MeanField) and not is_reported else self
        self._is_reported: bool = is_reported if self._first is self else self._first._is_reported
        self._batch: Batch | None = None
        self._found_for: tuple[Batch | None, list[Tensor]] | None = None
        self._others: dict[tuple[int, int], Tables] = {}
        self._crowds_policy: Any = None
        self._freezes = 0

    def view(self, method: str, at: Arguments) -> CrowdView:
        if self._found_for is None:  # The problem is called before any simulation.
            self.update()
        return Member(self.means, self.grid, method, at)

    @property
    def tables(self) -> list[Tensor]:
        return [*self.means.values()]

    @property
    def size(self) -> int:
        """Of the fixed sample."""
        source, asked = source_of(self.setting.problem, self.grid.steps), getattr(self.setting.problem, "crowd_size", 0)
        usual = (self._is_reported and asked) or source.paths_within(*_REPORTED if self._is_reported else _IN_TRAINING)
        return source.training_size(usual)

    def members(self, size: int, index: int = 0) -> Batch:
        """Each `index` gives an independent crowd."""
        source = source_of(self.setting.problem, self.grid.steps)
        return source.batch(size, (0, Stream.CROWD, self._is_reported, index))

    # Following the policy.

    @torch.inference_mode(False)
    @torch.no_grad()
    def update(self) -> None:
        if self._found_for and self._found_for[0] is self._first._batch:
            now, before = self._weights(), self._found_for[1]
            # In an iteration on a device, comparing the weights would wait for it.
            may_compare = self._first._batch is None or self.setting.device.type == "cpu"
            if self._freezes or (may_compare and len(now) == len(before) and all(map(torch.equal, now, before))):
                return
        self._simulate()

    def forget(self, grid: TimeGrid) -> None:
        self.setting, self.grid, self.means, self._found_for = self.setting._replace(grid=grid), grid, {}, None

    def differentiated(self, cost: Callable[[], Tensor]) -> Tensor:
        policy = self.setting.policy
        trained = [p for p in policy.parameters() if p.requires_grad] if isinstance(policy, nn.Module) else []
        if self._is_competitive or self._is_frozen or not (trained and torch.is_grad_enabled()):
            self.update()
            return cost()
        found = self._simulate()
        if not (value := cost()).requires_grad:
            return value
        gradients = torch.autograd.grad(value, [*trained, *self.tables], materialize_grads=True)
        return with_gradients(value.detach(), [*trained, *found.values()], gradients)

    @property
    def _is_competitive(self) -> bool:
        return getattr(self.setting.problem, "competitive", False)

    def _weights(self) -> list[Tensor]:
        policy = self._crowds_policy or self.setting.policy
        return [*policy.parameters(), *policy.buffers()] if isinstance(policy, nn.Module) else []

    def _simulate(self) -> Tables:
        batch, setting = self._first._batch, self.setting._replace(policy=self._crowds_policy or self.setting.policy)
        members = self.members(self.size) if batch is None else batch.first(self.size)
        self._write(found := simulate_crowd(setting, members)[0].by_date())
        self._found_for, self._others = (batch, [each.detach().clone() for each in self._weights()]), {}
        return found

    def _write(self, tables: Tables) -> None:
        if not self.means:
            self.means = {k: v.detach().clone().requires_grad_(not self._is_competitive) for k, v in tables.items()}
        if {k: v.shape for k, v in tables.items()} != {k: v.shape for k, v in self.means.items()}:
            raise InputError(
                f"{type(self.setting.problem).__name__} asks for other means under another policy. Which means it asks "
                "for may depend on the time, but not on the states."
            )
        for method, table in tables.items():
            self.means[method].data.copy_(table.detach())

    # Holding the crowd still.

    def train_on(self, batch: Batch | None) -> None:
        self._batch = batch

    def hold(self, ahead: Sequence[Tensor] = ()) -> None:
        """The crowd keeps the present weights, plus any `ahead`. Other weights are then those of one who deviates."""
        policy: Any = self.setting.policy
        if self._crowds_policy is None:
            self._crowds_policy = copy.deepcopy(policy, {id(self.setting.problem): self.setting.problem})
        self._crowds_policy.load_state_dict(policy.state_dict())
        for weights, move in zip(self._crowds_policy.parameters(), ahead, strict=False):
            weights.data.add_(move.to(weights))

    def release(self) -> None:
        self._batch, self._crowds_policy = None, None

    @contextmanager
    def frozen(self) -> Iterator[None]:
        self.update()
        self._freezes += 1
        try:
            yield
        finally:
            self._freezes -= 1

    @property
    def _is_frozen(self) -> bool:
        return bool(self._freezes or self._first._freezes)

    def is_for_everyone(self) -> bool:
        return self._is_frozen or self._crowds_policy is not None

    @contextmanager
    def in_another_crowd(self, size: int, index: int) -> Iterator[None]:
        """A context in which the means are those of an independent crowd. `index` counts from 1."""
        with self.frozen():
            with torch.inference_mode(False), torch.no_grad():
                own = {method: table.clone() for method, table in self.means.items()}
                if (size, index) not in self._others:
                    self._others[size, index] = simulate_crowd(self.setting, self.members(size, index))[0].by_date()
            self._write(self._others[size, index])
            try:
                yield
            finally:
                self._write(own)

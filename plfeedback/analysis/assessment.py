"""What has been found out about a trained policy, so that nothing is measured twice or outlives its problem."""

import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from plfeedback.analysis.constraints import ConstraintResult, constraint_results, notes_on_limits
from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import fingerprint
from plfeedback.analysis.formulation import GridError, HowToAnalyse
from plfeedback.analysis.gap import Gap
from plfeedback.analysis.optimality.duality import marks_of_limits
from plfeedback.analysis.optimality.measuring import learned_value
from plfeedback.analysis.region import TrainingBox
from plfeedback.base.background import run_in_background
from plfeedback.base.errors import InputError, add_note
from plfeedback.base.files import write_atomically
from plfeedback.base.findings import findings_in
from plfeedback.base.precision import like
from plfeedback.base.progress import progress, progress_hidden
from plfeedback.base.threads import isolated
from plfeedback.base.validators import Numbers, count, vector
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.model.policy import Policy
from plfeedback.simulation.simulator import Simulator

VALUE_FILE, GAP_FILE = "value.pt", "gap.json"
_CHECKS = 2
"""The version of the checks on a gap. Raise it when a stored gap could fail them, so that it is measured again."""


class SolutionCache:
    """A file that is damaged, or that is of another policy or problem, counts as missing.

    Args:
        marks: Gives numbers that change if the policy or the problem does.
    """

    def __init__(self, simulator: Simulator, marks: Callable[[], list[float]]) -> None:
        self.revision, self._simulator, self._marks = simulator.revision, simulator, marks
        self.network: ValueNetwork | None = None
        self.gap: Gap | None = None
        self.why_no_gap = ""
        self._folder: Path | None = None

    def keep_in(self, folder: Path) -> None:
        """Write what is known into the folder, and read the rest from it."""
        if folder == self._folder:
            return
        self._folder = folder
        self._write_network() if self.network else self._read_network(folder / VALUE_FILE)
        self._write_gap() if self.gap else self._read_gap(folder / GAP_FILE)

    def keep_network(self, network: ValueNetwork) -> None:
        self.network = network
        self._write_network()

    def keep_gap(self, gap: Gap) -> None:
        if gap != self.gap:
            self.gap = gap
            self._write_gap()

    @cached_property
    def _subject(self) -> dict[str, Any]:
        problem = self._simulator.problem
        return {"terms": [str(problem.objective), bool(problem.pathwise_convex)], "marks": self._marks()}

    def _is_ours(self, stored: dict[str, Any]) -> bool:
        marks, ours = stored["marks"], self._subject
        return stored["terms"] == ours["terms"] and np.allclose(marks, ours["marks"], rtol=1e-5, atol=0, equal_nan=True)

    def _read_network(self, path: Path) -> None:
        simulator = self._simulator
        with suppress(Exception), torch.inference_mode(False), torch.random.fork_rng(devices=[]):
            if self._is_ours(stored := torch.load(path, map_location="cpu", weights_only=True)):
                weights = stored["weights"]
                kind = HowToAnalyse.of(simulator.problem).bound().sample_class.network_class
                network = kind(simulator.problem, simulator.grid, tuple(stored["hints"]), len(weights["gain"]))
                network.to(simulator.device, simulator.dtype).load_state_dict(weights)
                self.network = network.requires_grad_(False)

    def _read_gap(self, path: Path) -> None:
        with suppress(OSError, ValueError, LookupError, TypeError):
            if self._is_ours(stored := json.loads(path.read_bytes())) and stored["checks"] == _CHECKS:
                self.gap = Gap(**stored["gap"] | {"optimum_between": tuple(stored["gap"]["optimum_between"])})

    def _write_network(self) -> None:
        if self._folder and self.network:
            weights = {name: each.cpu() for name, each in self.network.state_dict().items()}
            torch.save(
                self._subject | {"hints": list(self.network.extras), "weights": weights}, content := io.BytesIO()
            )
            _write(self._folder / VALUE_FILE, content.getvalue())

    def _write_gap(self) -> None:
        if self._folder and self.gap:
            stored = {"gap": asdict(self.gap), "checks": _CHECKS} | self._subject
            _write(self._folder / GAP_FILE, json.dumps(stored, indent=2) + "\n")


def _write(path: Path, content: str | bytes) -> None:
    if path.parent.is_dir():
        with suppress(OSError, InputError):  # A folder that is read-only still gives its answers, only more slowly.
            write_atomically(path, content)


class Assessment:
    """The state behind a `Solution`. The user may change its problem, so each fact is tied to a simulator's revision.

    Attributes:
        estimate: The value found when training ended.
        criterion: The state of training's criterion, which holds the constraints' multipliers.
        run_dir: The folder in which the learned value and the gap are kept.
        estimated_at, grid_checked_at: The revisions for which the estimate holds, and for which the grid was checked.
    """

    is_quiet = False
    """Whether the run was asked to show no progress."""

    def __init__(self, simulator: Simulator, seed: int, iterations: int, criterion: dict[str, Any]) -> None:
        self.criterion = criterion
        self._constraints: dict[int, dict[str, ConstraintResult]] = {}
        self._simulator, self._seed, self._iterations = simulator, seed, iterations
        self.estimate: Estimate | None = None
        self.run_dir: Path | None = None
        self.estimated_at: int | None = simulator.revision
        self.grid_checked_at: int | None = None
        self.box = TrainingBox(simulator)
        self._starts_checked: set[tuple[float, ...]] = set()
        self._cache: SolutionCache | None = None
        self._reporting: dict[int, Simulator] = {}
        self._fingerprints: dict[int, list[float]] = {}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """A context that shows the progress of slow work on this run, unless that was turned off."""
        with progress_hidden(self.is_quiet), progress(name):
            yield

    def on_grid(self, time_steps: int | None = None) -> Simulator:
        """The simulator of the problem as it is now. By default, on the grid of the run."""
        ours = self._simulator.refresh()
        if time_steps is None or count("time_steps", time_steps) == ours.grid.steps:
            return ours
        if (known := self._reporting.get(ours.revision)) and known.grid.steps == time_steps:
            known.notes = ours.notes
            return known
        return ours.derived(time_steps=int(time_steps))

    def reporting(self, time_steps: int | None = None) -> Simulator:
        """The same, but by default on the grid that the run's own value is taken on."""
        ours, estimate = self.on_grid(), self.current_estimate
        if estimate or (time_steps is None and ours.revision not in self._reporting):
            steps = HowToAnalyse.of(ours.problem).steps_to_report(ours, self._seed, estimate)
            self._reporting = {ours.revision: self.on_grid(steps)}
        return self.on_grid(self._reporting[ours.revision].grid.steps if time_steps is None else time_steps)

    @property
    def current_estimate(self) -> Estimate | None:
        """The estimate, unless the problem has changed since."""
        return self.estimate if self.estimated_at == self.on_grid().revision else None

    def cache(self) -> SolutionCache:
        """The learned value and the gap, as far as they are known. Asking brings the run's folder up to date."""
        simulator = self.on_grid()
        if self._cache is None or self._cache.revision != simulator.revision:
            self._cache = SolutionCache(simulator, self._marks)
        # The folder holds what is true of the run, and not of a problem that was changed since.
        if self.run_dir is not None and self.estimated_at == simulator.revision:
            self._cache.keep_in(Path(self.run_dir))
        return self._cache

    @isolated()
    def value_network(self) -> ValueNetwork:
        if (cache := self.cache()).network is None:
            with progress_hidden(self.is_quiet):
                cache.keep_network(learned_value(self.on_grid(), self._seed))
        return cast(ValueNetwork, cache.network)

    @property
    def prices(self) -> dict[str, float] | None:
        """`None` once the problem is no longer the one that was trained."""
        if self.estimated_at != self.on_grid().revision:
            return None
        return {name: each["price"] for name, each in self.criterion.get("multipliers", {}).items()}

    @isolated()
    def constraints(self) -> dict[str, ConstraintResult]:
        """From the problem's own start. Each that is not met gets a note."""
        if not self.problem_has_constraints:
            return {}
        if (ours := self.on_grid()).revision not in self._constraints:
            found = constraint_results(self.reporting(), ours.problem.initial, self.prices, paths=None, seed=self._seed)
            self.keep_constraints(found)
            ours.notes[:] = [each for each in findings_in(ours.notes) if each.code != "limit_not_met"]
            for note in notes_on_limits(found):
                add_note(ours.notes, note)
        return self._constraints[ours.revision]

    @property
    def problem_has_constraints(self) -> bool:
        return bool(self._simulator.problem.side_constraints())

    def keep_constraints(self, found: dict[str, ConstraintResult]) -> None:
        """Unless they are those of other limits than the problem now has."""
        limits = {name: each.limit for name, each in self._simulator.problem.side_constraints().items()}
        if limits == {name: each.limit for name, each in found.items()}:
            self._constraints = {self._simulator.revision: found}

    def check_grid(self) -> GridError | None:
        """Check the value on a finer grid or on longer runs, and note what that shows."""
        simulator = self.on_grid()
        self.grid_checked_at = simulator.revision
        return HowToAnalyse.of(simulator.problem).check_grid(simulator, self._seed)

    def note_doubts(self, at: Numbers | None, value: Estimate) -> None:
        """What the policy or the grid gives reason to doubt about a value from this start."""
        ours, start = self._simulator, None if at is None else vector("at", at)
        if start is not None and isinstance(ours.policy, Policy):
            x = like(start[None], torch.empty(0, dtype=ours.dtype, device=ours.device))
            if message := self.box.missed_by(x):
                add_note(ours.notes, message)
        if value.time_steps not in (ours.grid.steps, self._reporting.get(ours.revision, ours).grid.steps):
            return  # The user chose another grid, of which the run's own says nothing.
        if self.grid_checked_at != ours.revision:
            self.check_grid()
        if start is not None and (key := (ours.revision, *start.tolist())) not in self._starts_checked:
            self._starts_checked.add(key)
            HowToAnalyse.of(ours.problem).check_grid_at(ours, start, self._seed)

    def fingerprint(self) -> list[float]:
        if (revision := self.on_grid().revision) not in self._fingerprints:
            self._fingerprints = {revision: fingerprint(self._simulator)}
        return list(self._fingerprints[revision])

    @contextmanager
    def fingerprinting(self) -> Iterator[None]:
        """A context in which another core finds the fingerprint, whose eager steps are slow on a long grid."""
        revision = self.on_grid().revision
        with run_in_background(self.fingerprint) as found:
            yield
            if revision == self.on_grid().revision:
                self._fingerprints = {revision: found()}

    def _marks(self) -> list[float]:
        return [self._iterations, *self.fingerprint(), *marks_of_limits(self._simulator)]

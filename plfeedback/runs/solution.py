"""A trained policy, and what can be asked of it."""

from pathlib import Path

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import SectionErrors, evaluate, section_errors, starting_at
from plfeedback.core.checks import Numbers, count
from plfeedback.core.recipe import Settings
from plfeedback.errors import InputError
from plfeedback.runs.files import write_atomically
from plfeedback.simulation.limits import check_batch
from plfeedback.simulation.noise import Batch, Stream
from plfeedback.simulation.rollout import Paths, rollout
from plfeedback.simulation.simulator import Simulator


class Solution:
    """What `solve` and `load` return.

    Attributes:
        problem: The problem, on the grid of the run.
        settings: The settings of the run.
        iterations: How many iterations it trained for.
        notes: What a reader of the result should know.
        estimate: The value found when training ended, if it did.
        run_dir: The run's folder, if it has one.
    """

    def __init__(self, simulator: Simulator, settings: Settings, *, iterations: int, notes: list[str]) -> None:
        self._simulator = simulator
        self.problem, self.settings, self.iterations, self.notes = simulator.problem, settings, iterations, list(notes)
        self.estimate: Estimate | None = None
        self.run_dir: Path | None = None

    @torch.no_grad()
    def policy(self, t: float | Tensor, x: Tensor) -> Tensor:
        """The `(batch, control)` controls at `(batch, state)` states, for one time or `(batch,)` times."""
        simulator = self._simulator
        t, x = (torch.as_tensor(value, dtype=simulator.dtype, device=simulator.device) for value in (t, x))
        if x.ndim != 2 or x.shape[1] != self.problem.state_dim or t.shape not in ((), (1,), (len(x),)):
            raise InputError(
                f"policy takes one time or (batch,) times, and (batch, {self.problem.state_dim}) states, "
                f"but got shapes {tuple(t.shape)} and {tuple(x.shape)}."
            )
        controls = x.new_full((len(x), self.problem.controls.dim), torch.nan)
        t = t.expand(len(x))
        for time in t.unique():
            controls[t == time] = simulator.policy(time, x[t == time])
        return controls

    def evaluate(
        self,
        at: Numbers | None = None,
        *,
        paths: int | None = None,
        time_steps: int | None = None,
        seed: int | None = None,
        chunk_size: int | None = None,
    ) -> Estimate:
        """The policy's value on fresh paths, from the point `at` or averaged over the initial law.

        Args:
            at: A starting state.
            paths: How many to simulate. By default, a few seconds' worth.
            time_steps: Another grid than the run's.
            seed: Another sample than the run's.
            chunk_size: Paths simulated at once, which sets the memory used.
        """
        seed = self.settings.seed if seed is None else seed
        return evaluate(self._on_grid(time_steps), at=at, paths=paths, seed=seed, chunk_size=chunk_size)

    def errors(self, *, paths: int = 1 << 16) -> SectionErrors:
        """Norms of the error against the exact value along the problem's section, with `paths` from each point."""
        return section_errors(self._simulator, paths=paths, seed=self.settings.seed)

    def simulate(self, paths: int, *, at: Numbers | None = None, time_steps: int | None = None, seed: int = 0) -> Paths:
        """Independent sample paths, with their `times`, `states`, `controls` and `costs`."""
        simulator = self._on_grid(time_steps).with_true_costs()
        sampler = simulator.sampler(sobol=False, initial=starting_at(self.problem, at))
        key, paths = (count("seed", seed, minimum=0), Stream.SAMPLES), count("paths", paths)
        width = self.problem.state_dim + self.problem.controls.dim + self.problem.noise_dim
        check_batch("paths", paths, simulator.grid.steps * width, ", and call again with other seeds")
        return simulator.paths(sampler.batch(paths, key), record=True)

    def export(self, path: str | Path) -> None:
        """Write the whole feedback, from `t` and `x` to `u`, as `.onnx`, or as `.pt2` for `torch.export`."""
        from plfeedback.analysis.export import exported  # Slow to import.

        write_atomically(Path(path), exported(self._simulator, Path(path).suffix))

    @torch.no_grad()
    def fingerprint(self) -> list[float]:
        """The costs of a few fixed paths. They change if the problem does."""
        simulator, problem = self._simulator, self.problem
        normals = problem.noise_dim + simulator.scheme.extra_normals(problem)

        def wave(*shape: int) -> Tensor:
            return torch.arange(torch.Size(shape).numel(), dtype=torch.float64).square().sin().reshape(shape)

        batch = Batch(
            problem.initial.transform(wave(4, problem.initial.noise_dim)), wave(simulator.grid.steps, 4, normals)
        )
        return rollout(problem, simulator.scheme, simulator.policy, simulator.placed(batch)).costs.tolist()

    def _on_grid(self, time_steps: int | None) -> Simulator:
        ours = self._simulator
        if time_steps is None or count("time_steps", time_steps) == ours.grid.steps:
            return ours
        return Simulator(
            self.problem, ours.scheme, ours.policy, int(time_steps), "auto" if ours.engine == "fast" else "eager"
        )


def simulator_of(solution: Solution, time_steps: int | None = None) -> Simulator:
    """For the layers above, and not part of the public API."""
    return solution._on_grid(time_steps)

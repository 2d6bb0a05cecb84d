"""A trained policy, and what can be asked of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from plfeedback.analysis.assessment import Assessment
from plfeedback.analysis.constraints import ConstraintResult, constraint_results
from plfeedback.analysis.control_variate import has_its_value, narrower, refuse_control_variate, variance_reduced
from plfeedback.analysis.controller import Controller
from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import (
    Comparison,
    compare,
    monte_carlo_value,
    rule_from,
    rule_from_run,
    sign,
    starting_at,
    with_bias_and_notes,
)
from plfeedback.analysis.gap import Gap
from plfeedback.analysis.optimality.duality import duality_of
from plfeedback.analysis.optimality.measuring import GAP_CODES, checked, consistent_with_notes, gap_of, notes_on
from plfeedback.analysis.priced import binding_prices
from plfeedback.analysis.region import steepest_slope
from plfeedback.analysis.section import SectionErrors, section_errors
from plfeedback.analysis.sensitivity import Sensitivities, parameters_of, sensitivities
from plfeedback.base.errors import InputError, NotMeasured, add_note
from plfeedback.base.files import write_atomically
from plfeedback.base.findings import Finding, findings_in
from plfeedback.base.threads import isolated
from plfeedback.base.validators import MAX_PATHS, Numbers, check_batch, count, finite_array, vector, within
from plfeedback.model.policy import NEEDS_THE_PAST, Policy, memory_width
from plfeedback.model.problem import Problem
from plfeedback.model.recipe import Settings
from plfeedback.model.scheme import Feedback
from plfeedback.simulation.paths import Batch, Stream
from plfeedback.simulation.rollout import Paths
from plfeedback.simulation.simulator import Simulator, paths_within

_NUMBERS_FOR_A_SLOPE = 1 << 18
_NOT_ITS_OWN = "The problem's own bound does not cover this start or objective, so the general method was used."


class Solution:
    """What `solve` and `load` return.

    Attributes:
        problem: A copy of the problem, on the grid of the run. Every method follows a change to it.
        settings: The settings of the run.
        iterations: How many iterations it trained for.
        notes: What a reader of the result should know. Each is a string with a stable `code`.
        estimate: The value found when training ended. It is `None` if training did not end, and from
            `PolicyModule.solution`. Call `evaluate` then.
        run_dir: The run's folder, if it has one.

    Example:
        >>> import torch
        >>> from plfeedback import solve
        >>> from plfeedback_finance.merton import Merton
        >>> solution = solve(Merton(), time_steps=2, iterations=20)
        >>> solution.policy(0.0, torch.ones(5, 1)).shape[0], solution.simulate(5).states.shape
        (5, torch.Size([3, 5, 1]))
    """

    def __init__(
        self,
        simulator: Simulator,
        settings: Settings,
        *,
        iterations: int,
        notes: Sequence[str],
        criterion: dict[str, Any] | None = None,
    ) -> None:
        self._simulator = simulator.detached(findings_in(notes))
        self.problem, self.settings, self.iterations = self._simulator.problem, settings, iterations
        self._assessment = Assessment(self._simulator, settings.seed, iterations, criterion or {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy watches its problem at once, or it would miss a change that comes before its first use."""
        vars(self).update(state)
        self._simulator.refresh()

    @property
    def estimate(self) -> Estimate | None:
        return self._assessment.estimate

    @estimate.setter
    def estimate(self, estimate: Estimate | None) -> None:
        self._assessment.estimate = estimate

    @property
    def run_dir(self) -> Path | None:
        return self._assessment.run_dir

    @run_dir.setter
    def run_dir(self, run_dir: Path | None) -> None:
        self._assessment.run_dir = run_dir

    @property
    def notes(self) -> list[Finding]:
        return self._simulator.notes

    @notes.setter
    def notes(self, notes: Sequence[str]) -> None:
        self._simulator.notes = findings_in(notes)

    @property
    def constraints(self) -> dict[str, ConstraintResult]:
        """How the policy stands against each of the problem's side constraints, on fresh paths."""
        return dict(self._assessment.constraints())

    def controller(self) -> Callable[[float | Tensor, Tensor], Tensor]:
        """A function `act(t, y)` that controls one batch of paths. Call it once a date, in order.

        `y` is what the problem's `observed_state` gives, or else the state. It remembers whatever the policy needs of
        their past, so it works for every solution.
        """
        return Controller(self._simulator, self._assessment.box)

    @torch.no_grad()
    def policy(self, t: float | Tensor, x: Tensor) -> Tensor:
        """The `(batch, control)` controls at `(batch, state)` states, for one time or `(batch,)` times.

        It warns of a time outside the horizon, and of states far from those of training. Where the control
        depends on the past, it raises an error: use `controller`.
        """
        if memory_width(self._simulator.policy):
            raise InputError(NEEDS_THE_PAST)
        shape = (self.problem.controls.dim,)
        return self._assessment.box.at_times(self._simulator.policy, shape, "policy", t, x)

    @torch.no_grad()
    def value(self, t: float | Tensor, x: Tensor) -> Tensor:
        """The `(batch,)` learned cost-to-go under this policy, signed as reported. Costs so far are left out.

        It takes times and states as `policy` does. The first call may take a few seconds to learn it. It is a fit, with
        no error bar: `evaluate` gives the number to report.

        A stationary problem's ignores `t`. For an average cost, it is the total that starting from `x` adds to that
        average over all later steps, so its mean in the long run is zero.
        """
        network = self._assessment.value_network()
        return sign(self.problem) * self._assessment.box.at_times(network, (), "value", t, x)

    @isolated()
    def gap(self, *, at: Numbers | None = None, paths: int | None = None, seed: int | None = None) -> Gap:
        """The most by which any policy could do better, for the problem on the run's time grid.

        Under side constraints, that is any policy which meets them.

        Args:
            at: A starting state. By default, the initial law.
            paths: How many paths to solve with foresight: 16 or more. By default, a few hundred.
            seed: Another sample than the run's, for the gap. The value stays as it was estimated.

        Raises:
            InputError: With the reason, for a problem that has no gap.
        """
        is_usual = at is None and paths is None and seed in (None, self.settings.seed)
        assessment, seed = self._assessment, count("seed", self.settings.seed if seed is None else seed, minimum=0)
        simulator = assessment.on_grid()
        initial, paths = starting_at(self.problem, at), None if paths is None else within("paths", paths, MAX_PATHS, 16)
        if not (found := assessment.cache().gap if is_usual else None):
            value = cache(lambda: (at is None and assessment.current_estimate) or self.evaluate(at))
            duality = duality_of(
                self.constraints if at is None else self.evaluate_constraints(at), assessment.criterion
            )
            with assessment.phase("measuring the gap"):
                found = self.problem.own_gap(self, at=None if at is None else vector("at", at), paths=paths, seed=seed)
                if not found:
                    found = gap_of(simulator, assessment.value_network, value, initial, paths, seed, duality)
                    if type(self.problem).own_gap is not Problem.own_gap:
                        found = replace(found, reason=f"{_NOT_ITS_OWN} {found.reason}")
            found = checked(found, value(), simulator)
        if is_usual:
            assessment.cache().keep_gap(found)
        notes = notes_on(found, simulator, "the problem's own start" if at is None else str(vector("at", at).tolist()))
        if at is None:
            self.notes[:] = [each for each in findings_in(self.notes) if each.code not in GAP_CODES or each in notes]
        for note in notes:
            if note not in self.notes:
                add_note(self.notes, note)
        return consistent_with_notes(found, simulator)

    @isolated()
    def evaluate(
        self,
        at: Numbers | None = None,
        *,
        paths: int | None = None,
        time_steps: int | None = None,
        seed: int | None = None,
        chunk_size: int | None = None,
        control_variate: bool | None = None,
    ) -> Estimate:
        """The problem's objective on fresh paths, from the point `at` or over the initial law.

        Args:
            at: A starting state.
            paths: How many to simulate. By default, a few seconds' worth.
            time_steps: Another grid than the run's.
            seed: Another sample than the run's.
            chunk_size: Paths simulated at once, which sets the memory used.
            control_variate: Whether to subtract the learned value's martingale from the costs. By default, where the
                run already has a learned value and that narrows the interval.
        """
        seed = self.settings.seed if seed is None else seed
        assessment = self._assessment
        simulator, initial = assessment.reporting(time_steps), starting_at(self.problem, at)
        with assessment.phase("evaluating"):
            if control_variate:
                refuse_control_variate(simulator, self._simulator)
                estimate = variance_reduced(simulator, assessment.value_network(), initial, paths, seed, chunk_size)
            else:
                estimate = monte_carlo_value(simulator, initial, paths, seed, chunk_size)
                if control_variate is None and has_its_value(simulator, self._simulator) and assessment.cache().network:
                    estimate = narrower(
                        estimate, simulator, assessment.value_network(), initial, paths, seed, chunk_size
                    )
            estimate = with_bias_and_notes(estimate, simulator, initial, seed)
        assessment.note_doubts(at, estimate)
        return estimate

    @isolated()
    def evaluate_constraints(
        self,
        at: Numbers | None = None,
        *,
        paths: int | None = None,
        time_steps: int | None = None,
        seed: int | None = None,
    ) -> dict[str, ConstraintResult]:
        """`constraints` from another start, or on other paths. The arguments are those of `evaluate`."""
        assessment, seed = self._assessment, self.settings.seed if seed is None else seed
        simulator, initial = assessment.reporting(time_steps), starting_at(self.problem, at)
        return constraint_results(simulator, initial, assessment.prices, paths=paths, seed=seed)

    @isolated()
    def compare(
        self,
        other: "Feedback | Solution | str" = "exact_control",
        *,
        at: Numbers | None = None,
        paths: int | None = None,
        time_steps: int | None = None,
        seed: int | None = None,
    ) -> Comparison:
        """This policy against another, on this problem and on the same fresh paths.

        Under side constraints the result also says how each stands against them, and a note says if either misses one.

        Args:
            other: A function of `(t, x)`, another solution, or the name of such a method of the problem.
        """
        learned = self._assessment.reporting(time_steps)
        if isinstance(other, Solution):
            label, rule = rule_from_run(other._assessment.on_grid(learned.grid.steps), learned)
        else:
            label, rule = rule_from(other, learned.problem)
        seed = self.settings.seed if seed is None else seed
        result = compare(learned, label, rule, at=at, paths=paths, seed=seed, prices=self._assessment.prices)
        self._assessment.note_doubts(at, result.learned)
        return result

    @isolated()
    def sensitivities(
        self,
        parameters: Sequence[str] | None = None,
        *,
        state: bool = True,
        steps: Mapping[str, float] | None = None,
        at: Numbers | None = None,
        paths: int | None = None,
        seed: int | None = None,
    ) -> Sensitivities:
        """Derivatives of the value with the policy's weights held fixed. At an optimum they are the optimum's own.

        Each side constraint adds its price times the derivative of its excess over the limit. So the derivative by a
        limit is its price, up to the sign. That is refused with `at`, where a limit is not met, and for whatever moves
        the margins of a binding `Always` unevenly, as the initial state usually does.

        `features` and `admissible` follow the changed problem. The standard error covers sampling, rounding and 3% of
        each price's term, but not the finite difference's own error, which is of second order in the step.

        Args:
            parameters: Arguments of the problem's constructor. By default, all that hold real numbers.
            state: Whether to differentiate by the initial state. An initial law is shifted as a whole.
            steps: How far to move a parameter. By default, 0.2% of its size, or 0.0001 from zero.
        """
        ours = self._assessment.reporting()
        chosen = parameters_of(ours, self.problem, self.settings, parameters, steps or {})
        seed = self.settings.seed if seed is None else seed
        is_as_trained = self._assessment.estimated_at == self._simulator.revision
        prices = binding_prices(self.constraints, has_own_start=at is None, is_as_trained=is_as_trained)
        result = sensitivities(ours, chosen, prices, state=state, at=at, paths=paths, seed=seed)
        self._assessment.note_doubts(at, result.value)
        return result

    @isolated()
    def errors(self, *, paths: int | None = None) -> SectionErrors:
        """The `l1`, `l2` and `linf` norms of the error against `exact_value` along the section, and their `noise`.

        Args:
            paths: How many to simulate from each point. By default, as many as resolve the error.
        """
        return section_errors(self._assessment.on_grid(), paths=paths, seed=self.settings.seed)

    @isolated()
    def simulate(self, paths: int, *, at: Numbers | None = None, time_steps: int | None = None, seed: int = 0) -> Paths:
        """Independent sample paths, with their `times`, `states`, `controls` and `costs`.

        `states` is `(steps + 1, paths, state)`, and `controls` is `(steps, paths, control)`. `costs` are costs even
        where the problem sets `maximize`.
        """
        simulator = self._assessment.on_grid(time_steps).with_true_costs()
        source = simulator.path_source(sobol=False, initial=starting_at(self.problem, at))
        key, paths = (count("seed", seed, minimum=0), Stream.SAMPLES), count("paths", paths)
        width = self.problem.state_dim + self.problem.controls.dim + self.problem.noise_dim
        check_batch("paths", paths, simulator.grid.steps * width, ", and call again with other seeds")
        simulator.verify(source.initial, steps=1)
        return simulator.paths(source.samples(paths, key), record=True)

    @isolated()
    def replay(self, initial: Tensor, normals: Tensor) -> Paths:
        """The paths from `(paths, state)` starts, under your own standard normal draws, on the run's grid.

        `normals` is `(steps, paths, draws)`, with `noise_dim` draws and then any that the scheme adds. They are turned
        into the problem's noise, as a simulation's own are.
        """
        simulator = self._assessment.on_grid().with_true_costs()
        batch, source = (
            Batch(finite_array("initial", initial), finite_array("normals", normals)),
            simulator.path_source(),
        )
        if not source.can_redraw:
            raise InputError(f"{type(self.problem).__name__} has recorded noise, and no draws. Use simulate.")
        dim, steps, width = self.problem.state_dim, source.steps, source.noise_dim + source.extra_normals
        paths = len(batch.initial) if batch.initial.ndim else 0
        if not paths or (batch.initial.shape, batch.noise.shape) != ((paths, dim), (steps, paths, width)):
            raise InputError(
                f"replay takes (paths, {dim}) starts and ({steps}, paths, {width}) normals, but got shapes "
                f"{tuple(batch.initial.shape)} and {tuple(batch.noise.shape)}."
            )
        simulator.verify(steps=1)
        return simulator.paths(batch, record=True)

    @isolated()
    def export(self, path: str | Path, *, network: bool = False) -> None:
        """Write the whole feedback, from `t` and `x` to `u`, as `.onnx`, or as `.pt2` for `torch.export`.

        Where the control depends on the past, it also takes `memory`, zeros at first, and returns `next_memory`.
        Where the problem has an `observed_state`, `x` is what that gives. If the problem gives an `own_policy`,
        that is written, unless `network` asks for the trained one.
        """
        export_policy(self, Path(path), network=network)

    @isolated()
    def fingerprint(self) -> list[float]:
        """The costs of a few fixed paths. They change if the problem does."""
        return self._assessment.fingerprint()


def assessment_of(solution: Solution) -> Assessment:
    """For the layers above, and not part of the public API."""
    return solution._assessment


def simulator_of(solution: Solution) -> Simulator:
    return assessment_of(solution).on_grid()


def export_policy(solution: Solution, path: Path, *, network: bool) -> Policy:
    """`Solution.export`, which also gives the policy that it wrote."""
    from plfeedback.analysis.export import check_suffix, exported  # Slow to import.

    check_suffix(path.suffix)
    own = None if network else solution.problem.own_policy(solution)
    policy = solution._simulator.policy if own is None else own
    if not isinstance(policy, Policy):
        raise InputError(f"own_policy returned a {type(policy).__name__}. Return a plfeedback.Policy, or None.")
    write_atomically(path, exported(solution._simulator, policy, path.suffix))
    return policy


def gap_or_reason(solution: Solution, at: Numbers | None = None) -> tuple[Gap | None, str]:
    """The gap, or else one line on why there is none."""
    if at is None and (known := assessment_of(solution).cache().why_no_gap):
        return None, known
    try:
        return solution.gap(at=at), ""
    except NotMeasured as reason:
        if at is None:
            assessment_of(solution).cache().why_no_gap = str(reason)
        return None, str(reason)


@isolated()
@torch.no_grad()
def lipschitz_constant(solution: Solution) -> float:
    """The largest |u(t, y) - u(t, x)| / |y - x| found near the states that the policy visits.

    Norms are Euclidean, in the problem's own units. The true constant is at least this. What a policy remembers is
    held as it was on each path. Its control may jump where a path fails a `Chance`, which gives a large number. A
    stopping rule has no such constant, so its figure means nothing.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback_finance.merton import Merton
        >>> solution = solve(Merton(), time_steps=2, iterations=20)
        >>> from plfeedback import lipschitz_constant
        >>> lipschitz_constant(solution) > 0
        True
    """
    simulator = simulator_of(solution)
    size = simulator.path_source().distinct_samples(paths_within(_NUMBERS_FOR_A_SLOPE, simulator, 64, 1024))
    return steepest_slope(simulator.policy, solution.simulate(size, seed=solution.settings.seed))

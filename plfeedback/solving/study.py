"""A study: one run for each scheme and grid, the errors that they show, and the orders at which those fall.

A sweep is a study on one grid, with one run for each value of an argument.
"""

import json
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from itertools import chain, pairwise, product
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor

from plfeedback.analysis.estimate import Contrast, across_grids, noted
from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.section import Profile, exact_along_section, profiles
from plfeedback.analysis.solution import Solution, simulator_of
from plfeedback.base.claims import claimed
from plfeedback.base.errors import InputError
from plfeedback.base.files import Journal, write_atomically
from plfeedback.base.means import mean_and_stderr
from plfeedback.base.scripts import stop_if_importing
from plfeedback.base.tables import to_csv
from plfeedback.base.threads import isolated
from plfeedback.base.validators import MAX_PATHS, MAX_STEPS, within
from plfeedback.base.yaml_text import read_config, to_yaml
from plfeedback.checks.probe import validated
from plfeedback.learning.optimizers import checked_name
from plfeedback.learning.spec import chosen_seed, settings_from
from plfeedback.model import sources
from plfeedback.model.constraints import Expectation, times_off
from plfeedback.model.problem import Problem
from plfeedback.runs.folder import STUDY_MARKER, installed_versions, keep_sources
from plfeedback.runs.loading import load
from plfeedback.runs.resuming import check_config
from plfeedback.runs.spec import study_config
from plfeedback.runs.upgrade import FORMAT, check_format
from plfeedback.simulation.paths import REPLICATES
from plfeedback.simulation.rollout import grid_of
from plfeedback.simulation.simulator import paths_within
from plfeedback.solving.sweep import Sweep, as_text, checked_sweep, members

RESULTS = "results.json"
_JOURNAL = "measurements.json"
_NUMBERS_FAST, _NUMBERS_OTHERWISE, _FEWEST_PATHS, _MOST_PATHS = 1 << 28, 1 << 24, 1 << 12, 1 << 20
"""Budgets for the value of each run."""
_STANDARD_ERRORS = 3
"""By which an error must differ from zero to count in a rate."""
_ROUNDING = 1e-6
"""Of a float32 simulation, as a share of the value."""

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class StudyRow:
    """One run: a row of `study.csv`. docs/reference/cli.md explains the columns."""

    scheme: str
    time_steps: int
    value: float
    stderr: float
    l1: float | None = None
    l2: float | None = None
    linf: float | None = None
    run: str
    noise: float | None = None
    relative_error: float | None = None
    relative_stderr: float | None = None
    resolved: bool | None = None
    rate: float | None = None
    fitted_rate: float | None = None
    swept: dict[str, float] = field(default_factory=dict, hash=False)
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict, hash=False)

    @property
    def met(self) -> bool:
        """Whether the run meets all its limits."""
        return all(each["met"] for each in self.constraints.values())

    def as_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value != {}}

    def _cells(self) -> dict[str, Any]:
        cells = {each.name: getattr(self, each.name) for each in fields(self)}
        cells |= {f"problem.{name}": value for name, value in cells.pop("swept").items()}
        cells |= {"met": self.met} if self.constraints else {}
        for name, each in cells.pop("constraints").items():
            cells |= {f"constraints.{name}.{key}": value for key, value in each.items()}
        return cells

    @property
    def error(self) -> float | None:
        """What the rates are taken from."""
        return self.relative_error if self.l2 is None else self.l2


@dataclass(frozen=True)
class Study:
    """What `study` returns. `rows` and `solutions` are in the same order: by scheme, then from coarse to fine.

    In a sweep, they rise with the swept argument.

    Example:
        >>> from plfeedback import study
        >>> from plfeedback_finance.merton import Merton
        >>> result = study(Merton(), grids=[2], iterations=5, paths=256)
        >>> result.solutions[0].settings.time_steps
        2
    """

    folder: Path
    rows: list[StudyRow]
    solutions: list[Solution]
    _paths: int
    _profiles: list[Profile]

    @classmethod
    def _measure(cls, folder: Path, solutions: list[Solution], paths: int | None, seed: int) -> Self:
        """Value all runs on common paths, against each scheme's finest grid and any exact solution."""
        simulators, problem = [simulator_of(solution) for solution in solutions], solutions[0].problem
        exact = exact_along_section(problem)
        runs = [(repr(each.estimate), each.fingerprint(), simulator_of(each).engine) for each in solutions]
        journal = Journal(folder / _JOURNAL, [installed_versions(), runs, paths])
        with journal.stage("section") as recall:
            along = [] if exact is None else profiles(simulators, paths=paths, seed=seed, recall=recall)
        if paths is None:
            finest = max(simulators, key=lambda simulator: simulator.grid.steps)
            numbers = _NUMBERS_FAST if finest.backend.is_compiled and not along else _NUMBERS_OTHERWISE
            paths = paths_within(numbers, finest, _FEWEST_PATHS, _MOST_PATHS)
        finest_of = {solution.settings.scheme: n for n, solution in enumerate(solutions)}
        coarser = {n: last for n, each in enumerate(solutions) if (last := finest_of[each.settings.scheme]) != n}
        contrasts: list[Contrast] = [{n: sign(problem)} for n in range(len(solutions))]
        contrasts += [{n: 1, last: -1} for n, last in coarser.items()]
        with journal.stage("values") as recall:
            costs, estimates = across_grids(
                simulators, problem.initial, contrasts, paths=paths, seed=seed, recall=recall
            )
        values, differences = sign(problem) * costs, dict(zip(coarser, estimates[len(solutions) :], strict=True))

        rows: list[StudyRow] = []
        for scheme in finest_of:
            members, own = [n for n, each in enumerate(solutions) if each.settings.scheme == scheme], []
            for n in members:
                estimate = noted(simulators[n], "The study's value", estimates[n])
                found: dict[str, Any] = {}
                if n in coarser and (relative := relative_error(values[:, n], values[:, coarser[n]])):
                    difference = noted(simulators[n], "The difference from the finest grid", differences[n])
                    stderr = max(relative[1], difference.stderr / abs(estimates[coarser[n]].value))
                    found = {"relative_error": relative[0], "relative_stderr": stderr}
                    found["resolved"] = is_resolved(relative[0], stderr, size=1.0)
                if exact is not None:
                    errors = along[n].errors(problem)
                    found |= errors._asdict()
                    found["resolved"] = is_resolved(errors.l2, errors.noise, exact.abs().mean().item())
                steps = solutions[n].settings.time_steps
                found |= {"value": estimate.value, "stderr": estimate.stderr, "constraints": _levels(solutions[n])}
                own.append(StudyRow(scheme=scheme, time_steps=steps, run=run_name(scheme, steps), **found))
            rows += _with_rates(own)
        return cls(folder, rows, solutions, 1 if len(values) == 1 else -(-paths // REPLICATES) * REPLICATES, along)

    @classmethod
    def _of_a_sweep(cls, folder: Path, runs: dict[str, Solution], sweep: Sweep, paths: int | None) -> Self:
        ((name, values),), rows, sizes = sweep.items(), [], []
        for (run, solution), value in zip(runs.items(), values, strict=True):
            estimate = (paths is None and solution.estimate) or solution.evaluate(paths=paths)
            found: dict[str, Any] = {"scheme": solution.settings.scheme, "time_steps": solution.settings.time_steps}
            found |= {"value": estimate.value, "stderr": estimate.stderr, "constraints": _levels(solution)}
            rows.append(StudyRow(run=run, swept={name: value}, **found))
            sizes.append(estimate.paths)
        return cls(folder, rows, list(runs.values()), min(sizes), [])

    def _save(self) -> None:
        cells = [row._cells() for row in self.rows]
        columns = {name: [each.get(name) for each in cells] for name in dict.fromkeys(chain(*cells))}
        write_atomically(self.folder / "study.csv", to_csv(columns))
        results = {"format": FORMAT, "rows": [row.as_json() for row in self.rows], "paths": self._paths}
        write_atomically(self.folder / RESULTS, json.dumps(results | {"profiles": self._profiles}) + "\n")

    @classmethod
    def _open(cls, folder: Path, problem: Problem | str | None) -> Self:
        try:
            results = json.loads((folder / RESULTS).read_text())
            check_format(results, folder / RESULTS)
            rows, along = [StudyRow(**row) for row in results["rows"]], [Profile(*p) for p in results["profiles"]]
            runs, paths = [folder / Path(row.run).name for row in rows], results["paths"]
        except InputError:
            raise
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            raise InputError(
                f"The study in {folder} is unfinished, or its {RESULTS} is damaged. Repeat its command with --resume."
            ) from None
        return cls(folder, rows, [load(run, problem=problem) for run in runs], paths, along)


@isolated()
def study(
    problem: Problem,
    *,
    schemes: Sequence[str] | None = None,
    grids: Sequence[int] | None = None,
    sweep: Sweep | str | None = None,
    seed: int | None = None,
    run_dir: str | Path | None = None,
    resume: bool = False,
    paths: int | None = None,
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> Study:
    """Train a policy for each scheme and grid, each grid starting from the one before, and measure their errors.

    Args:
        problem: What to solve.
        schemes: Schemes, by name. By default, the problem's usual one.
        grids: Numbers of steps. By default, the problem's usual number and three halvings of it.
        sweep: An argument of the problem's constructor and its values, such as `{"limit": [0.1, 0.2]}`. Each value is
            then trained afresh, on one scheme and one grid, and the report draws the frontier.
        seed: The same seed gives the same result. By default that of `seed_everything`, or else 0.
        run_dir: Where the study is kept. By default, `lightning_logs/<problem>_study/version_K`.
        resume: Carry on with the study in `run_dir`, and keep its finished runs.
        paths: Fresh paths for each value. By default, enough to resolve each error, up to a fixed budget.
        trainer: Arguments of Lightning's `Trainer`.
        **settings: `preset`, or fields of `Recipe`, for every run.

    Example:
        >>> from plfeedback import study
        >>> from plfeedback_finance.merton import Merton
        >>> len(study(Merton(), grids=[1, 2], iterations=5, paths=256).rows)
        2
    """
    # Lightning is slow to import, and a report does without it.
    from plfeedback.lightning.trainer import with_one_limit
    from plfeedback.solving.solve import solve

    stop_if_importing()
    settings, options = with_one_limit(settings, trainer)
    if settings.get("vary") not in (None, ""):
        raise InputError("A study trains each problem on its own, so it takes no vary. Use sweep, or fit a family.")
    seed = chosen_seed(seed)
    if isinstance(policy := settings.get("policy"), type) or ":" in (policy or ""):
        settings["policy"] = sources.stored_policy("", None, policy)
    for kind in ("optimizer", "scheduler"):
        if isinstance(settings.get(kind), type):
            settings[kind] = checked_name(kind, settings[kind], settings.get(f"{kind}_options") or {})
    sweep = None if sweep is None else checked_sweep(problem, sweep)
    schemes, grids = _plan(problem, schemes, grids, sweep, seed, settings)
    paths = None if paths is None else within("paths", paths, MAX_PATHS, minimum=64)
    if str(options.get("devices", 1)) != "1" or options.get("num_nodes", 1) != 1:
        raise InputError("A study runs in one process. Leave out trainer.devices, or run one study for each scheme.")

    name = f"{sources.short_name(type(problem))}_study"
    with claimed(run_dir, name, options.get("default_root_dir"), resume=resume, marker=STUDY_MARKER) as folder:
        given = {"schemes": schemes, "grids": grids, "seed": seed, "paths": paths, **settings}
        given |= {"sweep": as_text(sweep)} if sweep else {}
        if (folder / STUDY_MARKER).exists():  # It resumes, and its earlier runs stay in the tables.
            stored = read_config(folder / STUDY_MARKER)
            check_format(stored, folder / STUDY_MARKER)
            may_change = ("schemes", "grids", "paths", "iterations", "stop_early")
            if sweep and (earlier := str(stored.get("sweep"))).startswith(f"{next(iter(sweep))}="):
                sweep = checked_sweep(problem, f"{earlier},{as_text(sweep).partition('=')[2]}")
                given["sweep"] = stored["sweep"] = as_text(sweep)
            check_config(folder, type(problem), stored, study_config(problem, given, options), may_change)
            before = stored.get("schemes", []), stored.get("grids", [])
            schemes, grids = _plan(problem, [*before[0], *schemes], [*before[1], *grids], sweep, seed, settings)
            given |= {"schemes": schemes, "grids": grids}
        plan = to_yaml(study_config(problem, given, options))
        keep_sources(problem, None, folder)
        if not (folder / STUDY_MARKER).exists():
            write_atomically(folder / STUDY_MARKER, plan)
        train: Callable[..., Solution] = partial(solve, seed=seed, resume=True, trainer=options, **settings)
        if sweep:
            runs: dict[str, Solution] = {}
            for run, member in (problems := members(problem, sweep)).items():
                log.info("Run %d of %d: %s", len(runs) + 1, len(problems), run)
                runs[run] = train(member, scheme=schemes[0], time_steps=grids[0], run_dir=folder / run)
            result = Study._of_a_sweep(folder, runs, sweep, paths)
        else:
            solutions: list[Solution] = []
            # The error of a fine grid is smaller than what an early stop gives up.
            train = partial(train, stop_early=bool(settings.get("stop_early")))
            for scheme, steps in product(schemes, grids):
                log.info("Run %d of %d: %s, %d steps", len(solutions) + 1, len(schemes) * len(grids), scheme, steps)
                coarser, place = None if steps == grids[0] else solutions[-1], folder / run_name(scheme, steps)
                solutions.append(train(problem, scheme=scheme, time_steps=steps, start_from=coarser, run_dir=place))
            log.info("Measuring the errors")
            result = Study._measure(folder, solutions, paths, seed)
        (folder / RESULTS).unlink(missing_ok=True)
        write_atomically(folder / STUDY_MARKER, plan)
        result._save()
    return result


def _plan(
    problem: Problem,
    schemes: Sequence[str] | None,
    grids: Sequence[int] | None,
    sweep: Sweep | None,
    seed: int,
    settings: dict[str, Any],
) -> tuple[list[str], list[int]]:
    """The schemes and grids. A mistake in any run's settings is found before the first one trains."""
    for name, remedy in (
        ("scheme", "schemes"),
        ("time_steps", "grids"),
        ("ckpt_path", "resume"),
        ("start_from", "fit"),
        ("tolerance", "fit"),
        ("starts", "fit"),
        ("gap", "the error budget of its report"),
    ):
        if settings.pop(name, None) is not None:
            raise InputError(f"A study does not take {name}. Use {remedy}.")
    wanted: Sequence[str | None] = [schemes] if isinstance(schemes, str) else [*(schemes or [])] or [None]
    if grids is None or len(grids) == 0:
        usual = settings_from(validated(problem), settings | {"scheme": wanted[0], "seed": seed}).time_steps
        halved = [max(usual >> halvings, 1) for halvings in range(1, 1 if sweep else 4)]
        grids = [usual, *(steps for steps in halved if _has_the_dates(problem, steps))]
    grids = sorted({within("Each of grids", steps, MAX_STEPS) for steps in grids})
    from plfeedback.lightning.module import PolicyModule

    names: list[str] = []
    for each, scheme, steps in product(members(problem, sweep).values() if sweep else [problem], wanted, grids):
        names.append(PolicyModule(each, scheme=scheme, time_steps=steps, seed=seed, **settings).settings.scheme)
    if sweep and len(set(names)) * len(grids) > 1:
        raise InputError("A sweep runs on one scheme and one grid. Give one of each, or run a study for each.")
    return list(dict.fromkeys(names)), grids


def _has_the_dates(problem: Problem, steps: int) -> bool:
    """Whether a grid holds every time at which a constraint counts."""
    timed = [each for each in problem.side_constraints().values() if not isinstance(each, Expectation)]
    return not any(times_off(each, grid_of(problem, steps)) for each in timed)


def _levels(solution: Solution) -> dict[str, dict[str, Any]]:
    return {name: each.as_json() for name, each in solution.constraints.items()}


def run_name(scheme: str, time_steps: int) -> str:
    return f"{scheme}_{time_steps}"


def _with_rates(rows: Sequence[StudyRow]) -> list[StudyRow]:
    errors = {row.time_steps: row.error for row in rows if row.resolved and row.error is not None}
    local, fitted = local_rates(errors), fitted_rate(errors)
    return [replace(row, rate=local.get(row.time_steps), fitted_rate=fitted) for row in rows]


def is_resolved(error: float, noise: float, size: float) -> bool:
    """Whether an error stands out from Monte Carlo noise, and from the rounding of values of this size."""
    return abs(error) > max(_STANDARD_ERRORS * noise, _ROUNDING * abs(size))


def relative_error(values: Tensor, reference: Tensor) -> tuple[float, float] | None:
    """(reference - value) / |reference| from paired replicates, with its standard error by the delta method.

    `None` where the reference cannot be told from zero.
    """
    level, noise = (number.item() for number in mean_and_stderr(reference))
    if not is_resolved(level, noise, 0.0):
        return None
    ratio = values.mean().item() / level
    return (1 - ratio) * math.copysign(1, level), mean_and_stderr(values - ratio * reference)[1].item() / abs(level)


def local_rates(errors: Mapping[int, float]) -> dict[int, float]:
    """For each grid but the first, the order of the fall in error from the grid before it."""
    pairs = pairwise(sorted(errors))
    return {fine: math.log(abs(errors[coarse] / errors[fine])) / math.log(fine / coarse) for coarse, fine in pairs}


def fitted_rate(errors: Mapping[int, float]) -> float | None:
    """The p of a least-squares fit of C N^-p, on logarithmic axes."""
    if len(errors) < 2:
        return None
    return -float(np.polyfit(np.log(list(errors)), np.log(np.abs(list(errors.values()))), 1)[0])

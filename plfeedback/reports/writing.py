"""Chooses what goes on the report of a run or a study."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from plfeedback.analysis.family import Family, Member
from plfeedback.analysis.section import exact_along_section, profiles
from plfeedback.analysis.solution import Solution, assessment_of, gap_or_reason, lipschitz_constant, simulator_of
from plfeedback.base.errors import InputError, PLFeedbackWarning, call_named
from plfeedback.base.findings import Finding, findings_in
from plfeedback.base.tables import Rounded, shown_column
from plfeedback.base.threads import isolated
from plfeedback.model import sources
from plfeedback.model.controls import is_continuous
from plfeedback.model.exhibit import Exhibit
from plfeedback.model.policy import memory_width
from plfeedback.model.problem import Problem
from plfeedback.model.ranges import shown
from plfeedback.reports import constraints, figures
from plfeedback.reports.family import points_of, values_along
from plfeedback.reports.page import Page, check_exhibit, drawing, write_page
from plfeedback.reports.wording import Standing, budget_table, gap_line, ranges_line, sample_line, value_heading
from plfeedback.runs.folder import RUN_MARKER, STUDY_MARKER, RunFolder, history_in, installed_versions, levels_in
from plfeedback.runs.loading import load
from plfeedback.simulation.paths import RepeatsWarning
from plfeedback.simulation.rollout import Paths
from plfeedback.simulation.simulator import paths_within
from plfeedback.solving.budget import ErrorBudget, error_budget
from plfeedback.solving.study import Study

_NUMBERS_DRAWN, _MOST_PATHS_DRAWN = 1 << 21, 1 << 13
_NUMBERS_IN_A_SECTION, _MOST_PATHS_A_POINT = 1 << 23, 1 << 11
_FIRST = ("constraints", "budget", "sections")


_OF_A_MEMBER = (
    "The training shown is the whole family's. To improve this member, train it on: solve its problem with the family "
    "as start_from."
)


@isolated()
def report(source: Solution | Study | str | Path, *, budget: ErrorBudget | None = None) -> Path:
    """Write `report.html` into the folder of a run or a study, with its figures and tables beside it.

    Args:
        source: A solution, a study, or the folder of either.
        budget: The run's error budget, if it has been measured already or in more depth. For a study, its last run's.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback_finance.merton import Merton
        >>> solution = solve(Merton(), time_steps=2, iterations=20)
        >>> from plfeedback import report
        >>> report(solution).name
        'report.html'
    """
    source = opened(source) if isinstance(source, str | Path) else source
    if isinstance(source, Study):
        return _study_page(source, budget).write(source.folder)
    return report_on_run(source, budget)[0]


@isolated()
def report_on_run(
    solution: Solution, budget: ErrorBudget | None = None, *, gap: bool = True
) -> tuple[Path, ErrorBudget | None]:
    """The report, and its error budget. Unless that is given, it is measured while another core draws the figures."""
    if (run_dir := solution.family_dir if isinstance(solution, Member) else solution.run_dir) is None:
        raise InputError("A report is written into a run's folder, and this solution has none. Train it with solve.")
    folder = RunFolder(run_dir)
    with simulator_of(solution).threads(), assessment_of(solution).phase("reporting"):
        if isinstance(solution, Family):
            return _family_page(solution, folder).write(run_dir), None
        if gap and budget is None:
            gap_or_reason(solution)  # It learns the value, which has a figure.
        failures: list[Finding] = []
        exhibits, seen = _run_exhibits(solution, folder, failures), list(solution.notes)
        with drawing(exhibits) as pictures:
            budget = budget or error_budget(solution, gap=gap)
            page = _run_page(solution, folder, budget, exhibits, seen)
            page = replace(page, notes=[*page.notes, *failures])
            if isinstance(solution, Member):
                run_dir /= Path("members", "_".join(f"{name}_{value!r}" for name, value in solution.values.items()))
                title, details = f"{page.title}, {shown(solution.values)}", [*page.details, _OF_A_MEMBER]
                page = replace(page, title=title, details=details)
            return write_page(page, pictures(page.exhibits), run_dir), budget


def opened(folder: str | Path, problem: str | None = None, policy: str | None = None) -> Solution | Study:
    if policy is not None:  # Naming it is what trusts it, for every run of a study too.
        sources.stored_policy("", None, policy)
    is_study = (Path(folder) / STUDY_MARKER).is_file()
    return Study._open(Path(folder), problem) if is_study else load(folder, problem=problem, policy=policy)


def _run_exhibits(solution: Solution, folder: RunFolder, failures: list[Finding]) -> list[Exhibit]:
    """Those that are quick to make, so that drawing can start."""
    problem, simulator = solution.problem, simulator_of(solution)
    source = simulator.path_source()
    size = source.distinct_samples(
        source.paths_within(_NUMBERS_DRAWN, 256, _MOST_PATHS_DRAWN) if source.is_random else 1
    )
    paths = cache(lambda: Paths(*(tensor.cpu() for tensor in solution.simulate(size, seed=solution.settings.seed))))
    _, checkpoint = folder.latest_checkpoint()
    stock: dict[str, Callable[[], Exhibit | None]] = {
        "limits": lambda: constraints.paths_against_limits(solution, size),
        "training": lambda: (
            constraints.training_with_limits(simulator.problem, levels_in(checkpoint))
            if solution.constraints
            else figures.training(problem, *history_in(checkpoint))
        ),
        "fans": lambda: figures.fans(problem, paths()),
        "policy_map": lambda: figures.policy_map(solution, paths()),
        "learned_value": lambda: (
            figures.learned_value(solution, paths()) if assessment_of(solution).cache().network else None
        ),
        "distribution": lambda: figures.distribution(problem, paths()),
    }
    return _merged(stock, _own(problem, "exhibits", solution, failures))


def _run_page(
    solution: Solution, folder: RunFolder, budget: ErrorBudget, exhibits: list[Exhibit], seen: Sequence[str]
) -> Page:
    """`seen` holds the notes that there were when the exhibits were made, which those may have reworded."""
    problem, simulator, standing = solution.problem, simulator_of(solution), Standing.of(solution, at=budget.at)
    notes = list(standing.notes)
    if not folder.is_finished:
        notes.append(
            Finding(
                "unfinished",
                f"This run did not finish. This is its best policy up to iteration {solution.iterations:,}.",
            )
        )
    late: dict[str, Callable[[], Exhibit | None]] = {
        "constraints": lambda: constraints.limits_table(simulator.problem, standing.results),
        "budget": lambda: budget_table(solution, budget),
        "sections": lambda: _section(solution),
    }
    exhibits = _merged(late, exhibits)
    answers = [exhibit.answer for exhibit in exhibits if exhibit.answer]
    if reworded := [exhibit.notes for exhibit in exhibits if exhibit.notes is not None]:
        notes = [*findings_in(reworded[0]), *(note for note in notes if note not in seen)]
    own_details = [line for exhibit in exhibits if exhibit.answer for line in exhibit.details]
    details = [
        *own_details,
        gap_line(problem, budget.gap, budget.value) if budget.gap and not answers else budget._no_gap,
    ]
    if own_details and budget.at is None:
        details.append(f"The error budget is of the trained policy, after {solution.iterations:,} iterations.")
    else:
        if answers:
            details.append(f"The error budget is of the trained policy, whose value{_start(budget)} is {budget.value}.")
        details.append(sample_line(problem, budget.value, solution.settings.scheme, solution.iterations))
    if folder.is_finished and solution.settings.stop_early and solution.iterations < solution.settings.iterations:
        most = f"{solution.settings.iterations:,} iterations"
        details.append(f"Training was allowed {most}, and ends sooner once the cost of its averaged weights settles.")
    return Page(
        title=_name(problem),
        verdict=standing.verdict,
        heading=value_heading(problem) + ("" if answers else _start(budget)),
        answer=answers[0] if answers else str(budget.value),
        optimum="" if answers or budget.gap is None else str(budget.gap),
        details=[*filter(None, details), _steepness(solution)],
        exhibits=exhibits,
        notes=notes,
        command=f"plfeedback fit --config {RUN_MARKER}",
        config=(folder.path / RUN_MARKER).read_text(encoding="utf-8"),
        versions=_versions(folder),
    )


def _family_page(family: Family, folder: RunFolder) -> Page:
    problem, points = family.problem, points_of(family)
    values, iterations = [point.value.value for point in points], f"{family.iterations:,} iterations"
    texts = shown_column(values)
    training = figures.training(problem, *history_in(folder.latest_checkpoint()[1]))
    return Page(
        title=f"Family of {_name(problem)}",
        heading=f"{value_heading(problem)} along {'each of ' * (len(family.ranges) > 1)}{ranges_line(family)}",
        answer=" to ".join(texts[values.index(end(values))] for end in (min, max)),
        details=[
            *["That is the range of the curves below. Members off them may lie outside it."] * (len(family.ranges) > 1),
            f"One policy for all members, after {iterations}{'' if folder.is_finished else ' of an unfinished run'}.",
            "For a member's gap and its own report, add --member NAME=VALUE to plfeedback gap or plfeedback report.",
        ],
        exhibits=[values_along(family, points), *filter(None, [training])],
        notes=[*family.notes, *(note for point in points for note in point.notes)],
        command=f"plfeedback fit --config {RUN_MARKER}",
        config=(folder.path / RUN_MARKER).read_text(encoding="utf-8"),
        versions=_versions(folder),
    )


def _steepness(solution: Solution) -> str:
    if memory_width(simulator_of(solution).policy):
        return "The policy remembers the past, so it has no Lipschitz constant in the state alone."
    if not is_continuous(solution.problem.controls):
        return "The policy jumps from one decision to another, so it has no Lipschitz constant."
    return f"The policy's measured Lipschitz constant in the state is {Rounded(lipschitz_constant(solution), '.4g')}."


def _section(solution: Solution) -> Exhibit | None:
    simulator, exact = simulator_of(solution), exact_along_section(solution.problem)
    if exact is None:
        return None
    budget = simulator.backend.affordable(_NUMBERS_IN_A_SECTION, slowdown=8)
    paths = paths_within(budget // len(exact), simulator, 256, _MOST_PATHS_A_POINT)
    (profile,) = profiles([simulator], paths=paths, seed=solution.settings.seed)
    return figures.sections(solution.problem, [[("", profile)]])


def _study_page(study: Study, budget: ErrorBudget | None) -> Page:
    last = study.solutions[-1]
    folder = RunFolder(study.folder / study.rows[-1].run)
    notes = [
        note.prefixed(f"{row.run}: ")
        for row, run in zip(study.rows, study.solutions, strict=True)
        for note in findings_in(run.notes)
    ]
    budget = budget or error_budget(last)
    swept = next(iter(study.rows[0].swept), None)
    stock: dict[str, Callable[[], Exhibit | None]] = {
        "levels": lambda: constraints.study_table(study),
        "frontier": lambda: constraints.frontier(study) if swept else None,
        "errors": lambda: None if swept else figures.error_table(study),
        "convergence": lambda: None if swept else figures.convergence(study),
        "budget": lambda: budget_table(last, budget, f"Error budget of {study.rows[-1].run}"),
        "sections": lambda: figures.study_sections(study),
    }
    counts = sorted({profile.paths for profile in study._profiles})
    counted = " to ".join(f"{count:,}" for count in dict.fromkeys(counts[:1] + counts[-1:]))
    each_point = f" Each point of the section has {counted}." if counts else ""
    rates = "Fitted order of convergence, " + ("in L2" if counts else "against the finest grid")
    return Page(
        title=f"Study of {_name(last.problem)}",
        verdict=runs_unsolved(study),
        heading=f"{value_heading(last.problem)} against {swept}" if swept else rates,
        answer=_range_of_values(study, swept) if swept else fitted_rates(study),
        details=[
            f"{value_heading(last.problem)} of {study.rows[-1].run}{_start(budget)}: {budget.value}.",
            f"Each value in the table has {'at least ' * bool(swept)}{study._paths:,} fresh paths.{each_point}",
        ],
        exhibits=_merged(stock, _own(last.problem, "study_exhibits", study.solutions, notes)),
        notes=notes,
        command=f"plfeedback study --config {STUDY_MARKER}",
        config=(study.folder / STUDY_MARKER).read_text(encoding="utf-8"),
        versions=_versions(folder),
    )


def runs_unsolved(study: Study) -> str:
    missed = [row.run for row in study.rows if not row.met]
    return f"Not solved, since a limit is not met: {', '.join(missed)}." if missed else ""


def _range_of_values(study: Study, swept: str) -> str:
    texts = shown_column([row.value for row in study.rows])
    met = [f"{text} at {row.swept[swept]:,.7g}" for text, row in zip(texts, study.rows, strict=True) if row.met]
    ends = dict.fromkeys(met[:1] + met[-1:])
    return " to ".join(ends) or "No run meets its limits"


def fitted_rates(study: Study) -> str:
    rates = {row.scheme: row.fitted_rate for row in study.rows}
    return "; ".join(
        f"{scheme}: {'too few errors stand out from the noise' if rate is None else f'{rate:.2f}'}"
        for scheme, rate in rates.items()
    )


def _start(budget: ErrorBudget) -> str:
    return "" if budget.at is None else f" from the state {', '.join(f'{x:g}' for x in budget.at)}"


def _name(problem: Problem) -> str:
    return sources.short_name(type(problem))


def _versions(folder: RunFolder) -> dict[str, str]:
    return (folder.result().get("versions") if folder.is_finished else None) or installed_versions()


def _own(problem: Problem, method: str, argument: object, notes: list[Finding]) -> list[Exhibit]:
    """A problem's own exhibits. A mistake in them costs those exhibits, and not the report."""
    try:
        label = f"{type(problem).__name__}.{method}"
        with warnings.catch_warnings(action="ignore", category=RepeatsWarning):  # The reader chose no number of paths.
            return call_named(label, lambda: list(map(check_exhibit, getattr(problem, method)(argument))))
    except InputError as error:
        notes.append(Finding("exhibits_failed", f"The problem's own figures are missing. {error}"))
        warnings.warn(notes[-1], PLFeedbackWarning, stacklevel=2)
        return []


def _merged(stock: dict[str, Callable[[], Exhibit | None]], own: Iterable[Exhibit]) -> list[Exhibit]:
    """What leads, the errors, the problem's own exhibits, and the stock ones that they do not replace."""
    named = {exhibit.name: exhibit for exhibit in own}
    made = [make() for name, make in stock.items() if name not in named]
    every = [*named.values(), *(exhibit for exhibit in made if exhibit is not None)]
    return sorted(every, key=lambda exhibit: (not exhibit.leads, exhibit.name not in _FIRST))

"""A value, its constraints, a gap and an error budget in words, for the terminal and for reports alike."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from plfeedback.analysis.constraints import ConstraintResult
from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.family import Family
from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.analysis.gap import Gap
from plfeedback.analysis.solution import Solution
from plfeedback.base.findings import Finding, findings_in
from plfeedback.model.exhibit import Exhibit
from plfeedback.model.problem import Problem
from plfeedback.simulation.path_sources import source_of

if TYPE_CHECKING:  # It imports Lightning, which a command that trains nothing can do without.
    from plfeedback.solving.budget import ErrorBudget


def value_heading(problem: Problem) -> str:
    objective = "" if problem.objective.is_mean else str(problem.objective)
    unit = HowToAnalyse.of(problem).value_unit
    return f"Value ({', '.join(filter(None, ['gain' if problem.maximize else 'cost', unit, objective]))})"


def ranges_line(family: Family) -> str:
    return " and ".join(f"{name} from {low:.7g} to {high:.7g}" for name, (low, high) in family.ranges.items())


def unseen_paths(problem: Problem, paths: int) -> str:
    return f"{paths:,} {source_of(problem).wording.unseen}"


@dataclass(frozen=True)
class Standing:
    """What must go with a value under side constraints. Without any, it adds nothing.

    Attributes:
        verdict: To go before the value, unless every limit is met.
        notes: The solution's, and one for each limit that only this sample breaks.
    """

    results: Mapping[str, ConstraintResult]
    verdict: str
    notes: list[Finding]

    @classmethod
    def of(cls, solution: Solution, **sample: Any) -> Standing:
        """`sample` holds arguments of `evaluate`. The run's own failure stands, whatever another sample shows."""
        own = results = solution.constraints
        if own and any(each is not None for each in sample.values()):
            results = solution.evaluate_constraints(**sample)
        missed = [name for name, each in own.items() if not each.met]
        here = [name for name, each in results.items() if not each.met and name not in missed]
        where = "on these paths" if sample.get("at") is None else "from this start"
        verdict = f"Not solved: the policy does not meet {_listed(missed)}." if missed else ""
        verdict = verdict or (f"The policy does not meet {_listed(here)} {where}." if here else "")
        notes = findings_in(solution.notes)
        for name in here:
            message = f"The constraint {name!r} is not met {where}: {results[name].found}."
            notes.append(
                Finding(
                    "limit_not_met",
                    f"{message} Training holds it only from the problem's own start, on "
                    "the run's grid, and to within sampling error.",
                    constraint=name,
                )
            )
        return cls(results, verdict, notes)

    def around(self, *lines: str) -> list[str]:
        """The lines of a value, after the verdict and before each constraint."""
        constraints = [f"Constraint {name}: {each}" for name, each in self.results.items()]
        return [*filter(None, [self.verdict]), *lines, *constraints]

    def as_json(self) -> dict[str, Any]:
        return {"constraints": {name: each.as_json() for name, each in self.results.items()}}


def _listed(names: list[str]) -> str:
    return f"the constraint{'s' * (len(names) > 1)} {', '.join(map(repr, names))}"


def gap_line(problem: Problem, gap: Gap, value: Estimate) -> str:
    """The gap's size, what it is of, and whether it is proven."""
    amount, stderr = _short(gap.value), _short(gap.stderr)
    share = gap.value / abs(value.value) if value.value else math.inf
    details = [f"{100 * share:.2g}% of the value" * (share < 0.995), f"standard error {stderr}" * (gap.stderr > 0)]
    brackets = f" ({', '.join(filter(None, details))})" * any(details)
    subject = f"The gap {HowToAnalyse.of(problem).gap_scope(value.time_steps)}".strip()
    return f"{subject} is {amount}{brackets}. {gap.reason}".strip()


def sample_line(problem: Problem, estimate: Estimate, scheme: str, iterations: int) -> str:
    sample = f"Standard error {_short(estimate.stderr)}, from {unseen_paths(problem, estimate.paths)}"
    steps = f"{estimate.time_steps} step{'s' * (estimate.time_steps != 1)}"
    return (
        f"{sample if estimate.replicates > 1 else 'Nothing is random: one path'} of {steps} "
        f"({scheme}), after {iterations:,} iteration{'s' * (iterations != 1)}."
    )


def budget_table(solution: Solution, budget: ErrorBudget, title: str = "Error budget") -> Exhibit:
    half = budget.value.interval()[1] - budget.value.value
    rows = [("Monte Carlo error", f"± {_short(half)}", "Half of the value's 95% interval.")]
    for bias in budget._biases:
        size = _within(bias.estimate) if bias.estimate else "not measured" if bias.is_unmeasured else "none"
        rows.append((bias.name, size, bias.meaning))
    if gap := budget.gap:
        kind = f"{'Proven' if gap.proven else 'Estimated'}: the most by which any policy could do better on this grid."
        if gap.sees_everything:
            kind = "It is against a controller who sees everything, so it includes the worth of the hidden state."
        part = (
            "Hidden state, optimisation and approximation" if gap.sees_everything else "Optimisation and approximation"
        )
        rows.append((part, _plus_or_minus(gap.value, 2 * gap.stderr), kind))
    if budget.further_gain:
        rows.append(("Optimisation error", _within(budget.further_gain), "The gain from training further."))
    for number, gain in enumerate(budget.seed_gains, start=solution.settings.seed + 1):
        rows.append((f"Optimisation error, seed {number}", _within(gain), "The gain from training with this seed."))
    if not budget.is_learned and not gap:
        rows.append(("Optimisation error", "none", "The policy was not trained."))
    elif not (gap or budget.further_gain or budget.seed_gains):
        rows.append(("Optimisation error", "not measured", budget._no_gap or "plfeedback gap measures it."))
    rows.append(("Paths outside the training region", f"{budget.outside:.1%}", "There the policy has to extrapolate."))
    if budget.outside_from_section is not None:
        rows.append(("The same, from the section", f"{budget.outside_from_section:.1%}", "Where errors are measured."))
    parts, sizes, meanings = zip(*rows, strict=True)
    bound = "only the proven one is a bound" if gap and gap.proven else "none is a bound"
    return Exhibit(
        name="budget",
        title=title,
        caption=f"These are estimates, with 95% intervals, and {bound}. {budget.advice}",
        table={"part": parts, "estimate": sizes, "meaning": meanings},
    )


def _short(number: float) -> str:
    return f"{number:,.0f}" if 100 <= abs(number) < 1e12 else f"{number:.2g}"


def _within(estimate: Estimate) -> str:
    return _plus_or_minus(estimate.value, estimate.interval()[1] - estimate.value)


def _plus_or_minus(value: float, half: float) -> str:
    return _short(value) + (f" ± {_short(half)}" if half else "")

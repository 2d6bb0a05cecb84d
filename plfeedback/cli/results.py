"""The commands that open a run: evaluate, gap, compare, sensitivities, report and export."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from plfeedback.base.errors import InputError
from plfeedback.cli.arguments import Parser, boolean, whole_number
from plfeedback.cli.output import chatter_to_stderr, numbers_of, print_estimate, print_table, sample_of


def evaluate(args: list[str]) -> None:
    """Value a run's policy on fresh paths."""
    parser = Parser("evaluate", evaluate.__doc__)
    parser.add_run()
    parser.add_sample()
    options = parser.parse_args(args)

    from plfeedback.reports.wording import Standing

    with chatter_to_stderr():
        solution, sample = _solution(options), _sample(options)
        estimate, standing = solution.evaluate(**sample), Standing.of(solution, **sample)
    print_estimate(solution, estimate, standing, as_json=options.json)


def _sample(options: argparse.Namespace) -> dict[str, Any]:
    """The flags of `Parser.add_sample` that choose the paths."""
    return {name: value for name, value in vars(options).items() if name in ("at", "paths", "time_steps", "seed")}


def gap(args: list[str]) -> None:
    """Measure how far a run's policy is from the best one."""
    parser = Parser("gap", gap.__doc__)
    parser.add_run()
    parser.add_sample(other_grids=False, paths="how many to solve with foresight, from 16 up (default: a few hundred)")
    options = parser.parse_args(args)

    from plfeedback.analysis.solution import assessment_of
    from plfeedback.reports.wording import Standing

    with chatter_to_stderr():
        solution = _solution(options)
        print("Measuring the gap")
        found = solution.gap(at=options.at, paths=options.paths, seed=options.seed)
        estimate = (options.at is None and assessment_of(solution).current_estimate) or solution.evaluate(options.at)
        standing = Standing.of(solution, at=options.at)
    print_estimate(solution, estimate, standing, as_json=options.json, gap=(found, ""))


if TYPE_CHECKING:
    from plfeedback import Comparison, Solution


def compare(args: list[str]) -> None:
    """Compare a run's policy with another on the same paths."""
    parser = Parser("compare", compare.__doc__)
    parser.add_run()
    parser.add_argument(
        "--against",
        default="exact_control",
        help="a method of the problem, file.py:function, or another run's folder (default: exact_control)",
    )
    parser.add_sample()
    options = parser.parse_args(args)

    from plfeedback.analysis.family import member_for
    from plfeedback.reports.wording import unseen_paths, value_heading

    with chatter_to_stderr():
        solution = _solution(options)
        rule = options.against if hasattr(solution.problem, options.against) else _rule(options.against)
        result = solution.compare(member_for(rule, solution.problem), **_sample(options))
    levels = {"learned": result.learned_constraints, "other": result.other_constraints}
    if options.json:
        estimates = {name: numbers_of(each) for name, each in result._asdict().items()}
        for side, results in levels.items() if result.learned_constraints else ():
            estimates[side]["constraints"] = {name: each.as_json() for name, each in results.items()}
        fairness = {"fair": result.is_fair} if result.learned_constraints else {}
        print(json.dumps(estimates | fairness | sample_of(result.learned)))
        return
    print(f"{value_heading(solution.problem)}, on the same {unseen_paths(solution.problem, result.learned.paths)}:")
    rows = {"learned": result.learned, options.against: result.other, "advantage of learned": result.advantage}
    for label, estimate in rows.items():
        print(f"  {label:<{max(map(len, rows))}}  {estimate}")
    for name in result.learned_constraints:
        print(f"Constraint {name}:")
        for label, results in zip(("learned", options.against), levels.values(), strict=True):
            print(f"  {label:<{max(map(len, rows))}}  {results[name]}")
    print(_which_is_better(result, options.against))


def _rule(name: str) -> Any:
    """The policy that --against names, if that is no method of the problem."""
    from plfeedback.base import scripts
    from plfeedback.runs import loading

    file, _, function = name.rpartition(":")
    if file.endswith(".py"):
        module = scripts.import_file(Path(file), function, Path(file).resolve().parent)
        if not hasattr(module, function):
            raise InputError(f"{file} has no {function}. Define {function}(t, x) there, or name another function.")
        return getattr(module, function)
    return loading.load(name) if Path(name).is_dir() else name


def _which_is_better(result: Comparison, other: str) -> str:
    sides = (("the learned policy", result.learned_constraints), (other, result.other_constraints))
    if missing := [label for label, results in sides if not all(each.met for each in results.values())]:
        return f"The values do not say which is better, since a limit is missed by {' and by '.join(missing)}."
    low, high = result.advantage.interval()
    if low <= 0 <= high:
        return "These paths do not tell the two apart."
    return "The learned policy is better." if low > 0 else f"{other} is better."


def sensitivities(args: list[str]) -> None:
    """Differentiate a run's value by the initial state and the problem's parameters."""
    parser = Parser("sensitivities", sensitivities.__doc__)
    parser.add_run()
    parser.add_argument("--parameters", nargs="*", metavar="NAME", help="which ones (default: all real numbers)")
    parser.add_argument("--no_state", action="store_true", help="leave out the initial state")
    parser.add_argument("--step", type=_step, action="append", metavar="NAME=SIZE", help="how far to move a parameter")
    parser.add_sample(other_grids=False)
    options = parser.parse_args(args)

    from plfeedback.reports.wording import Standing, unseen_paths, value_heading

    with chatter_to_stderr():
        solution = _solution(options)
        result = solution.sensitivities(
            options.parameters,
            state=not options.no_state,
            steps=dict(options.step or ()),
            at=options.at,
            paths=options.paths,
            seed=options.seed,
        )
        standing = Standing.of(solution, **_sample(options))
    if options.json:
        parameters = {name: numbers_of(estimate) for name, estimate in result.parameters.items()}
        derivatives = {"state": [*map(numbers_of, result.state)], "parameters": parameters}
        print(json.dumps(numbers_of(result.value) | derivatives | sample_of(result.value) | standing.as_json()))
        return
    names = solution.problem.state_names or [f"x[{n}]" for n in range(len(result.state))]
    rows = {f"initial {name}": each for name, each in zip(names, result.state, strict=False)} | result.parameters
    print(*standing.around(f"{value_heading(solution.problem)}: {result.value}"), sep="\n")
    held = "the policy held fixed" + " and the constraints at their prices" * bool(standing.results)
    print(f"Its derivatives with {held}, from {unseen_paths(solution.problem, result.value.paths)}:")
    for label, estimate in rows.items():
        print(f"  {label:<{max(map(len, rows))}}  {estimate}, standard error {estimate.stderr:.2g}")


def _step(text: str) -> tuple[str, float]:
    name, _, size = text.partition("=")
    try:
        return name, float(size)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a name and a size, such as fee=1e-4") from None


def report(args: list[str]) -> None:
    """Estimate where a run's error comes from, and write its report, or a study's."""
    parser = Parser("report", report.__doc__)
    parser.add_run()
    parser.add_start()
    parser.add_argument("--further_iterations", type=whole_number, default=0, help="train a copy for this many more")
    parser.add_argument("--other_seeds", type=whole_number, default=0, help="train this many more policies")
    parser.add_argument("--gap", type=boolean, default=True, help="measure the gap: true or false")
    options = vars(parser.parse_args(args))

    from plfeedback.analysis.family import Family
    from plfeedback.reports import writing
    from plfeedback.reports.wording import Standing, budget_table, value_heading
    from plfeedback.solving.budget import error_budget
    from plfeedback.solving.study import Study

    with chatter_to_stderr():
        source = writing.opened(options.pop("run"), options.pop("problem"), options.pop("policy"))
        source = _member(source, member) if (member := options.pop("member")) else source
    if isinstance(source, Family):
        if given := [name for name in ("at", "paths", "further_iterations", "other_seeds") if options[name]]:
            raise InputError(f"--{given[0]} is for the report of one member. Add --member NAME=VALUE, or leave it out.")
        print(f"Report: {writing.report(source)}")
        return
    with chatter_to_stderr():
        solution = source.solutions[-1] if isinstance(source, Study) else source
        budget = error_budget(solution, **options)
        page = writing.report(source, budget=budget)
        standing = Standing.of(solution, at=budget.at)
    print(*standing.around(f"{value_heading(solution.problem)}: {budget.value}"), sep="\n")
    print_table(budget_table(solution, budget))
    print(f"Report: {page}")


def export(args: list[str]) -> None:
    """Write a run's policy as ONNX, or for torch.export."""
    parser = Parser("export", export.__doc__)
    parser.add_run()
    parser.add_argument("file", help="a name that ends in .onnx or .pt2")
    parser.add_argument("--network", action="store_true", help="write the trained policy, even if another is reported")
    options = parser.parse_args(args)

    from plfeedback.analysis.solution import export_policy, simulator_of
    from plfeedback.model.policy import memory_width
    from plfeedback.model.problem import hides_state
    from plfeedback.policies.scaled import observed_width

    solution = _solution(options)
    policy = export_policy(solution, Path(options.file), network=options.network)
    states, controls = observed_width(policy, solution.problem), solution.problem.controls.dim
    print(f"Wrote {options.file}: float32 t (batch,) and x (batch, {states}) give u (batch, {controls}).")
    if policy is not simulator_of(solution).policy:
        print("It is the problem's own policy, which beats the trained one. --network writes the trained one.")
    if hides_state(solution.problem):
        print("Its x is what observed_state gives, and not the state.")
    elif len(names := solution.problem.state_names or ()) == states:
        print(f"The columns of x are: {', '.join(names)}.")
    if width := memory_width(policy):
        print(f"It also takes memory (batch, {width}), zeros at first, and gives next_memory for the next date.")


def _solution(options: argparse.Namespace) -> Solution:
    """The run that the flags of `Parser.add_run` name."""
    from plfeedback.runs.loading import load

    return _member(load(options.run, problem=options.problem, policy=options.policy), options.member)


def _member(source: Any, given: list[str] | None) -> Any:
    """The member of a family that --member names. Any other run is left as it is."""
    from plfeedback.analysis.family import Family
    from plfeedback.model.ranges import parse_member
    from plfeedback.reports.wording import ranges_line

    if not isinstance(source, Family):
        if given:
            raise InputError("--member chooses from a family, but this run is of one problem. Leave it out.")
        return source
    if not given:
        example = ",".join(f"{name}={low:.7g}" for name, (low, _) in source.ranges.items())
        raise InputError(f"This run is a family, over {ranges_line(source)}. Choose one, as with --member {example}.")
    return source.at(**parse_member(",".join(given)))

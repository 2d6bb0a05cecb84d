"""The commands that take a run's settings: check, fit and study, and Lightning's validate, test and predict."""

from __future__ import annotations

import io
import json
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from plfeedback.base.errors import InputError
from plfeedback.base.files import write_atomically
from plfeedback.base.imports import imported_quickly
from plfeedback.cli.arguments import answer_plain_help
from plfeedback.cli.output import chatter_to_stderr, print_estimate, print_result, print_table

if TYPE_CHECKING:
    from plfeedback import Solution
    from plfeedback.cli.parsing import Request


def check(args: list[str]) -> None:
    """Find a problem's mistakes before training."""
    request = _request("check", check.__doc__, args)

    from plfeedback.analysis.examination import examine
    from plfeedback.model.problem import hides_state

    with chatter_to_stderr():
        findings = examine(request.problem, **request.settings)
    if findings.mistakes:
        raise InputError("\n".join(findings.mistakes))
    assert findings.settings is not None
    scheme, steps = findings.settings.scheme, findings.settings.time_steps
    lines = [f"Found no mistake in {type(request.problem).__name__}, on {steps} steps ({scheme})."]
    numbers: dict[str, Any] = {"scheme": scheme, "time_steps": steps}
    lines += ["The policy sees only observed_state."] * hides_state(request.problem)
    lines += [f"It was checked as a family over {', '.join(vary)}."] if (vary := findings.settings.vary) else []
    for name, each in findings.untrained.items():
        margin = f", with a least margin of {each['worst_margin']:.3g}" if "worst_margin" in each else ""
        side = "a lower" if getattr(request.problem.side_constraints()[name], "at_most", None) is None else "an upper"
        level = f"about {each['level']:.3g} against {side} limit of {each['limit']:.7g}{margin}"
        lines.append(f"Constraint {name}: under an untrained policy, {level}.")
        numbers["untrained_constraints"] = findings.untrained
    print_result(numbers, lines, findings.notes, as_json=request.flags.json)


def fit(args: list[str]) -> None:
    """Train a policy, value it on fresh paths, measure its gap, and write its report."""
    request = _request("fit", fit.__doc__, args)

    from plfeedback import solve
    from plfeedback.analysis.solution import gap_or_reason
    from plfeedback.lightning.trainer import is_first_process
    from plfeedback.reports.wording import Standing

    flags = request.flags
    with chatter_to_stderr():
        solution = solve(request.problem, **request.arguments, gap=flags.gap)
        if not is_first_process():
            return
        gap = gap_or_reason(solution) if flags.gap else None
        standing = Standing.of(solution)
    assert solution.estimate is not None
    print_estimate(solution, solution.estimate, standing, as_json=flags.json, gap=gap, run=str(solution.run_dir))
    if not flags.json:
        # The environment may not be activated.
        beside_python = Path(sys.executable).with_name("tensorboard")
        tensorboard = str(beside_python) if beside_python.exists() else "tensorboard"
        print(f"Run: {solution.run_dir}")
        print(f"Training curves: {shlex.join([tensorboard, '--logdir', str(solution.run_dir)])}")
    sys.stdout.flush()
    if flags.report:
        from plfeedback.reports.writing import report_on_run

        with chatter_to_stderr():
            page, budget = report_on_run(solution, gap=flags.gap)
        print(
            f"Report: {page}",
            *[budget.advice] if budget else [],
            sep="\n",
            file=sys.stderr if flags.json else sys.stdout,
        )


def study(args: list[str]) -> None:
    """Train a policy for each scheme and grid to see the error fall, or for each value of an argument."""
    request = _request("study", study.__doc__, args)

    import plfeedback
    from plfeedback.reports.constraints import study_table
    from plfeedback.reports.figures import error_table
    from plfeedback.reports.writing import fitted_rates, runs_unsolved

    flags = request.flags
    with chatter_to_stderr():
        result = plfeedback.study(request.problem, **request.arguments)
    if flags.json:
        print(json.dumps({"rows": [row.as_json() for row in result.rows], "run": str(result.folder)}))
    else:
        if levels := study_table(result):
            print_table(levels)
        if not result.rows[0].swept:
            print_table(error_table(result))
            print(f"Fitted order of convergence. {fitted_rates(result)}")
        print(*filter(None, [runs_unsolved(result), f"Table: {result.folder / 'study.csv'}"]), sep="\n")
    sys.stdout.flush()
    if flags.report:
        with chatter_to_stderr():
            page = plfeedback.report(result, budget=plfeedback.error_budget(result.solutions[-1], gap=flags.gap))
        if not flags.json:
            print(f"Report: {page}")


def validate(args: list[str]) -> None:
    """Value a policy on the held-out paths that training chose it by."""
    _print_metrics("validate", _request("validate", validate.__doc__, args))


def test(args: list[str]) -> None:
    """Value a policy on fresh paths, with Lightning's test loop."""
    _print_metrics("test", _request("test", test.__doc__, args))


def predict(args: list[str]) -> None:
    """Simulate paths under a policy, and write them to a file."""
    request = _request("predict", predict.__doc__, args)

    import numpy as np

    if (output := request.flags.output) and Path(output).suffix != ".npz":
        raise InputError(f"--output is {output}, but the paths are written for NumPy. End it in .npz.")
    batch, solution = _run_loop("predict", request)
    if batch is None:
        return
    arrays = {name: value.numpy(force=True) for name, value in batch._asdict().items()}
    if output:
        np.savez(buffer := io.BytesIO(), **arrays)
        write_atomically(Path(output), buffer.getvalue())
    paths, steps = len(arrays["costs"]), len(arrays["controls"])
    place = f"They are in {output}." if output else "To keep them, add --output paths.npz."
    line = f"Simulated {paths:,} paths of {steps:,} steps. {place}"
    print_result(
        {"paths": paths, "time_steps": steps, "output": output}, [line], solution.notes, as_json=request.flags.json
    )


def _request(command: str, description: str | None, args: list[str]) -> Request:
    answer_plain_help(command, description, args)

    imported_quickly("lightning.pytorch")
    from plfeedback.cli.parsing import parse

    return parse(command, description, args)


def _print_metrics(command: str, request: Request) -> None:
    from plfeedback.reports.wording import Standing

    metrics, solution = _run_loop(command, request, verbose=False)
    if metrics is not None:
        with chatter_to_stderr():
            standing = Standing.of(solution)
        lines = standing.around(*(f"{name}: {value:.7g}" for name, value in metrics.items()))
        numbers = metrics | (standing.as_json() if standing.results else {})
        print_result(numbers, lines, standing.notes, as_json=request.flags.json)


def _run_loop(method: str, request: Request, **options: Any) -> tuple[Any, Solution]:
    """The first result of this method of the trainer, or `None` in a process that does not print; and its policy."""
    from plfeedback import PolicyModule, TrajectoryDataModule
    from plfeedback.lightning.trainer import make_trainer, quiet_lightning

    with chatter_to_stderr(), quiet_lightning():
        trainer = make_trainer({"enable_progress_bar": False} | request.arguments["trainer"])
        module = PolicyModule(request.problem, **request.settings)
        trainer.precision_plugin.convert_module(module)
        loop = getattr(trainer, method)
        results = loop(module, datamodule=TrajectoryDataModule(), ckpt_path=request.checkpoint, **options)
    if not results:
        raise InputError(f"The trainer's limits leave {method} no batches. Remove the --trainer.limit flag.")
    return results[0] if trainer.is_global_zero else None, module.solution()

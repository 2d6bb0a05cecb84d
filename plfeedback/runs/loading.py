"""Opens a run."""

import warnings
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from plfeedback.analysis.constraints import restored_results
from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.family import solution_class
from plfeedback.analysis.solution import Solution, assessment_of
from plfeedback.base.errors import InputError, PLFeedbackWarning, add_note, unknown_name
from plfeedback.base.findings import Finding, restored_notes
from plfeedback.base.scripts import stop_if_importing
from plfeedback.base.threads import isolated
from plfeedback.checks.probe import validated
from plfeedback.learning.spec import assemble
from plfeedback.model import sources
from plfeedback.model.plain import restored
from plfeedback.model.problem import Problem
from plfeedback.runs.folder import RunFolder
from plfeedback.runs.identity import has_same_limits, limits_in, rebuilt, repeat_changes
from plfeedback.runs.spec import RunSpec
from plfeedback.simulation.simulator import Simulator


@isolated()
def load(run_dir: str | Path, *, problem: Problem | str | None = None, policy: type | str | None = None) -> Solution:
    """The best policy of a run.

    Args:
        run_dir: The run's folder.
        problem: The run's problem, or its name as `file.py:Class`. It is needed only where the run's own code has
            not been used on this machine, or where the problem was built from more than plain data.
        policy: The same, for a policy class of the user's own.

    Example:
        >>> from plfeedback import load, solve
        >>> from plfeedback_finance.merton import Merton
        >>> solved = solve(Merton(), time_steps=2, iterations=100, run_dir="merton")
        >>> load("merton").estimate == solved.estimate
        True
    """
    stop_if_importing()
    folder = RunFolder(run_dir)
    config = folder.config()
    if not isinstance(problem, Problem):
        problem = rebuilt(config["problem"], folder.path, problem)
    settings = RunSpec.from_config(problem, config, folder.path).settings
    settings = replace(settings, policy=sources.stored_policy(settings.policy, folder.path, policy))
    if settings.preset is not None and settings.preset not in problem.presets():
        raise unknown_name(f"preset in {folder.path}", settings.preset, problem.presets())
    trained, scheme, network = assemble(validated(problem), settings)
    _, checkpoint = folder.latest_checkpoint()
    saved = checkpoint["plfeedback"]
    weights = saved["best_policy"]
    repeat_changes(trained, saved["changes"])
    try:
        network.to(next(w.dtype for w in weights.values() if w.is_floating_point())).load_state_dict(weights)
    except RuntimeError:
        raise InputError(
            f"The network in {folder.checkpoint} does not fit {type(problem).__name__}. Open the run with the problem "
            "and the config that it was trained with."
        ) from None
    simulator = Simulator(
        trained, scheme, network, settings.time_steps, "eager" if settings.engine == "eager" else "auto"
    )
    iterations, criterion = checkpoint["global_step"], restored(saved["criterion"])
    cls = solution_class(settings)
    solution = cls(simulator, settings, iterations=iterations, notes=restored_notes(saved), criterion=criterion)
    solution.run_dir = folder.path
    if not folder.is_finished:
        message = f"{folder.path} did not finish. This is its best policy up to iteration {solution.iterations:,}."
        warnings.warn(message, PLFeedbackWarning, stacklevel=2)
        return solution
    result = folder.result()
    solution.estimate = Estimate(**{field.name: result[field.name] for field in fields(Estimate)})
    solution.notes = list(dict.fromkeys([*solution.notes, *restored_notes(result)]))
    before = np.array(result["fingerprint"])
    if np.median(np.abs(solution.fingerprint() - before)) > 1e-3 * np.abs(before).max() + 1e-30:
        assessment_of(solution).estimated_at = None
        add_note(
            solution.notes,
            Finding(
                "problem_differs",
                f"{type(problem).__name__} no longer gives the costs that it gave when {folder.path} was trained, so "
                "the policy and its stored estimate are those of another problem. If it was changed after it was "
                "built, pass it to load(run_dir, problem=...).",
            ),
        )
        return solution
    if not has_same_limits(result, limits_in(solution.problem, settings.time_steps)):
        assessment_of(solution).estimated_at = None
        solution.notes = [note for note in solution.notes if "constraint" not in note.data]
        message = (
            f"{type(problem).__name__} has other side constraints than when {folder.path} was trained. Their levels "
            "are measured again, but the policy and the prices are those of another problem."
        )
        add_note(solution.notes, Finding("problem_differs", message))
        return solution
    assessment_of(solution).keep_constraints(restored_results(result.get("constraints", {})))
    if result["grid_is_checked"]:
        assessment_of(solution).grid_checked_at = simulator.revision
    return solution

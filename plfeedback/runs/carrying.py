"""Makes a run of one problem from the policy of another, with no training and so without Lightning."""

import io
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

import torch

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.solution import Solution, assessment_of
from plfeedback.base.claims import claimed, explaining_writes
from plfeedback.base.errors import InputError
from plfeedback.base.files import write_atomically
from plfeedback.base.findings import findings_in, stored_notes
from plfeedback.base.threads import isolated
from plfeedback.checks.probe import validated
from plfeedback.learning.spec import assemble, settings_from
from plfeedback.model import sources
from plfeedback.model.plain import storable
from plfeedback.model.policy import Policy
from plfeedback.model.problem import Problem
from plfeedback.policies.scaled import fits
from plfeedback.runs.folder import RUN_MARKER, RunFolder
from plfeedback.runs.identity import described, identity_of
from plfeedback.runs.spec import RunSpec
from plfeedback.simulation.simulator import Simulator


@isolated()
def carry_over(
    run: str | Path,
    problem: Problem,
    *,
    adapt: Callable[[Policy], None] | None = None,
    assess: Callable[[Solution], Estimate] = Solution.evaluate,
    seed: int = 0,
    run_dir: str | Path | None = None,
) -> Solution:
    """A new run of `problem`, with the policy of an earlier `run` and no training. `solve` can resume it.

    It keeps that run's settings and count of iterations, on the problem's own grid.

    Args:
        run: The folder of a run of the same class of problem.
        adapt: Changes the weights to suit the new problem.
        assess: Gives the policy's value, on fresh paths. If it raises an error, no run is written.

    Raises:
        InputError: If the weights do not fit, or if the problem has side constraints, which only training meets.

    Example:
        >>> from plfeedback import carry_over, load, solve
        >>> from plfeedback_finance.merton import Merton
        >>> _ = solve(Merton(), iterations=50, run_dir="monday")
        >>> carry_over("monday", Merton(volatility=0.21), run_dir="tuesday").estimate == load("tuesday").estimate
        True
    """
    earlier, sound = RunFolder(run), validated(problem)
    settings = RunSpec.from_config(problem, earlier.config(), earlier.path).settings
    _, checkpoint = earlier.latest_checkpoint()
    saved, iterations = checkpoint["plfeedback"], checkpoint["global_step"]
    if saved["problem"] != type(problem).__name__ or settings.vary or problem.side_constraints():
        raise InputError(
            f"Only one {saved['problem']} with no side constraints can take the policy of {run} as it is. Pass the "
            "run to solve as start_from."
        )
    today = settings_from(sound, {"seed": seed})
    name = sources.stored_policy(settings.policy, earlier.path, None)
    settings = replace(settings, policy=name, seed=today.seed, time_steps=today.time_steps, iterations=iterations)
    trained, scheme, policy = assemble(sound, settings)
    if not (policy.learns and fits(policy, saved["best_policy"])):
        raise InputError(f"The policy of {run} does not fit, since its inputs or outputs are others.")
    policy.load_state_dict(saved["best_policy"])

    name = sources.short_name(type(problem))
    with claimed(run_dir, name, marker=RUN_MARKER) as path, explaining_writes(path):
        if adapt is not None:
            adapt(policy)
        engine = "eager" if settings.engine == "eager" else "auto"
        simulator, notes = Simulator(trained, scheme, policy, settings.time_steps, engine), problem.input_notes()
        solution = Solution(simulator, settings, iterations=iterations, notes=notes)
        with assessment_of(solution).fingerprinting():
            solution.estimate, folder, weights = assess(solution), RunFolder(path), policy.state_dict()
        if assessment_of(solution).grid_checked_at is None:
            assessment_of(solution).check_grid()
        saved |= storable({"settings": asdict(settings), **stored_notes(findings_in(notes))}, "the run")
        saved |= {"best_policy": weights, "identity": identity_of(trained, scheme, settings.time_steps)}
        saved |= {"baseline": None, "changes": {}, **stored_notes([], "closing_")}
        arguments = asdict(settings) | {"problem": described(problem, sources.identify(type(problem)).reference)}
        # The callbacks' records are of costs on another problem.
        checkpoint |= {"callbacks": {"History": {"rows": [], "costs": []}}}
        checkpoint |= {"hyper_parameters": storable(arguments, "hparams")}
        checkpoint["state_dict"] |= {f"policy.{key}": each for key, each in weights.items()}
        torch.save(checkpoint, content := io.BytesIO())
        folder.describe(problem, RunSpec(problem=problem, settings=settings).config(path))
        write_atomically(folder.checkpoint, content.getvalue())
        solution.run_dir = path
        folder.finish(solution)
    return solution

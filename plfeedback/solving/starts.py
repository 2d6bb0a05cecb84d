"""Where training starts: from a policy that was trained before, or from several distant starts to choose between."""

import json
import logging
import shutil
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from plfeedback.analysis.constraints import held_out_shortfalls
from plfeedback.analysis.estimate import Case, held_out_objectives
from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.optimality.reference import Start, move_to, scan_for_starts
from plfeedback.analysis.solution import Solution, assessment_of, simulator_of
from plfeedback.base.errors import PLFeedbackWarning, TrainingError, add_note, first_line
from plfeedback.base.files import write_atomically
from plfeedback.base.findings import Finding, restored_notes, stored_notes
from plfeedback.checks.probe import validated
from plfeedback.learning.spec import assemble
from plfeedback.lightning.module import PolicyModule
from plfeedback.model.policy import Policy
from plfeedback.model.scheme import Feedback
from plfeedback.policies.candidates import can_have_candidates
from plfeedback.policies.per_step import PerStepNetwork
from plfeedback.policies.scaled import ScaledPolicy, fits
from plfeedback.runs.folder import RUN_MARKER, RunFolder
from plfeedback.runs.spec import RunSpec
from plfeedback.runs.upgrade import with_note_codes
from plfeedback.simulation.paths import Stream, derive_seed
from plfeedback.simulation.simulator import paths_within

_HELD_OUT_NUMBERS = 1 << 22
"""The normals to draw for the paths that the starts are compared on."""
_MORE_FOR_LEVELS = 4
"""A level is judged against its limit, and so gains nothing from shared paths."""
_DIFFERENT = 0.01
"""Starts whose costs differ by more than this share have ended in different optima."""
_CHOSEN = "chosen.json"

log = logging.getLogger(__name__)


def best_of_starts(
    first: Solution, count: int, folder: RunFolder, trainer: Trainer, train: Callable[[Solution, Path], Solution]
) -> tuple[Solution, list[Finding]]:
    """The best, and notes on the choice. The others are runs of their own, in the folder `starts`, so each resumes.

    Args:
        first: The run's own training, from the usual start.
        train: Trains from a policy, into a folder.
    """
    place, seed = folder.path / "starts", first.settings.seed
    with suppress(OSError, ValueError, LookupError):  # A run that resumes after the choice holds the best already.
        return first, restored_notes(with_note_codes(json.loads((place / _CHOSEN).read_bytes())))
    solutions, notes = {1: first}, []
    for number, start in enumerate(scan_for_starts(simulator_of(first), count - 1, seed), start=2):
        log.info("Start %d of %d", number, count)
        try:
            with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):
                solutions[number] = train(_untrained(first, start, number), place / str(number))
        except TrainingError as error:
            cause = first_line(error)
            notes.append(Finding("start_failed", f"Start {number} of {count} failed, and is left out. {cause}"))
    cases = [Case(simulator_of(each).derived(), first.problem.initial) for each in solutions.values()]
    for case in cases:
        case.simulator.notes = []  # Doubts about these paths are not about the result.
    with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):
        paths = paths_within(_HELD_OUT_NUMBERS, cases[0].simulator, 1 << 11, 1 << 16)
        held_out = held_out_objectives(cases, paths=paths, seed=(seed := derive_seed(seed, Stream.STARTS)))
        shortfalls = held_out_shortfalls(cases, paths=_MORE_FOR_LEVELS * paths, seed=seed)
    costs, missed = dict(zip(solutions, held_out, strict=True)), dict(zip(solutions, shortfalls, strict=True))
    best = trainer.strategy.broadcast(min(costs, key=lambda number: (missed[number], costs[number])))
    if max(costs.values()) - costs[best] > _DIFFERENT * abs(costs[best]) or (any(missed.values()) and not missed[best]):
        values = ", ".join(
            f"{sign(first.problem) * costs[n]:.4g}" + " (misses a limit)" * bool(missed[n]) for n in costs
        )
        notes.append(
            Finding(
                "starts_differ",
                f"The {len(costs)} starts ended at different held-out values: {values}. The best is kept. Unless the "
                "others only needed more iterations, there are local optima, and more starts may find a better one.",
            )
        )
    if trainer.is_global_zero:
        if best != 1:
            _take_over(folder, RunFolder(place / str(best)))
        write_atomically(
            place / _CHOSEN, json.dumps({"start": best, "held_out_costs": costs} | stored_notes(notes)) + "\n"
        )
    trainer.strategy.barrier()
    for note in solutions[best].notes if best != 1 else ():
        add_note(solutions[best].notes, note)
    return solutions[best], notes


def _untrained(first: Solution, start: Start, number: int) -> Solution:
    """Newly drawn weights, in the units that the first training found, and moved to give the start's outputs."""
    trained, seed = simulator_of(first), first.settings.seed
    *_, policy = assemble(first.problem, replace(first.settings, seed=derive_seed(seed, Stream.STARTS, number)))
    simulator = trained.derived(policy=policy.to(trained.device, trained.dtype))
    if isinstance(policy, ScaledPolicy):
        for name in ("input_shift", "input_gain", "output_unit"):
            getattr(policy, name).copy_(getattr(trained.policy, name))
        move_to(simulator, start, seed)
    return Solution(simulator, first.settings, iterations=0, notes=[])


def _take_over(folder: RunFolder, winner: RunFolder) -> None:
    """Put the winner's checkpoint and curves in the run's folder. The first start's own move to `starts/1`."""
    first = RunFolder(folder.path / "starts" / "1")
    first.checkpoint.parent.mkdir(parents=True, exist_ok=True)
    if not first.checkpoint.exists():
        write_atomically(first.checkpoint, folder.checkpoint.read_bytes())
        shutil.copy(folder.path / RUN_MARKER, first.path)
    for events in folder.path.glob("events.out.tfevents.*"):
        events.replace(first.path / events.name)
    folder.previous_checkpoint.unlink(missing_ok=True)
    write_atomically(folder.checkpoint, winner.checkpoint.read_bytes())
    for events in winner.path.glob("events.out.tfevents.*"):
        shutil.copy(events, folder.path)


def with_network_of(solution: Solution, spec: RunSpec) -> RunSpec:
    """`spec` with the solution's sizes of network, if only its recipe's keep the solution's weights from fitting."""

    def takes_the_weights(each: RunSpec) -> bool:
        *_, policy = assemble(validated(each.problem), each.settings)
        return weights_for(policy, simulator_of(solution).policy) is not None

    if spec.settings.policy != solution.settings.policy or takes_the_weights(spec):
        return spec
    options = solution.settings.policy_options
    names = ["width", "depth", "knots"] + ["candidates"] * can_have_candidates(spec.problem, spec.settings.memory)
    sizes = {name: options[name] for name in names if name in options}
    resized = spec.with_settings(policy_options=sizes | (spec.given.get("policy_options") or {}))
    return resized if takes_the_weights(resized) else spec


def start_from(module: PolicyModule, solution: Solution) -> None:
    """Give the module the solution's weights, which may be from another grid, or else a note on why not.

    With them go the multipliers of the limits that it meets.
    """
    if (weights := weights_for(module.policy, simulator_of(solution).policy)) is not None:
        module.policy.load_state_dict(weights)
        if multipliers := (state := assessment_of(solution).criterion).get("multipliers"):
            met = {
                name: multipliers[name]
                for name, each in solution.constraints.items()
                if each.met and name in multipliers
            }
            module.training_state.criterion.load_state_dict(state | {"multipliers": met})
    elif module.policy.learns:
        before, now = (f"{each.policy} {each.policy_options}" for each in (solution.settings, module.settings))
        why = "its inputs or outputs are others" if before == now else f"it is {before}, and this one is {now}"
        message = f"The policy of {solution.run_dir or 'start_from'} does not fit, since {why}."
        add_note(module.notes, Finding("started_afresh", f"{message} So training starts afresh."))


def weights_for(policy: Policy, trained: Feedback) -> dict[str, Tensor] | None:
    """The weights of `trained` in the shapes of `policy`, or `None` if they do not carry over."""
    if not isinstance(trained, Policy) or type(policy) is not type(trained) or not policy.learns:
        return None
    weights = {name: value.detach().clone() for name, value in trained.state_dict().items()}
    if isinstance(policy, PerStepNetwork):
        dates = policy.grid.times(torch.empty(0, dtype=torch.float64))
        for name, _ in trained.named_parameters():
            weights[name] = torch.stack([trained.grid.lookup(weights[name], t) for t in dates])
    return weights if fits(policy, weights) else None

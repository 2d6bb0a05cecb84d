"""Trains a run's problem again, outside any run folder, to see what the optimiser left on the table."""

import warnings
from dataclasses import asdict
from typing import Any

from plfeedback.analysis.solution import Solution, simulator_of
from plfeedback.assembly.optimizers import check_trusted
from plfeedback.errors import PLFeedbackWarning
from plfeedback.findings import findings_in
from plfeedback.simulation.simulator import Simulator
from plfeedback.training.data import TrajectoryDataModule
from plfeedback.training.module import PolicyModule
from plfeedback.training.trainer import make_trainer, quiet_lightning
from plfeedback.training.warm_start import start_from


def retrained(solution: Solution, *, seed: int, further: int = 0) -> Simulator:
    """The same settings under another seed: from scratch, or for `further` iterations from the run's policy."""
    check_trusted(asdict(solution.settings))
    iterations = further or solution.settings.iterations
    settings: dict[str, Any] = asdict(solution.settings) | {"seed": seed, "iterations": iterations}
    module = PolicyModule(solution.problem, **settings).to(simulator_of(solution).dtype)
    if further:
        start_from(module, solution)
    with warnings.catch_warnings(record=True, action="always", category=PLFeedbackWarning) as raised, quiet_lightning():
        make_trainer({}, iterations).fit(module, TrajectoryDataModule())
    expected = findings_in(module.closing_notes, "training_discarded")  # Here it means that nothing was left to gain.
    for each in raised:
        if str(each.message) not in expected:
            warnings.warn(each.message, stacklevel=2)
    return module.simulator

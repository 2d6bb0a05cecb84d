"""Problems in continuous time, whose value is held against that of the same policy on a finer grid.

Training lowers the cost that the scheme reports, and that includes the scheme's own error. Where it has exploited
that error, the value is one that no real policy has, and the policy does worse on a finer grid.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor

from plfeedback.analysis.constraints import notes_on_a_finer_grid
from plfeedback.analysis.estimate import across_grids
from plfeedback.analysis.evaluation import differences, error_scale, sign, starting_at
from plfeedback.analysis.formulation import Bias, GridError
from plfeedback.base import registry
from plfeedback.base.devices import constant
from plfeedback.base.errors import InputError, PLFeedbackError, PLFeedbackWarning, add_note, first_line
from plfeedback.base.findings import Finding
from plfeedback.base.means import mean_and_stderr
from plfeedback.base.validators import MAX_STEPS, Numbers, vector
from plfeedback.checks.diagnosis import short
from plfeedback.formulations.discrete import Markov
from plfeedback.model.conversion import copy_with
from plfeedback.model.discrete_controls import choices_in
from plfeedback.model.initial import InitialLaw
from plfeedback.model.problem import DiffusionProblem, NoiseDependence, Problem, has_fixed_controls
from plfeedback.model.recipe import Settings
from plfeedback.model.scheme import can_exploit, noise_dependence
from plfeedback.simulation.simulator import Simulator, paths_within
from plfeedback.simulation.transition import ZeroOrderHold

_FINER = 4
_WORTH_RETRAINING, _FLATTERING, _PESSIMISTIC = 0.005, 0.015, 0.05
"""Shares of the value: a loss on the finer grid that prompts retraining, one that is noted, and a noted gain."""
_STANDARD_ERRORS = 3.0
_NUMBERS, _FEWEST_PATHS, _MOST_PATHS, _MORE = 1 << 21, 1 << 9, 1 << 12, 8
_ROUNDING = 3e-7
_MILD = 0.05
"""Up to this loss on a finer grid, the next grid is likely to be fine enough."""
_MOST_STEPS, _PROBED_TIMES = 512, 33


class Diffusion(Markov):
    """A `DiffusionProblem`: a stochastic differential equation, which a scheme steps through."""

    dynamics, against_a_runaway = "drift", "Use more time steps, or bound the controls."

    def methods(self) -> dict[str, str]:
        axes = "state" if self.problem.diagonal_noise else "state noise"
        noise = {"diffusion": f"t x u -> {axes}"} if self.problem.noise_dim else {}
        return {"drift": "t x u -> state"} | noise | {"running_cost": "t x u"} | super().methods()

    def check(self) -> None:
        super().check()
        problem, name = self.problem, type(self.problem).__name__
        if problem.diagonal_noise and problem.noise_dim != problem.state_dim:
            raise InputError(f"{name} has diagonal_noise, so set noise_dim to its state_dim, {problem.state_dim}.")
        if problem.noise_dim == 0 and type(problem).diffusion is not DiffusionProblem.diffusion:
            raise InputError(f"{name} defines diffusion, but noise_dim is 0. Raise noise_dim, or remove the method.")
        if getattr(problem, "noise_law", None) is not None:
            raise InputError(
                f"{name}.noise_law is set, but a diffusion's noise is Brownian. Write it as a DiscreteProblem."
            )
        if callable(getattr(type(problem), "realised_cost", None)):
            raise InputError(
                f"{name}.realised_cost is never called: a diffusion's costs cannot read its noise. State it as "
                "running_cost, or write a DiscreteProblem."
            )
        self._check_costs_are_read("running_cost", "terminal_cost")

    def shape_hint(self, method: str) -> str:
        if method != "diffusion":
            return super().shape_hint(method)
        if self.problem.diagonal_noise:
            return "With diagonal_noise, return only the diagonal."
        return "Add the noise axis, or set diagonal_noise = True if each state has its own noise."

    def inferred(self, call: Callable[..., Tensor], x: Tensor, u: Tensor) -> dict[str, Any]:
        if not self.problem.noise_dim:
            return {}
        times = torch.linspace(self.problem.start_time, float(self.problem.horizon), _PROBED_TIMES)
        found, declared = _probed_dependence(partial(call, "diffusion"), times, x, u), self.problem.noise_depends_on
        levels = get_args(NoiseDependence)
        if declared is not None and (declared not in levels or levels.index(declared) < levels.index(found)):
            raise InputError(
                f"{type(self.problem).__name__}.noise_depends_on is {declared!r}, but its diffusion depends on the "
                f"{found}. Set it to {found!r}, or leave it out."
            )
        return {"noise_depends_on": declared or found}

    def vector_field(self) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        return self.problem.drift

    def paying(self, stage: Callable[..., Tensor], dt: float) -> Problem:
        return copy_with(self.problem, {"running_cost": lambda t, x, u: stage(t, constant(dt, x), x, u) / dt})

    def default_scheme(self) -> str:
        problem, noise = self.problem, noise_dependence(self.problem)
        # Platen's work grows with the square of the noises, and it averages controls from two states' own sets.
        cheap = noise == "time" or (noise == "state" and problem.noise_dim <= 4)
        can_average = has_fixed_controls(problem) and not choices_in(problem.controls)
        return "platen" if cheap and can_average else "euler"

    def default_steps(self, scheme: str) -> int:
        if registry.load("scheme", scheme).weak_order < 2:
            return 128
        return 32 if self.problem.noise_dim else 64

    def check_grid(self, simulator: Simulator, seed: int) -> GridError | None:
        found, note = _against_a_finer_grid(simulator, self.problem.initial, seed)
        if note:
            add_note(simulator.notes, note)
        if found and self.problem.side_constraints():
            finer = simulator.derived(time_steps=_FINER * simulator.grid.steps)
            paths = paths_within(2 * _NUMBERS, finer, _FEWEST_PATHS, _MORE * _MOST_PATHS)
            try:
                notes = notes_on_a_finer_grid(simulator, finer, paths=paths, seed=seed)
            except Exception as error:  # A constraint may hold a table for its own grid.
                why = f"The constraints are not checked on a finer grid, where they fail: {first_line(error)}"
                notes = [Finding("grid_unchecked", why)]
            for note in notes:
                add_note(simulator.notes, note)
        return GridError(found.loss > _WORTH_RETRAINING, found.loss < _MILD) if found else None

    def check_grid_at(self, simulator: Simulator, at: Numbers, seed: int) -> None:
        _, note = _against_a_finer_grid(simulator, starting_at(self.problem, at), seed)
        if note and note.code in ("grid_flatters", "grid_is_coarse"):  # The others say the same of every start.
            add_note(simulator.notes, note.prefixed(f"From the start {short(vector('at', at))}: "))

    def safer_grids(self, first: Settings, is_open: Callable[[str], bool]) -> list[tuple[dict[str, Any], Finding]]:
        """Finer grids, and last Euler's scheme, whose held controls cannot see a step's noise in advance."""
        if self.problem.time_steps is not None or not (is_open("scheme") and is_open("time_steps")):
            return []
        # Fewer paths keep the time of a long grid in bounds. A risk objective needs them all for its tail.
        may_shrink = is_open("batch_size") and self.problem.objective.is_mean and not first.objective
        grids = [(first.scheme, min(_FINER * first.time_steps, _MOST_STEPS)), (first.scheme, _MOST_STEPS)]
        found = []
        for scheme, steps in dict.fromkeys(grids + [("euler", _MOST_STEPS)] * bool(self.problem.noise_dim)):
            paths = first.batch_size // _FINER if may_shrink and steps == _MOST_STEPS else first.batch_size
            note = Finding(
                "retrained_on_finer_grid",
                f"On the default {first.time_steps} {first.scheme} steps, training exploited the scheme's error, for "
                f"a value that no real policy has. So the policy was trained again, on {steps} {scheme} steps.",
            )
            found.append(({"scheme": scheme, "time_steps": steps, "batch_size": paths}, note))
        return found

    def biases(
        self, simulator: Simulator, reported: Simulator, initial: InitialLaw, paths: int | None, seed: int
    ) -> list[Bias]:
        """The value less its limit on ever finer grids, by Richardson's extrapolation (Talay and Tubaro, 1990)."""
        signed, beyond = sign(self.problem), 1 / (2**simulator.scheme.weak_order - 1)
        figures = [{0: signed, n: signed * beyond, n + 1: -signed * (1 + beyond)} for n in (1, 3)]
        try:
            finer = [simulator.derived(time_steps=parts * simulator.grid.steps) for parts in (2, 4)]
            finer += [simulator.derived(wrap=partial(ZeroOrderHold, parts=parts)) for parts in (2, 4)]
            feedback, held = differences(
                [simulator, *finer], initial, "The time-step bias", figures, numbers=_NUMBERS, paths=paths, seed=seed
            )
        except PLFeedbackError as error:
            warnings.warn(
                f"The time-step bias is not measured. On a finer grid: {error}", PLFeedbackWarning, stacklevel=3
            )
            return [Bias("Time-step bias", "The problem does not run on a grid four times finer.", is_unmeasured=True)]
        return [
            Bias(
                "Time-step bias, as feedback",
                "The value, less that on ever finer grids.",
                feedback,
                attribute="feedback_bias",
            ),
            Bias(
                "Time-step bias, held",
                "The same, with each control held through its step.",
                held,
                attribute="held_bias",
            ),
        ]


class Refinement(NamedTuple):
    loss: float
    """How much worse the policy is on the finer grid, as a share of the value. Zero if noise could explain it."""
    sentence: str
    """Both values, for a note."""


def _against_a_finer_grid(
    simulator: Simulator, initial: InitialLaw, seed: int
) -> tuple[Refinement | None, Finding | None]:
    if _FINER * simulator.grid.steps > MAX_STEPS:
        return None, None
    try:
        found = _refined(simulator, seed, initial)
    except Exception as error:  # The problem may hold a table for its own grid.
        reason = first_line(error)
        return None, Finding(
            "grid_unchecked", f"The scheme's error is not measured, since a finer grid fails: {reason}"
        )
    if found.loss > _FLATTERING:
        remedy = "Use more time_steps" + ", and if that is no cure, the scheme euler" * simulator.scheme.anticipates
        message = f"The scheme's error flatters this value, and no real policy may reach it. {found.sentence} {remedy}."
        return found, Finding("grid_flatters", message)
    if found.loss < -_PESSIMISTIC:
        message = f"The grid is coarse, and the policy is better than this value. {found.sentence} Use more time_steps."
        return found, Finding("grid_is_coarse", message)
    return found, Finding("finer_grid", found.sentence) if can_exploit(simulator.problem, simulator.scheme) else None


def _refined(simulator: Simulator, seed: int, initial: InitialLaw) -> Refinement:
    """Both grids on the same Brownian paths: on few, and on more where those leave the verdict open."""
    both, problem = [simulator, simulator.derived(time_steps=_FINER * simulator.grid.steps)], simulator.problem
    first, size = paths_within(_NUMBERS, both[1], _FEWEST_PATHS, _MOST_PATHS), 0.0
    for paths in (first, _MORE * first):
        costs = across_grids(both, initial, paths=paths, seed=seed).objectives
        own, finer = (sign(problem) * costs.mean(0)).tolist()
        loss, stderr = map(float, mean_and_stderr(costs[:, 1] - costs[:, 0]))
        # The rounding of a large constant must not pass for the scheme's error.
        size, noise = size or error_scale(simulator, own), _STANDARD_ERRORS * stderr + _ROUNDING * abs(own)
        if loss + noise < _WORTH_RETRAINING * size or loss - noise > _FLATTERING * size:
            break
    sentence = (
        f"On a finer grid of {both[1].grid.steps:,} steps, the same policy's value is {finer:.7g}, against {own:.7g} "
        f"for the same paths on {simulator.grid.steps:,} steps."
    )
    return Refinement(loss / size if abs(loss) > noise else 0.0, sentence)


@torch.inference_mode(False)
@torch.enable_grad()
def _probed_dependence(diffusion: Callable[..., Tensor], times: Tensor, x: Tensor, u: Tensor) -> NoiseDependence:
    """What the diffusion reads, seen in its autograd graph or in its values, at these times."""
    found: NoiseDependence = "time"
    x, u = x.clone(), u.clone()
    for t in times.clone():
        if _reads(partial(diffusion, t, x), u):
            return "control"
        if found == "time" and _reads(lambda other, t=t: diffusion(t, other, u), x):
            found = "state"
    return found


def _reads(function: Callable[..., Tensor], value: Tensor) -> bool:
    base = function(value.clone().requires_grad_())
    if base.requires_grad:
        return True
    # A comparison leaves no graph, so also try values far to either side.
    others = (torch.full_like(value, far) for far in (-1e30, 0.0, 1e30))
    return any(not torch.equal(function(other), base) for other in others)

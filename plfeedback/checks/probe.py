"""Calls a problem's methods a few times before training, so that a mistake is named where it was made."""

import copy
import difflib
import math
from collections.abc import Callable
from typing import Any, get_args

import torch
from torch import Tensor

from plfeedback.checks.laws import check_noise_law
from plfeedback.checks.methods import Arguments, Method, generators_near, methods_of, unlike_any_axis
from plfeedback.checks.stationary import check_stationary
from plfeedback.checks.stopping import check_stopping
from plfeedback.core.choice import Choice, Product, parts_of
from plfeedback.core.controls import Ball, Box, ControlSet, unvalidated
from plfeedback.core.conversion import converted, copy_with
from plfeedback.core.initial import InitialLaw
from plfeedback.core.integers import Integers
from plfeedback.core.isolation import isolated
from plfeedback.core.laws import noise_from
from plfeedback.core.numbers import positive
from plfeedback.core.objectives import Objective
from plfeedback.core.problem import DiffusionProblem, DiscreteProblem, NoiseDependence, Problem
from plfeedback.core.stationary import StationaryProblem
from plfeedback.core.stopping import StoppingProblem
from plfeedback.core.validators import count
from plfeedback.errors import InputError, call_named

_PROBED_TIMES = 33


@isolated()
def validated(problem: Problem) -> Problem:
    """A copy of a sound `problem`, with what its noise depends on filled in. An unsound one is refused."""
    check_attributes(problem)
    problem = copy.copy(problem)
    probe = _Probe(converted(problem, torch.float32, torch.device("cpu")))
    probe.check_methods()
    if isinstance(problem, DiffusionProblem) and problem.noise_dim:
        found, declared, levels = probe.noise_dependence(), problem.noise_depends_on, get_args(NoiseDependence)
        if declared is not None and (declared not in levels or levels.index(declared) < levels.index(found)):
            raise InputError(
                f"{probe.name}.noise_depends_on is {declared!r}, but its diffusion depends on the {found}. "
                f"Set it to {found!r}, or leave it out."
            )
        return copy_with(problem, {"noise_depends_on": declared or found})
    return problem


def check_attributes(problem: Problem) -> None:
    if isinstance(problem, type):
        raise InputError(f"Pass an instance of the problem, {problem.__name__}(), and not the class.")
    name = type(problem).__name__
    if not isinstance(problem, DiffusionProblem | DiscreteProblem | StoppingProblem):
        raise InputError(f"{name} is not a problem. Subclass DiffusionProblem, DiscreteProblem or StoppingProblem.")
    check_stationary(problem)
    missing = [a for a in ("state_dim", "noise_dim", "horizon", "controls", "initial") if not hasattr(problem, a)]
    if missing:
        raise InputError(f"{name} does not set {', '.join(missing)}. Set each on the class, or in __init__.")
    count(f"{name}.state_dim", problem.state_dim)
    count(f"{name}.noise_dim", problem.noise_dim, minimum=0)
    if not -math.inf < problem.start_time < positive(f"{name}.horizon", problem.horizon):
        raise InputError(f"{name}.start_time is {problem.start_time}, which is not before the horizon. Lower it.")
    if not isinstance(problem.controls, ControlSet):
        raise InputError(f"{name}.controls is {problem.controls!r}. Use a set such as Box, Choice or Unbounded.")
    if not isinstance(problem.initial, InitialLaw):
        raise InputError(f"{name}.initial is {problem.initial!r}. Use a law such as Fixed(point) or Normal(mean, std).")
    if not isinstance(problem.objective, Objective):
        raise InputError(f"{name}.objective is {problem.objective!r}. Use one such as ExpectedShortfall(0.95).")
    if problem.time_steps is not None:
        count(f"{name}.time_steps", problem.time_steps)
    if problem.initial.dim != problem.state_dim:
        raise InputError(
            f"{name}.initial has {problem.initial.dim} coordinates, but state_dim is {problem.state_dim}. "
            "Give it one for each state."
        )
    for label, size in (("state_names", problem.state_dim), ("control_names", problem.controls.dim)):
        if (given := getattr(problem, label)) is not None and (isinstance(given, str) or len(given) != size):
            raise InputError(f"{name}.{label} is {given!r}. Give a list of {size} names.")
    if isinstance(problem, DiffusionProblem):
        if problem.diagonal_noise and problem.noise_dim != problem.state_dim:
            raise InputError(f"{name} has diagonal_noise, so set noise_dim to its state_dim, {problem.state_dim}.")
        if problem.noise_dim == 0 and type(problem).diffusion is not DiffusionProblem.diffusion:
            raise InputError(f"{name} defines diffusion, but noise_dim is 0. Raise noise_dim, or remove the method.")
    check_noise_law(problem)
    _check_costs_are_read(problem)


def _check_costs_are_read(problem: Problem) -> None:
    """A cost under a name that nothing calls would silently be zero."""
    if isinstance(problem, StoppingProblem):
        check_stopping(problem)
        return
    base: type[Problem] = DiffusionProblem if isinstance(problem, DiffusionProblem) else DiscreteProblem
    base = StationaryProblem if isinstance(problem, StationaryProblem) else base
    per_step = "running_cost" if base is DiffusionProblem else "stage_cost"
    own = [name for name in dir(problem) if not hasattr(base, name) and callable(getattr(type(problem), name, None))]
    if base is DiffusionProblem and "realised_cost" in own:
        raise InputError(
            f"{type(problem).__name__}.realised_cost is never called: a diffusion's costs cannot read its noise. State "
            "it as running_cost, or write a DiscreteProblem."
        )
    for cost in (per_step, "terminal_cost", *["realised_cost"] * (base is not DiffusionProblem)):
        if getattr(getattr(problem, cost), "__func__", None) is getattr(base, cost):
            other_kind = {"running_cost", "stage_cost"}.intersection(own) if cost == per_step else ()
            for stray in (*other_kind, *difflib.get_close_matches(cost, own, cutoff=0.9)):
                raise InputError(
                    f"{type(problem).__name__}.{stray} is never called: a {base.__name__} states this cost as "
                    f"{cost}. Rename it."
                )


class _Probe:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.name = problem, type(problem).__name__
        self.batch = unlike_any_axis(problem)
        self.generator = torch.Generator().manual_seed(0)
        self.t = torch.tensor(float(problem.start_time))
        self.x = self._start()
        self.u = self._control()

    def _normals(self, width: int) -> Tensor:
        return torch.randn(self.batch, width, generator=self.generator, dtype=torch.float32)

    def _start(self) -> Tensor:
        law = self.problem.initial
        x = call_named(f"{self.name}.initial", law.transform, self._normals(law.noise_dim))
        if not isinstance(x, Tensor) or x.shape != (self.batch, law.dim) or not x.isfinite().all():
            raise InputError(f"{self.name}.initial must transform normals into finite (batch, state) states.")
        return x

    def _control(self) -> Tensor:
        with unvalidated():
            allowed = self._call("admissible", self.t, self.x)
        if not isinstance(allowed, ControlSet):
            raise InputError(f"{self.name}.admissible returned {allowed!r}. Return a control set, such as a Box.")
        declared = self.problem.controls
        if _layout(allowed) != _layout(declared) and any(isinstance(s, Choice | Product) for s in (allowed, declared)):
            raise InputError(
                f"{self.name}.admissible returned {_shown(allowed)}, but controls is {_shown(declared)}. Return the "
                "same sets in the same order, and rule options out with Choice(n, allowed=mask)."
            )
        for part, own in zip(parts_of(allowed), parts_of(declared), strict=True):
            self._check_part(part, own)
        if any(isinstance(part, Box | Ball | Choice) for part in parts_of(allowed)):
            self._call("admissible", self.t, self.x)  # Now with its values validated.
        u = allowed.constrain(self._normals(allowed.raw_dim), allowed.output_maps[0], torch.ones(allowed.raw_dim))
        if not u.isfinite().all():
            raise InputError(
                f"{self.name}.admissible gives non-finite controls at the start. Keep tensor bounds finite, and "
                "give an infinite bound as the number math.inf."
            )
        return u

    def _check_part(self, allowed: ControlSet, declared: ControlSet) -> None:
        dim = declared.dim
        if isinstance(allowed, Box) and allowed.low.shape not in ((dim,), (1, dim), (self.batch, dim)):
            raise InputError(
                f"{self.name}.admissible returned a Box with bounds of shape {tuple(allowed.low.shape)}, but "
                f"(batch, control) = {(self.batch, dim)} is expected. x[:, :1] keeps the axis that x[:, 0] drops."
            )
        if allowed.dim != dim:
            raise InputError(
                f"{self.name}.admissible returned a set of {allowed.dim} controls, but controls has {dim}."
            )
        if isinstance(allowed, Integers) != isinstance(declared, Integers):
            raise InputError(
                f"{self.name}.admissible returned {type(allowed).__name__}, but controls is "
                f"{type(declared).__name__}. For whole numbers, make both Integers."
            )
        mask = allowed.allowed if isinstance(allowed, Choice) else None
        if mask is not None and mask.shape[:-1] not in ((), (1,), (self.batch,)):
            raise InputError(
                f"{self.name}.admissible returned a Choice whose mask has shape {tuple(mask.shape)}, but "
                f"(batch, options) = {(self.batch, allowed.raw_dim)} is expected. Give one row for each path."
            )

    def _call(self, method: str, *args: Tensor) -> Any:
        return call_named(f"{self.name}.{method}", getattr(self.problem, method), *(a.clone() for a in args))

    def check_methods(self) -> None:
        problem = self.problem
        dt = torch.tensor(float(problem.horizon - problem.start_time) / (problem.time_steps or 32))
        raw, z = self._normals(problem.controls.raw_dim), noise_from(problem, self._normals(problem.noise_dim))
        start = {"t": self.t, "dt": dt, "x": self.x, "u": self.u, "z": z, "raw": raw}
        # Paths that start together hide a leak, and a state of zero hides what it multiplies.
        nudges = 0.05 * self._normals(problem.state_dim).abs()
        apart = start | {"x": self.x + nudges * torch.where(self.x == 0, 1.0, -self.x)}
        methods, mistakes = methods_of(problem, start).values(), []
        generators = generators_near(*(method.function for method in methods))
        for method in methods:
            try:
                method.check(start, generators)
                if _accepts(method, apart):
                    method.check(apart, generators)
            except InputError as mistake:
                mistakes.append(mistake)
        if mistakes:
            raise InputError("\n".join(map(str, mistakes))) from mistakes[0]

    @torch.inference_mode(False)
    @torch.enable_grad()
    def noise_dependence(self) -> NoiseDependence:
        """What the diffusion reads, seen in its autograd graph or in its values, at times across the horizon."""
        found: NoiseDependence = "time"
        for t in torch.linspace(self.problem.start_time, float(self.problem.horizon), _PROBED_TIMES):
            x, u = self.x.clone(), self.u.clone()
            if self._reads(lambda other, t=t, x=x: self._call("diffusion", t, x, other), u):
                return "control"
            if found == "time" and self._reads(lambda other, t=t, u=u: self._call("diffusion", t, other, u), x):
                found = "state"
        return found

    def _reads(self, function: Callable[..., Tensor], value: Tensor) -> bool:
        base = function(value.clone().requires_grad_())
        if base.requires_grad:
            return True
        # A comparison leaves no graph, so also try values far to either side.
        others = (torch.full_like(value, far) for far in (-1e30, 0.0, 1e30))
        return any(not torch.equal(function(other), base) for other in others)


def _layout(controls: ControlSet) -> list[tuple[bool, int]]:
    return [(isinstance(part, Choice), part.raw_dim) for part in parts_of(controls)]


def _shown(controls: ControlSet) -> str:
    return " and ".join(f"{type(part).__name__} of {part.raw_dim}" for part in parts_of(controls))


def _accepts(method: Method, arguments: Arguments) -> bool:
    """A sound method may refuse a state that no path reaches."""
    try:
        method(arguments)
    except InputError:
        return False
    return True

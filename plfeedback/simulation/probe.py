"""Calls a problem's methods once before training, so that a mistake is named where it was made."""

import copy
import math
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import torch
from torch import Tensor

from plfeedback.core.checks import count, positive
from plfeedback.core.controls import Ball, Box, ControlSet, unvalidated
from plfeedback.core.conversion import converted
from plfeedback.core.initial import InitialLaw
from plfeedback.core.problem import DiffusionProblem, DiscreteProblem, NoiseDependence, Problem
from plfeedback.errors import InputError

_PROBED_TIMES = 33


def probed(problem: Problem) -> Problem:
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
        vars(problem)["noise_depends_on"] = declared or found
    return problem


def check_attributes(problem: Problem) -> None:
    if isinstance(problem, type):
        raise InputError(f"Pass an instance of the problem, {problem.__name__}(), and not the class.")
    name = type(problem).__name__
    if not isinstance(problem, DiffusionProblem | DiscreteProblem):
        raise InputError(f"{name} is not a problem. Subclass DiffusionProblem or DiscreteProblem.")
    missing = [a for a in ("state_dim", "noise_dim", "horizon", "controls", "initial") if not hasattr(problem, a)]
    if missing:
        raise InputError(f"{name} does not set {', '.join(missing)}. Set each on the class, or in __init__.")
    count(f"{name}.state_dim", problem.state_dim)
    count(f"{name}.noise_dim", problem.noise_dim, minimum=0)
    if not -math.inf < problem.start_time < positive(f"{name}.horizon", problem.horizon):
        raise InputError(f"{name}.start_time is {problem.start_time}, which is not before the horizon. Lower it.")
    if not isinstance(problem.controls, ControlSet):
        raise InputError(f"{name}.controls is {problem.controls!r}. Use Ball, Box, Simplex or Unbounded.")
    if not isinstance(problem.initial, InitialLaw):
        raise InputError(f"{name}.initial is {problem.initial!r}. Use a law such as Fixed(point) or Normal(mean, std).")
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


class _Probe:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.name = problem, type(problem).__name__
        # A batch size that equals no other dimension, so that swapped axes cannot pass.
        self.batch = next(n for n in (7, 11, 13, 17) if n not in self._dimensions())
        self.generator = torch.Generator().manual_seed(0)
        self.t = torch.tensor(float(problem.start_time))
        self.x = problem.initial.transform(self._normals(problem.initial.noise_dim))
        self.u = self._control()

    def _dimensions(self) -> tuple[int, int, int]:
        return self.problem.state_dim, self.problem.noise_dim, self.problem.controls.dim

    def _normals(self, width: int) -> Tensor:
        return torch.randn(self.batch, width, generator=self.generator, dtype=torch.float32)

    def _control(self) -> Tensor:
        dim = self.problem.controls.dim
        with unvalidated():
            allowed = self._call("admissible", self.t, self.x)
        if not isinstance(allowed, ControlSet):
            raise InputError(f"{self.name}.admissible returned {allowed!r}. Return a control set, such as a Box.")
        if isinstance(allowed, Box) and allowed.low.shape not in ((dim,), (1, dim), (self.batch, dim)):
            raise InputError(
                f"{self.name}.admissible returned a Box with bounds of shape {tuple(allowed.low.shape)}, but "
                f"(batch, control) = {(self.batch, dim)} is expected. x[:, :1] keeps the axis that x[:, 0] drops."
            )
        if allowed.dim != dim:
            raise InputError(
                f"{self.name}.admissible returned a set of {allowed.dim} controls, but controls has {dim}."
            )
        if isinstance(allowed, Box | Ball):
            self._call("admissible", self.t, self.x)  # Now with its values validated.
        u = allowed.constrain(self._normals(dim), allowed.output_maps[0], torch.ones(dim))
        if not u.isfinite().all():
            raise InputError(
                f"{self.name}.admissible gives non-finite controls at the start. Keep tensor bounds finite, and "
                "give an infinite bound as the number math.inf."
            )
        return u

    def _call(self, method: str, *args: Tensor) -> Any:
        return call_named(f"{self.name}.{method}", getattr(self.problem, method), *args)

    def _expect(self, method: str, args: tuple[Tensor, ...], hint: str = "", **axes: int | None) -> None:
        result = self._call(method, *(arg.clone() for arg in args))
        sizes = (self.batch, *axes.values())
        expected = f"({', '.join(['batch', *axes])}{'' if axes else ','}) = {sizes}".replace("None", "any")
        if not isinstance(result, Tensor):
            raise InputError(
                f"{self.name}.{method} returned a {type(result).__name__}, "
                f"but a tensor of shape {expected} is expected."
            )
        if result.ndim != len(sizes) or any(n not in (None, m) for n, m in zip(sizes, result.shape, strict=True)):
            raise InputError(
                f"{self.name}.{method} returned shape {tuple(result.shape)}, but {expected} is expected. "
                + (hint or "Return one row for each path, and keep or drop axes to match.")
            )
        if result.dtype != self.x.dtype:
            raise InputError(
                f"{self.name}.{method} returned {result.dtype}, but the state is {self.x.dtype}. "
                "Keep constants as attributes of the problem, which are converted for you, or end with .to(x)."
            )

    def check_methods(self) -> None:
        problem, t, x, u = self.problem, self.t, self.x, self.u
        self._expect("features", (t, x), features=None)
        self._expect("terminal_cost", (x,))
        if isinstance(problem, DiffusionProblem):
            self._expect("drift", (t, x, u), state=problem.state_dim)
            self._expect("running_cost", (t, x, u))
            if problem.diagonal_noise:
                hint = "With diagonal_noise, return only the diagonal."
                self._expect("diffusion", (t, x, u), hint, state=problem.state_dim)
            elif problem.noise_dim:
                hint = "Add the noise axis, or set diagonal_noise = True if each state has its own noise."
                self._expect("diffusion", (t, x, u), hint, state=problem.state_dim, noise=problem.noise_dim)
        else:
            dt = torch.tensor(float(problem.horizon - problem.start_time) / (problem.time_steps or 1))
            z = self._normals(problem.noise_dim)
            self._expect("step", (t, dt, x, u, z), state=problem.state_dim)
            self._expect("stage_cost", (t, dt, x, u))
            if self._call("control_variate", t, dt, x, u, z) is not None:
                self._expect("control_variate", (t, dt, x, u, z))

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


def call_named(label: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a user's function, and turn what it raises into an error that names it and the line."""
    try:
        return function(*args, **kwargs)
    except InputError as error:
        raise InputError(f"{label}: {error}") from error
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [frame for frame in frames if "site-packages" not in frame.filename and "<" not in frame.filename]
        where = f" at {Path(own[-1].filename).name}:{own[-1].lineno}" if own else ""
        raise InputError(f"{label} raised {type(error).__name__}{where}: {error}") from error

"""Calls a problem's methods a few times before training, so that a mistake is named where it was made."""

import copy
from typing import Any

import torch
from torch import Tensor

from plfeedback.base.errors import InputError, call_named
from plfeedback.base.threads import isolated
from plfeedback.checks.constraints import methods_of_constraints
from plfeedback.checks.formulation import HowToCheck
from plfeedback.checks.methods import Arguments, Method, generators_near, methods_of, unlike_any_axis
from plfeedback.model.controls import ControlSet, unvalidated
from plfeedback.model.conversion import converted, copy_with
from plfeedback.model.discrete_controls import mismatch
from plfeedback.model.laws import (
    Empirical,
    Scenarios,
    check_recorded_steps,
    is_family,
    is_law,
    noise_from,
    quantiles_of,
)
from plfeedback.model.problem import Problem
from plfeedback.simulation.formulation import Formulation


@isolated()
def validated(problem: Problem) -> Problem:
    """A copy of a sound `problem`, with the attributes that probing reveals filled in. An unsound one is refused."""
    Formulation.of(problem).check()
    _check_noise_law(problem)
    problem = copy.copy(problem)
    probe = _Probe(converted(problem, torch.float32, torch.device("cpu")))
    probe.check_methods()
    return (
        copy_with(problem, found)
        if (found := HowToCheck.of(problem).inferred(probe.call, probe.x, probe.u))
        else problem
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
            allowed = self.call("admissible", self.t, self.x)
        if not isinstance(allowed, ControlSet):
            raise InputError(f"{self.name}.admissible returned {allowed!r}. Return a control set, such as a Box.")
        if fault := mismatch(allowed, self.problem.controls, self.batch):
            raise InputError(f"{self.name}.admissible returned {fault}")
        self.call("admissible", self.t, self.x)  # Now with its values validated.
        u = allowed.constrain(self._normals(allowed.raw_dim), allowed.output_maps[0], torch.ones(allowed.raw_dim))
        if not u.isfinite().all():
            raise InputError(
                f"{self.name}.admissible gives non-finite controls at the start. Keep tensor bounds finite, and "
                "give an infinite bound as the number math.inf."
            )
        return u

    def call(self, method: str, *args: Tensor) -> Any:
        return call_named(f"{self.name}.{method}", getattr(self.problem, method), *(a.clone() for a in args))

    def check_methods(self) -> None:
        problem = self.problem
        dt = torch.tensor(float(problem.horizon - problem.start_time) / (problem.time_steps or 32))
        raw, z = self._normals(problem.controls.raw_dim), noise_from(problem, self._normals(problem.noise_dim))
        start = {"t": self.t, "dt": dt, "x": self.x, "u": self.u, "z": z, "raw": raw}
        # Paths that start together hide a leak, and a state of zero hides what it multiplies.
        nudges = 0.05 * self._normals(problem.state_dim).abs()
        apart = start | {"x": self.x + nudges * torch.where(self.x == 0, 1.0, -self.x)}
        methods, mistakes = [*methods_of(problem, start).values(), *methods_of_constraints(problem)], []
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


def _accepts(method: Method, arguments: Arguments) -> bool:
    """A sound method may refuse a state that no path reaches."""
    try:
        method(arguments)
    except InputError:
        return False
    return True


def _check_noise_law(problem: Problem) -> None:
    if (law := getattr(problem, "noise_law", None)) is None:
        return
    label, dim = f"{type(problem).__name__}.noise_law", problem.noise_dim
    if dim == 0:
        raise InputError(f"{label} is set, but noise_dim is 0. Raise noise_dim, or remove the law.")
    if isinstance(law, Empirical | Scenarios):
        width = (law.rows if isinstance(law, Empirical) else law.paths).shape[-1]
    elif isinstance(law, list | tuple):
        width = sum(_width(f"{label}[{n}]", each) for n, each in enumerate(law))
    else:
        width = _width(label, law)
        width = dim if width == 1 else width
    if width != dim:
        raise InputError(
            f"{label} has {width:,} coordinate{'s' * (width != 1)}, but noise_dim is {dim}. Make them equal. In data, "
            "the noise is the last axis."
        )
    if problem.time_steps is not None:
        check_recorded_steps(problem, problem.time_steps)


def _width(label: str, law: Any) -> int:
    if is_law(law):
        return len(call_named(label, quantiles_of, law))
    if is_family(law):
        raise InputError(f"{label} is the family {law.name}. Give its parameters, as in {law.name}({law.shapes}).")
    if isinstance(law, Empirical | Scenarios):
        remedy = "It sets all the coordinates at once, so give it alone, and not in a list."
    elif type(law).__module__.startswith("scipy.stats._multivariate"):
        remedy = "A joint law has no inverse distribution function. Mix independent coordinates in step, or give "
        remedy += "Empirical(law.rvs(100_000))."
    elif hasattr(law, "icdf") and hasattr(law, "iccdf"):
        remedy = "Of SciPy's two interfaces, give a law of the classic one, such as scipy.stats.norm(0, 2), or else "
        remedy += "Empirical(law.sample(100_000))."
    else:
        remedy = "Give a frozen SciPy law such as scipy.stats.poisson(5), a list of them, or data as Empirical(rows) "
        remedy += "or Scenarios(paths)."
    raise InputError(f"{label} is of type {type(law).__name__}. {remedy}")

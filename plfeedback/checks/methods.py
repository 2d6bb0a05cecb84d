"""A problem's methods, the points along paths at which they are tried, and the mistakes that a few calls reveal."""

import os
import pickle
import random
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from plfeedback.base.errors import InputError, call_named
from plfeedback.checks.formulation import SHAPE_HINT, HowToCheck
from plfeedback.model.controls import ControlSet, unvalidated
from plfeedback.model.conversion import converted
from plfeedback.model.grid import spread_over
from plfeedback.model.laws import noise_from
from plfeedback.model.problem import Problem, hides_state
from plfeedback.simulation.formulation import Formulation
from plfeedback.simulation.path_sources import source_of
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import Paths
from plfeedback.simulation.watch import GENERATORS, reachable

Arguments = dict[str, Tensor]
"""Values by name: the 0-dimensional `t` and `dt`, and `x`, `u`, `z` and `raw` with one row for each path."""


class Method(NamedTuple):
    """A user's function of a batch, and what it must return."""

    label: str
    function: Callable[..., Any]
    reads: tuple[str, ...]
    axes: dict[str, int | None]
    """The sizes of the result's axes after the batch. `None` allows any."""
    hint: str = SHAPE_HINT

    def __call__(self, arguments: Arguments) -> Any:
        return call_named(self.label, self.function, *(arguments[name].clone() for name in self.reads))

    @torch.inference_mode(False)
    def check(self, arguments: Arguments, generators: list[Any] | None = None) -> None:
        """Raise an error for the first mistake. Paths can be seen to leak only if their rows differ.

        Args:
            generators: What `generators_near` gives, for methods that share it. The search is slow.
        """
        arguments = {name: arguments[name].detach().clone() for name in self.reads}
        result = self._leaving_inputs_alone(arguments)
        self._check_result(result, arguments["x"])
        again, is_random = _drawing(generators or generators_near(self.function), lambda: self(arguments))
        if is_random or not _agree(again, result, 1e-6):
            raise InputError(
                f"{self.label} draws random numbers, or remembers earlier calls. It must depend on its arguments "
                "alone: raise noise_dim and use the noise that is passed in, and keep any memory in the state."
            )
        if self._differs_in_smaller_batches(arguments, result) or self._has_gradient_across_paths(arguments):
            raise InputError(
                f"{self.label} lets paths leak into one another: a path's result changes with the rest of the "
                "batch. Each row is a separate scenario, so paths cannot interact. If that is a slip, reduce over the "
                "last axis, as in x.norm(dim=-1), and index as x[:, 0]. If members of a population are meant to "
                "interact, write a PopulationProblem, and take every mean over them with crowd.mean."
            )

    def _leaving_inputs_alone(self, arguments: Arguments) -> Any:
        copies = [arguments[name].clone() for name in self.reads]
        result = call_named(self.label, self.function, *copies)
        for name, copy in zip(self.reads, copies, strict=True):
            if copy._version or not _agree(copy, arguments[name], 0.0):
                raise InputError(
                    f"{self.label} changes its input {name} in place, which corrupts the path. Write {name} = {name} "
                    f"+ ... for {name} += ..., or work on {name}.clone()."
                )
        return result

    def _check_result(self, result: Any, x: Tensor) -> None:
        sizes = (len(x), *self.axes.values())
        expected = f"({', '.join(['batch', *self.axes])}{'' if self.axes else ','}) = {sizes}".replace("None", "any")
        if not isinstance(result, Tensor):
            raise InputError(
                f"{self.label} returned a {type(result).__name__}, but a tensor of shape {expected} is expected."
            )
        if result.ndim != len(sizes) or any(n not in (None, m) for n, m in zip(sizes, result.shape, strict=True)):
            raise InputError(
                f"{self.label} returned shape {tuple(result.shape)}, but {expected} is expected. {self.hint}"
            )
        for ours, theirs in ((x.dtype, result.dtype), (f"on {x.device}", f"on {result.device}")):
            if ours != theirs:
                raise InputError(
                    f"{self.label} returned {theirs} values, but the state is {ours}. "
                    "Keep constants as attributes of the problem, which are converted for you, or end with .to(x)."
                )

    def _differs_in_smaller_batches(self, arguments: Arguments, result: Tensor) -> bool:
        for rows in torch.arange(len(result)).flip(0).tensor_split(2):
            part = self({name: value[rows] if value.ndim else value for name, value in arguments.items()})
            # Loose, because a batch of another size is rounded differently.
            if part.shape != result[rows].shape or not _agree(part, result[rows], 1e-3):
                return True
        return False

    @torch.enable_grad()
    def _has_gradient_across_paths(self, arguments: Arguments) -> bool:
        """Finds a leak that is too small to tell from rounding."""
        tracked = {name: value.clone().requires_grad_() for name, value in arguments.items() if name in ("x", "u")}
        # Code that autograd cannot follow is harmless where training needs no gradient through it.
        with suppress(InputError, RuntimeError):
            first_path = self(arguments | tracked)[0].sum()
            gradients = torch.autograd.grad(first_path, list(tracked.values()), materialize_grads=True)
            return any(gradient[1:].nan_to_num(0.0, 0.0, 0.0).any() for gradient in gradients)
        return False


def methods_of(problem: Problem, arguments: Arguments) -> dict[str, Method]:
    """The methods that a simulation of this problem calls, by name. `arguments` shows which optional ones exist."""
    name, how = type(problem).__name__, HowToCheck.of(problem)
    sizes = {"state": problem.state_dim, "noise": problem.noise_dim, "control": problem.controls.dim}
    declared = {"admissible": "t x raw -> control", "features": "t x -> features"} | Formulation.of(problem).methods()
    declared |= {"observed_state": "t x -> seen"} if hides_state(problem) else {}
    if missing := [key for key in declared if not hasattr(problem, key)]:
        raise InputError(f"{name} does not define {', '.join(missing)}, which a simulation calls. Add each method.")
    methods = {}
    for key, signature in declared.items():
        reads, _, axes = (part.split() for part in signature.partition("->"))
        is_general = key in ("admissible", "features", "observed_state")
        if not (is_general or ("x" in reads and set(reads) <= {"t", "dt", "x", "u", "z"} and set(axes) <= set(sizes))):
            raise InputError(
                f"The formulation of {name} declares {key} as {signature!r}. List its arguments from t dt x u z, with "
                "spaces between and x among them, and after an arrow any axes from state noise control."
            )
        function = partial(control_from, problem) if key == "admissible" else getattr(problem, key)
        shape = {axis: sizes.get(axis) for axis in axes}
        methods[key] = Method(f"{name}.{key}", function, tuple(reads), shape, how.shape_hint(key))
    with suppress(InputError):  # Its own check reports the error.
        if "control_variate" in methods and methods["control_variate"](arguments) is None:
            del methods["control_variate"]
    return methods


def control_from(problem: Problem, t: Tensor, x: Tensor, raw: Tensor, *, relaxed: bool = False) -> Tensor:
    """The admissible controls that a network's raw outputs stand for."""
    with unvalidated():
        allowed: ControlSet = problem.admissible(t, x)
    return (allowed.relaxed() if relaxed else allowed).constrain(
        raw, allowed.output_maps[0], raw.new_ones(raw.shape[1])
    )


def unlike_any_axis(problem: Problem) -> int:
    """A batch size that equals no other dimension, so that swapped axes cannot pass."""
    taken = (problem.state_dim, problem.noise_dim, problem.controls.dim, problem.controls.raw_dim)
    return next(n for n in (7, 11, 13, 17, 19) if n not in taken)


def _agree(first: Tensor, second: Tensor, tolerance: float) -> bool:
    size = second.detach().nan_to_num(0.0, 0.0, 0.0).abs().max().item() if second.numel() else 0.0
    return torch.allclose(first, second, rtol=0.0, atol=tolerance * size, equal_nan=True)


def generators_near(*functions: Callable[..., Any]) -> list[Any]:
    """The global random generators, and those that these functions can reach."""
    shared = [torch.default_generator, np.random.mtrand._rand, random.random.__self__]  # type: ignore[attr-defined]
    return shared + [each for each in reachable(*functions) if isinstance(each, GENERATORS)]


def _drawing(generators: list[Any], call: Callable[[], Any]) -> tuple[Any, bool]:
    """The result of a call, and whether it drew random numbers. A rare event leaves no other trace."""
    before, entropy, profiler = [*map(_state, generators)], [], sys.getprofile()

    def listen(frame: object, event: str, called: object) -> None:
        if called is os.urandom:  # As a new generator does for its seed.
            entropy.append(event)

    if profiler is None:
        sys.setprofile(listen)
    try:
        result = call()
    finally:
        if profiler is None:
            sys.setprofile(None)
    return result, bool(entropy) or [*map(_state, generators)] != before


def _state(generator: Any) -> bytes:
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    return b"" if isinstance(generator, random.SystemRandom) else pickle.dumps(generator)


_DATES = 5


def points_along(paths: Paths, batch: Batch, problem: Problem, dates: int = _DATES) -> list[Arguments]:
    """The arguments of every method, at a few decision dates from the first to the last."""
    steps, generator = len(paths.controls), torch.Generator().manual_seed(0)
    return [
        {
            "t": paths.times[n],
            "dt": (paths.times[-1] - paths.times[0]) / steps,
            "x": paths.states[n],
            "u": paths.controls[n],
            "z": noise_from(problem, batch.noise[n, :, : problem.noise_dim], n, batch.initial),
            "raw": torch.randn(len(paths.costs), problem.controls.raw_dim, generator=generator),
        }
        for n in spread_over(steps, dates)
    ]


def rows_of(point: Arguments, rows: torch.Tensor | slice) -> Arguments:
    return {name: value[rows] if value.ndim else value for name, value in point.items()}


def finite_rows(point: Arguments) -> Arguments:
    return rows_of(point, torch.cat([point["x"], point["u"]], dim=1).isfinite().all(1))


_DRAWS, _STANDARD_ERRORS, _STRETCH = 1 << 13, 6.0, 3.0


def exact_methods(problem: Problem, point: Arguments) -> list[Method]:
    """`exact_value` and `exact_control`, where the problem gives them."""
    name, shapes = type(problem).__name__, {"exact_value": {}, "exact_control": {"control": problem.controls.dim}}
    methods = [Method(f"{name}.{key}", getattr(problem, key), ("t", "x"), {**axes}) for key, axes in shapes.items()]
    return [method for method in methods if method(point) is not None]


def check_zero_mean(problem: Problem, control_variate: Method, point: Arguments) -> None:
    if not source_of(problem).can_redraw:  # A sample's mean is not its law's.
        return
    point = rows_of(point, torch.arange(_DRAWS) % len(point["x"]))
    z = torch.randn(point["z"].shape, generator=torch.Generator().manual_seed(0))

    def sure_mean(z: Tensor, weights: Tensor | float) -> float:
        """The mean, or zero where the sample cannot tell it from zero."""
        # Opposite draws cancel what is linear in the noise, which would otherwise hide a small mean.
        one, opposite = (
            weights * control_variate(point | {"z": noise_from(problem, sign * z, x=point["x"])}).double()
            for sign in (1, -1)
        )
        amounts = (one + opposite) / 2
        is_sure = amounts.mean().abs() > _STANDARD_ERRORS * amounts.std() / _DRAWS**0.5 + 1e-4 * one.abs().mean()
        return amounts.mean().item() if is_sure else 0.0

    # A hedge of rare jumps shows only its premium to ordinary draws, so draws that reach the tails must agree.
    if (mean := sure_mean(z, 1.0)) and (not z.shape[1] or sure_mean(*_with_tails(z))):
        raise InputError(
            f"{control_variate.label} has a mean of {mean:.3g} at t = {point['t']:.6g}, which would bias "
            "every value. Subtract its mean over z."
        )


def _with_tails(z: Tensor) -> tuple[Tensor, Tensor]:
    """Normals with one column stretched in half of the rows, and the weights that undo that (Hesterberg, 1995)."""
    rows, columns = torch.arange(len(z))[:, None], z.shape[1]
    z = torch.where(rows % (2 * columns) == torch.arange(columns), _STRETCH * z, z)
    ratios = (z.double() ** 2 * (1 - _STRETCH**-2) / 2).exp() / _STRETCH
    return z, 2 / (1 + ratios.mean(1))


def tied_to_the_cpu(problem: Problem, point: Arguments) -> list[str]:
    """The methods that make tensors on the CPU wherever the state is. Torch's meta device stands in for a GPU."""
    meta, tied = torch.device("meta"), []
    elsewhere = {name: value.to(meta) for name, value in point.items()}
    for method in methods_of(converted(problem, torch.float32, meta), elsewhere).values():
        try:
            if getattr(method(elsewhere), "device", meta) != meta:
                tied.append(method.label)
        except InputError as error:  # Reading a value fails too, but only because this device holds none.
            if "device" in str(error) and "cpu" in str(error).lower():
                tied.append(method.label)
    return tied

"""Derivatives of a fixed policy's value, by finite differences on common random numbers (Glasserman, 2004).

Differences need no gradient, so they see jumps in a cost, and reach whatever a constructor does with a parameter.
"""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from operator import or_
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from plfeedback.analysis.estimate import Case, Estimate, replicate
from plfeedback.analysis.evaluation import as_reported, fingerprint, sign, starting_at
from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.analysis.optimality.duality import marks_of_limits
from plfeedback.analysis.priced import charge_for, check_even
from plfeedback.base.errors import InputError, PLFeedbackWarning, call_named, unknown_name
from plfeedback.base.numbers import positive
from plfeedback.base.precision import precise
from plfeedback.base.validators import Numbers
from plfeedback.checks.probe import validated
from plfeedback.learning.spec import as_trained
from plfeedback.model.initial import InitialLaw
from plfeedback.model.problem import Problem
from plfeedback.model.recipe import Settings
from plfeedback.simulation.constrained import check_dates
from plfeedback.simulation.paths import Stream
from plfeedback.simulation.simulator import Simulator

# Second-order formulas, as weights by multiples of the step. One-sided ones serve at the edge of a parameter's range.
_CENTRAL = {-1: -0.5, 1: 0.5}
_FORWARD = {0: -1.5, 1: 2.0, 2: -0.5}
_BACKWARD = {-k: -weight for k, weight in _FORWARD.items()}
_SHARE_OF_SPREAD, _SHARE_OF_SIZE = 2.0**-7, 2.0**-13
_ERROR_OF_A_PRICE = 0.03
"""Training gives a price no error bar, so this share of it is allowed for as a standard error."""


class Sensitivities(NamedTuple):
    """A value, and its derivatives with the policy's weights held fixed, and with side constraints at their prices.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback_finance.merton import Merton
        >>> solution = solve(Merton(), time_steps=2, iterations=20)
        >>> (by_wealth,) = solution.sensitivities([], paths=1024).state
        >>> by_wealth.value > 0
        True
    """

    value: Estimate
    """The value itself, on the same paths."""
    state: list[Estimate]
    """The value's derivative by each coordinate of the initial state."""
    parameters: dict[str, Estimate]
    """Its derivative by each parameter. The entries of a list are named as `volatilities[0]`."""


class Parameter(NamedTuple):
    value: float
    step: float
    simulator_at: Callable[[float], Simulator]
    """Raises `InputError` for a value that the problem refuses."""


def sensitivities(
    simulator: Simulator,
    parameters: Mapping[str, Parameter],
    prices: Mapping[str, float],
    *,
    state: bool = True,
    at: Numbers | None = None,
    paths: int | None = None,
    seed: int = 0,
) -> Sensitivities:
    """`prices` are those of the side constraints that bind."""
    initial, reported = starting_at(simulator.problem, at), sign(simulator.problem)
    cases = [Case(simulator, initial)]

    def difference(case_at: Callable[[float], Case], formula: dict[int, float], step: float) -> dict[int, float]:
        moved = {k: case_at(k * step) for k in formula if k}
        places = {0: 0} | {k: len(cases) + n for n, k in enumerate(moved)}
        cases.extend(moved.values())
        return {places[k]: reported * weight / step for k, weight in formula.items()}

    def by_state(index: int, step: float) -> dict[int, float]:
        case_of = HowToAnalyse.of(simulator.problem).with_initial_law if at is None else Case
        return difference(lambda shift: case_of(simulator, _Shifted(initial, index, shift)), _CENTRAL, step)

    def by_parameter(name: str, parameter: Parameter) -> dict[int, float]:
        def case_at(change: float) -> Case:
            moved = parameter.simulator_at(parameter.value + change)
            HowToAnalyse.of(simulator.problem).check_comparable(moved.problem)
            check_dates(moved.problem, moved.grid)
            return Case(moved, starting_at(moved.problem, at))

        for formula in (_CENTRAL, _FORWARD, _BACKWARD):
            try:
                return difference(case_at, formula, parameter.step)
            except InputError as error:
                refusal = error
        raise InputError(f"{name} cannot be moved either way from {parameter.value:g}. {refusal}")

    of_state = [by_state(*each) for each in enumerate(_state_steps(simulator, initial))] if state else []
    of_parameters = {name: by_parameter(name, parameter) for name, parameter in parameters.items()}
    of_costs, moves, plain = (
        [*of_state, *of_parameters.values()],
        ["the state"] * len(of_state) + [*of_parameters],
        cases[:],
    )
    of_charges: list[list[dict[int, float]]] = [[] for _ in of_costs]
    for name, price in prices.items():  # The same differences, of the constraint's term in the Lagrangian.
        for what, weights, charges in zip(moves, of_costs, of_charges, strict=True):
            check_even(name, what, plain[0], [plain[n] for n in weights])
            charges.append({len(cases) + n: weight for n, weight in weights.items()})
        cases += [case._replace(measure=charge_for(name, price)) for case in plain]
    figures = [{0: float(reported)}, *map(partial(reduce, or_), of_charges, of_costs)]
    found = replicate(cases, [*figures, *chain(*of_charges)], paths=paths, seed=seed, nearby=True).estimates
    names, charged = ["The value", *(f"The derivative by {what}" for what in moves)], iter(found[len(figures) :])
    value, *estimates = as_reported(found[: len(figures)], names, cases, figures, seed)

    def with_unseen_errors(weights: dict[int, float], estimate: Estimate) -> Estimate:
        # Rounded constants and prices err alike on every path, so the replicates' spread does not show them.
        rounding = torch.finfo(simulator.dtype).eps * abs(value.value) * sum(map(abs, weights.values()))
        of_prices = [_ERROR_OF_A_PRICE * next(charged).value for _ in prices]
        return replace(estimate, stderr=math.hypot(estimate.stderr, rounding, *of_prices))

    derivatives = [*map(with_unseen_errors, of_costs, estimates)]
    by_name = dict(zip(of_parameters, derivatives[len(of_state) :], strict=True))
    return Sensitivities(value, derivatives[: len(of_state)], by_name)


def _state_steps(simulator: Simulator, initial: InitialLaw) -> list[float]:
    """Small against how far each state moves, large against its rounding, and a power of two, which adds exactly."""
    batch = simulator.path_source(initial=initial).batch(128, (0, Stream.PILOT))
    states = precise(simulator.paths(batch, record=True).states).flatten(0, 1).nan_to_num(0.0, 0.0, 0.0)
    spread, size = states.std(0), batch.initial.abs().mean(0).to(states)
    spread = torch.where(spread > 0, spread, torch.where(size > 0, size, 1.0))
    return torch.maximum(_SHARE_OF_SPREAD * spread, _SHARE_OF_SIZE * size).log2().round().exp2().tolist()


class _Shifted(InitialLaw):
    def __init__(self, law: InitialLaw, index: int, shift: float) -> None:
        self.dim, self.noise_dim, self._law = law.dim, law.noise_dim, law
        self._shift = shift * (torch.arange(law.dim) == index).double()

    def transform(self, z: Tensor) -> Tensor:
        return self._law.transform(z) + self._shift.to(z)


_RELATIVE_STEP = 2.0**-9
_STEP_FROM_ZERO = 1e-4


def parameters_of(
    simulator: Simulator, problem: Problem, settings: Settings, names: Sequence[str] | None, steps: Mapping[str, float]
) -> dict[str, Parameter]:
    """The named arguments of the problem's constructor, or entries of them, or by default all that are real numbers."""
    arguments, cls = problem.arguments(), type(problem)
    real = {key: _entries(key, value) for key, value in arguments.items() if _is_real(cls, key, value)}
    known = {label: (key, index) for key, entries in real.items() for label, index in entries.items()}
    names = [names] if isinstance(names, str) else list(real if names is None else names)
    for name in (*names, *steps):
        if name not in real and name not in known:
            raise InputError(
                f"{unknown_name(f'parameter of {cls.__name__}', name, real)} A parameter is an argument of the "
                "problem's constructor that holds real numbers."
            )

    if names:
        why = "a derivative by a parameter would miss how the policy responds (parameters=[] leaves those out)"
        HowToAnalyse.of(problem).require_an_optimum(why)

    def rebuilt(changes: dict[str, Any]) -> Simulator:
        changed = call_named(cls.__name__, cls, **arguments | changes)
        return simulator.derived(problem=as_trained(validated(changed), settings))

    def simulator_at(key: str, index: tuple[int, ...], value: float) -> Simulator:
        return rebuilt({key: _replaced(arguments[key], index, value)})

    found = {}
    for label in (label for name in names for label in real.get(name, [name])):
        key, index = known[label]
        value = _array(arguments[key])[index].item()
        step = steps.get(label, steps.get(key))
        step = _default_step(label, value) if step is None else positive(f"The step of {label}", step)
        found[label] = Parameter(value, step, partial(simulator_at, key, index))
    if found and not _is_same(rebuilt({}), simulator):
        raise InputError(
            f"{cls.__name__} was changed after it was built, so its constructor no longer gives this problem. Pass "
            "every parameter to the constructor, or ask for parameters=[]."
        )
    return found


def _is_same(*both: Simulator) -> bool:
    first, second = ([*fingerprint(each), *marks_of_limits(each)] for each in both)
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-4, atol=0, equal_nan=True)


def _default_step(label: str, value: float) -> float:
    if value:
        return _RELATIVE_STEP * abs(value)
    warnings.warn(
        f"{label} is zero, which gives no scale, so it is moved by {_STEP_FROM_ZERO:g}. If that is not small for "
        f"it, pass steps={{{label!r}: ...}} or --step {label}=...",
        PLFeedbackWarning,
        stacklevel=4,
    )
    return _STEP_FROM_ZERO


def _array(value: Any) -> np.ndarray:
    return np.array(value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else value)


def _is_real(cls: type[Problem], key: str, value: Any) -> bool:
    """Whole numbers count only where the constructor asks for a float, as in `strike=100`."""
    try:
        array = _array(value)
    except (ValueError, TypeError, RuntimeError):
        return False
    declared = inspect.signature(cls.__init__).parameters.get(key)
    wants_float = declared is not None and ("float" in str(declared.annotation) or isinstance(declared.default, float))
    return (array.dtype.kind == "f" or (array.dtype.kind == "i" and wants_float)) and math.isfinite(array.sum())


def _entries(key: str, value: Any) -> dict[str, tuple[int, ...]]:
    return {key + "".join(f"[{i}]" for i in index): index for index in np.ndindex(_array(value).shape)}


def _replaced(whole: Any, index: tuple[int, ...], value: float) -> Any:
    array = _array(whole).astype(float)
    array[index] = value
    if isinstance(whole, torch.Tensor):
        return torch.tensor(array, dtype=whole.dtype if whole.is_floating_point() else None, device=whole.device)
    return array if isinstance(whole, np.ndarray) else array.tolist()

"""Torch's operations in terms of the kernel's, with the same gradients at kinks.

Keys are ATen names. Tensor arguments arrive as `Scalar`s, and so do numbers that ATen allows to be tensors.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import Any

from plfeedback.simulation.fast.graph import Scalar, Unsupported


def _direct(name: str) -> Callable[..., Scalar]:
    return lambda x, *others: x.op(name, *others)


def truth(x: Scalar) -> Scalar:
    return 1 - x.equals(0)


def truncated(x: Scalar) -> Scalar:
    return x.op("sign") * x.op("abs").op("floor")


def _clamp(x: Scalar, low: Any = None, high: Any = None) -> Scalar:
    if low is not None:
        x = x.op("at_least", low)
    return x if high is None else x.op("at_most", high)


def _power(x: Any, exponent: Any) -> Scalar:
    if not isinstance(x, Scalar):
        x = exponent.constant(x)
    if isinstance(exponent, Scalar):
        return x.op("pow", exponent)
    if exponent < 0 and (2 * exponent) % 1 == 0 and exponent >= -8:
        return 1 / _power(x, -exponent)
    if exponent in range(9):
        return reduce(Scalar.__mul__, [x] * int(exponent), x.constant(1))
    return x.op("sqrt") if exponent == 0.5 else x.op("pow", exponent)


def _divide(x: Scalar, y: Any, rounding_mode: str | None = None) -> Scalar:
    if rounding_mode is not None:
        raise Unsupported("it has no rounding division")
    return x / y


def _lerp(start: Scalar, end: Scalar, weight: Any) -> Scalar:
    weight = weight if isinstance(weight, Scalar) else start.constant(weight)
    return (weight < 0.5).where(start + weight * (end - start), end - (end - start) * (1 - weight))


def _softplus(x: Scalar, beta: float = 1, threshold: float = 20) -> Scalar:
    scaled = x * beta
    return (scaled > threshold).where(x, scaled.op("at_most", threshold).op("exp").op("log1p") / beta)


def _elu(x: Scalar, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Scalar:
    return scale * (x > 0).where(x, alpha * (x.op("at_most", 0) * input_scale).op("expm1"))


def _gelu(x: Scalar, approximate: str = "none") -> Scalar:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)).op("tanh"))
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).op("erf"))


def total(terms: list[Scalar]) -> Scalar:
    return reduce(Scalar.__add__, terms)


def _largest(terms: list[Scalar]) -> Scalar:
    return reduce(lambda a, b: a.op("max", b), terms)


def _shared_extreme(name: str) -> Callable[[list[Scalar]], Scalar]:
    def extreme(terms: list[Scalar]) -> Scalar:
        # As in torch, ties share the gradient evenly.
        value = reduce(lambda a, b: a.op(name, b), terms).op("detach")
        ties = [term.equals(value) for term in terms]
        tied = total([tie.where(term, 0) for tie, term in zip(ties, terms, strict=True)])
        return value.op("with_gradient_of", tied / total(ties))

    return extreme


def first_extreme(terms: list[Scalar], *, largest: bool) -> tuple[Scalar, Scalar]:
    """The value and index of the first extreme term, which takes the whole gradient."""
    value, index = terms[0], terms[0].constant(0)
    for position, term in enumerate(terms[1:], start=1):
        better = (term > value if largest else term < value).op("max", 1 - term.equals(term))
        value, index = better.where(term, value), better.where(position, index)
    return value, index


def _logsumexp(terms: list[Scalar]) -> Scalar:
    shift = _largest(terms).op("detach")
    shift = shift.op("abs").equals(math.inf).where(0, shift)
    return total([(term - shift).op("exp") for term in terms]).op("log") + shift


def _softmax(terms: list[Scalar]) -> list[Scalar]:
    shift = _largest(terms).op("detach")
    weights = [(term - shift).op("exp") for term in terms]
    whole = total(weights)
    return [weight / whole for weight in weights]


def _log_softmax(terms: list[Scalar]) -> list[Scalar]:
    whole = _logsumexp(terms)
    return [term - whole for term in terms]


def norm(terms: list[Scalar], order: float) -> Scalar:
    if order == 2:
        return total([term * term for term in terms]).op("norm_root")
    if order in (1, math.inf):
        return (total if order == 1 else _shared_extreme("max"))([term.op("abs") for term in terms])
    raise Unsupported(f"it has no norm of order {order}")


def variance(terms: list[Scalar], correction: float | None) -> Scalar:
    mean = total(terms) / len(terms)
    return total([(t - mean) * (t - mean) for t in terms]) / (len(terms) - (1 if correction is None else correction))


_SAME_NAME = (
    "add sub mul neg sqrt exp expm1 log log1p tanh sigmoid sin cos erf erfc atan2 abs sign floor round lt le eq"
)

ELEMENTWISE: dict[str, Callable[..., Scalar]] = {name: _direct(name) for name in _SAME_NAME.split()} | {
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "div": _divide,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.op("sqrt"),
    "pow": _power,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": _lerp,
    "hypot": lambda x, y: (x * x + y * y).op("sqrt"),
    "exp2": lambda x: (x * math.log(2)).op("exp"),
    "log2": lambda x: x.op("log") / math.log(2),
    "log10": lambda x: x.op("log") / math.log(10),
    "logaddexp": lambda x, y: _logsumexp([x, y]),
    "tan": lambda x: x.op("sin") / x.op("cos"),
    "atan": lambda x: x.op("atan2", 1),
    "sinh": lambda x: (x.op("expm1") - (-x).op("expm1")) / 2,
    "cosh": lambda x: (x.op("exp") + (-x).op("exp")) / 2,
    "sgn": _direct("sign"),
    "ceil": lambda x: -(-x).op("floor"),
    "trunc": truncated,
    "maximum": _direct("max"),
    "minimum": _direct("min"),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "relu": lambda x: (x <= 0).where(0, x),
    "leaky_relu": lambda x, slope=0.01: (x > 0).where(x, x * slope),
    "silu": lambda x: x.op("silu", x.op("sigmoid")),
    "softplus": _softplus,
    "elu": _elu,
    "gelu": _gelu,
    "where": Scalar.where,
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: (x.constant(0) + y) <= x,
    "ne": lambda x, y: 1 - x.equals(y),
    "isnan": lambda x: 1 - x.equals(x),
    "isinf": lambda x: x.op("abs").equals(math.inf),
    "logical_not": lambda x: x.equals(0),
    "logical_and": lambda x, y: truth(x) * truth(y),
    "logical_or": lambda x, y: truth(x).op("max", truth(y)),
    "logical_xor": lambda x, y: 1 - truth(x).equals(truth(y)),
}

REDUCTIONS: dict[str, Callable[[list[Scalar]], Scalar]] = {
    "sum": total,
    "mean": lambda terms: total(terms) / len(terms),
    "prod": lambda terms: reduce(Scalar.__mul__, terms),
    "amax": _shared_extreme("max"),
    "amin": _shared_extreme("min"),
    "argmax": lambda terms: first_extreme(terms, largest=True)[1],
    "argmin": lambda terms: first_extreme(terms, largest=False)[1],
    "logsumexp": _logsumexp,
    "any": lambda terms: _largest([truth(term) for term in terms]),
    "all": lambda terms: reduce(Scalar.__mul__, [truth(term) for term in terms]),
}

ALONG_AN_AXIS: dict[str, Callable[[list[Scalar]], list[Scalar]]] = {
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "cumsum": lambda terms: list(accumulate(terms, Scalar.__add__)),
    "cumprod": lambda terms: list(accumulate(terms, Scalar.__mul__)),
}

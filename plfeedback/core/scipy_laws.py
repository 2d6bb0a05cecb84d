"""What the product needs to know about SciPy's laws. It imports `scipy.stats`, which is slow, only for a stored one."""

import sys
from importlib import import_module
from typing import Any

import numpy as np

from plfeedback.errors import InputError


def is_family(value: object) -> bool:
    """Whether it is a law of one number whose parameters are still open, such as `scipy.stats.poisson`."""
    stats = sys.modules.get("scipy.stats")
    return stats is not None and isinstance(value, stats.rv_continuous | stats.rv_discrete)


def is_law(value: Any) -> bool:
    """Whether it is a frozen law of one number, or a family that needs no parameters."""
    return value.numargs == 0 if is_family(value) else is_family(getattr(value, "dist", None))


def frozen(law: Any) -> Any:
    return law() if is_family(law) else law


def is_discrete(law: Any) -> bool:
    return hasattr(law.dist, "pmf")


def parameters_of(law: Any) -> dict[str, Any]:
    """Those that a frozen law was given, by name."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, law.args, strict=False)) | law.kwds


def coordinates_of(law: Any) -> list[Any]:
    """A copy of a frozen law, or one law for each entry if its parameters are arrays."""
    parameters = parameters_of(law)
    with np.errstate(all="ignore"):
        medians = np.asarray(law.median())
    if medians.size == 0 or not np.isfinite(medians).all():
        shown = ", ".join(f"{name}={value}" for name, value in parameters.items())
        raise InputError(f"SciPy has no law {law.dist.name}({shown}). Give parameters within the law's range.")
    if medians.ndim > 1:
        raise InputError(
            f"The parameters of this {law.dist.name} law have shape {medians.shape}. Give numbers, or flat lists with "
            "one entry for each coordinate."
        )
    if medians.ndim == 0:
        return [law.dist(**parameters)]
    columns = zip(*np.broadcast_arrays(*parameters.values()), strict=True)
    return [law.dist(**dict(zip(parameters, column, strict=True))) for column in columns]


def described(law: Any) -> dict[str, Any] | None:
    """The arguments of `rebuilt`, unless the family is the user's own."""
    law, stats = frozen(law), sys.modules["scipy.stats"]
    if hasattr(law.dist, "xk"):
        return {"family": "rv_discrete", "values": [law.dist.xk, law.dist.pk], "parameters": parameters_of(law)}
    is_stock = type(getattr(stats, str(law.dist.name), None)) is type(law.dist)
    return {"family": law.dist.name, "parameters": parameters_of(law)} if is_stock else None


def rebuilt(family: str, parameters: dict[str, Any], values: list[np.ndarray] | None = None) -> Any:
    stats = import_module("scipy.stats")
    found = getattr(stats, family, None) if values is None else stats.rv_discrete(values=values)
    if found is None or not is_family(found):
        raise InputError(f"scipy.stats has no law called {family!r}. Restore the run's config, or upgrade SciPy.")
    return found(**parameters)

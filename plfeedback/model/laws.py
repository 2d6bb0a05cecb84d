"""Laws of a step's noise.

A batch holds standard normals, which `noise_from` alone turns into a problem's noise, by inverse distribution
functions. Tables stand in for SciPy's slow ones, and `scipy.stats`, which is slow to import, is loaded only when a law
needs it. Recorded paths cannot be drawn that way, so their batches hold the noise itself, as a `RecordedNoise`.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from plfeedback.base.errors import InputError
from plfeedback.base.precision import like
from plfeedback.model.lookups import lines_at, steps_at, tables_of
from plfeedback.model.problem import Problem

_FEWEST_SET_ASIDE, _SHARE_SET_ASIDE = 4, 0.2
_AT_ONCE = 1 << 15
_MEMBER_CELLS = 512
"""For each unit of a normal, in the table of a family's laws."""
_CUT_IT = "If you have one long record, cut it into days or weeks, as record.reshape(-1, 24) does for hours."


class Empirical:
    """A `noise_law` under which each step draws one of the `(n, noise)` rows, whatever the other steps drew.

    Args:
        rows: Observations, as an array, a tensor, a data frame or lists. `(n,)` stands for `(n, 1)`.
        weights: `(n,)` relative probabilities. By default, equal ones.

    Example:
        >>> from plfeedback import Empirical
        >>> Empirical([[0.0, 1.0], [2.0, 5.0]], weights=[3, 1]).weights.tolist()
        [0.75, 0.25]
    """

    def __init__(self, rows: Any, weights: Any = None) -> None:
        self.rows = _table("Empirical: rows", rows, ("n", "noise"))
        given = np.ones(len(self.rows)) if weights is None else _table("Empirical: weights", weights, ("n",))
        if len(given) != len(self.rows):
            raise InputError(f"Empirical has {len(self.rows):,} rows but {len(given):,} weights. Give one for each.")
        if given.min() < 0 or given.max() == 0:
            raise InputError(
                f"Empirical: weights must not be negative or all zero, but they run from {given.min():g} to "
                f"{given.max():g}. Give each row's relative probability."
            )
        self.weights, self._arguments = given / given.sum(), {"weights": None if weights is None else given}
        # In order along their main axis, the rows are a nearly monotone function of the normal, as Sobol points need.
        scores = (self.rows - self.rows.mean(0)) / np.where((spread := self.rows.std(0)) > 0, spread, 1.0)
        axis = np.linalg.eigh(scores.T @ scores).eigenvectors[:, -1]
        order = np.argsort((scores @ axis).round(9) * np.sign(axis[abs(axis) > 1e-6][0]), kind="stable")
        self._order = order[given[order] > 0]
        self._outcomes = Outcomes(self.weights[self._order])

    def _draws(self, normals: np.ndarray) -> np.ndarray:
        return self.rows[self._order.take(self._outcomes(normals[..., 0]))]


class Scenarios:
    """A `noise_law` under which each path is one of `(n, steps, noise)` recorded paths.

    They are split in the order given. The first 60% train, the next 20% choose the policy that is kept, and the last
    20% give the reported value. A path counts as one observation, from however many random starts it is followed.
    Asked for more paths than that, `simulate` repeats them and warns. A `control_variate`'s mean is not checked.

    Args:
        paths: The noise of each step of each path, as an array, a tensor or lists. `(n, steps)` has one noise.

    Attributes:
        training, validation, test: The positions of the paths in each part.

    Example:
        >>> import numpy as np
        >>> from plfeedback import Scenarios
        >>> recorded = Scenarios(np.random.default_rng(0).normal(size=(200, 12, 3)))
        >>> recorded.training, recorded.validation, recorded.test
        (range(0, 120), range(120, 160), range(160, 200))
    """

    def __init__(self, paths: Any) -> None:
        self.paths = _table("Scenarios: paths", paths, ("n", "steps", "noise"), f" {_CUT_IT}")
        n, fewest = len(self.paths), round(_FEWEST_SET_ASIDE / _SHARE_SET_ASIDE)
        if n < fewest:
            raise InputError(
                f"Scenarios has {n:,} path{'s' * (n > 1)}, but needs {fewest} or more to split them "
                f"for training, validation and the reported value. The shape is (n, steps, noise). {_CUT_IT} If the "
                "steps are independent of one another, pool them in Empirical."
            )
        aside = round(_SHARE_SET_ASIDE * n)
        self.training, self.validation = range(n - 2 * aside), range(n - 2 * aside, n - aside)
        self.test = range(n - aside, n)

    def _draws(self, normals: np.ndarray, first: int) -> np.ndarray:
        """A path's first normal picks one of the training paths, so that no normals can reach the others."""
        is_one_step, trained = normals.ndim < 3, len(self.training)
        shares = ndtr((normals if is_one_step else normals[0])[..., 0].astype(float))
        rows = np.minimum(shares * trained, trained - 1).astype(int)
        if is_one_step:
            return self.paths[rows, first]
        return np.moveaxis(self.paths[rows, first : first + len(normals)], -2, 0)


class RecordedNoise(Tensor):
    """A problem's noise as it was observed, which needs no transform.

    Torch keeps a tensor's class through slicing, joining and moving. So any part of a batch still says what it holds.
    """

    positions: np.ndarray
    """Of its paths in the record. Only a batch as it was drawn has them."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()


def scenarios_of(problem: Problem) -> Scenarios | None:
    law = getattr(problem, "noise_law", None)
    return law if isinstance(law, Scenarios) else None


def check_recorded_steps(problem: Problem, steps: int) -> None:
    if (recorded := scenarios_of(problem)) and (own := recorded.paths.shape[1]) != steps:
        raise InputError(
            f"The recorded paths of {type(problem).__name__} have {own:,} steps, so it cannot run on {steps:,}. Set "
            f"time_steps to {own}, or give Scenarios paths of shape (n, {steps}, {problem.noise_dim}). {_CUT_IT}"
        )


class ByMember:
    """The `noise_law` of a family, in which each path draws from its own member's.

    One table holds every member's draws at finely spaced normals, so that a whole batch takes one look-up.

    Args:
        column: Of the state, which holds the position of a path's member.
    """

    def __init__(self, members: Sequence[Problem], column: int) -> None:
        cells = (torch.arange(-_REACH * _MEMBER_CELLS, _REACH * _MEMBER_CELLS) + 0.5) / _MEMBER_CELLS
        normals = cells[:, None].expand(-1, members[0].noise_dim)
        self.table, self._column = np.stack([noise_from(each, normals).numpy() for each in members]), column
        self._by_rows = isinstance(getattr(members[0], "noise_law", None), Empirical)

    def _draws(self, normals: np.ndarray, x: Tensor | None) -> np.ndarray:
        members, cells, dim = self.table.shape
        member = members // 2 if x is None else np.nan_to_num(x[:, self._column, None].numpy(force=True)).round()
        rows = np.floor((normals[..., :1] if self._by_rows else normals) * _MEMBER_CELLS) + cells // 2
        rows = rows.clip(0, cells - 1).astype(np.intp) + cells * np.clip(member, 0, members - 1).astype(np.intp)
        return self.table.take(rows * dim + np.arange(dim))

    def _draws_on_device(self, normals: Tensor, x: Tensor | None) -> Tensor:
        (members, cells, dim), (table,) = self.table.shape, tables_of(self, normals, lambda: (self.table,))
        member = (
            members // 2 if x is None else x[:, self._column, None].nan_to_num().round().clamp(0, members - 1).long()
        )
        rows = ((normals[..., :1] if self._by_rows else normals) * _MEMBER_CELLS).floor() + cells // 2
        rows = rows.clamp(0, cells - 1).long() + cells * member
        return table.flatten()[rows * dim + torch.arange(dim, device=rows.device)]


def scenarios_of_all(members: Sequence[Problem]) -> Scenarios | bool | None:
    """The recorded paths that these problems share. `None` if they have none, and `False` if theirs differ."""
    first, *others = map(scenarios_of, members)
    is_shared = all(each is first or (first and each and np.array_equal(each.paths, first.paths)) for each in others)
    return first if is_shared else False


def law_by_member(members: Sequence[Problem], column: int) -> Any:
    """The `noise_law` that these problems share, or else a `ByMember`."""
    first, *others = (getattr(each, "noise_law", None) for each in members)
    if all(each is first for each in others) or isinstance(first, Scenarios):
        return first
    law = ByMember(members, column)
    return first if (law.table == law.table[0]).all() else law


def noise_from(problem: Problem, normals: Tensor, first: int = 0, x: Tensor | None = None) -> Tensor:
    """The problem's noise, from `(..., normals)` standard normals. Those past its `noise_dim` are left as they are.

    Args:
        first: Read only for `Scenarios`: the step of `(batch, normals)`, or the first of `(steps, batch, normals)`.
        x: Read only for `ByMember`: the paths' `(batch, state)` states, on any date. A probe may leave it out.
    """
    if isinstance(normals, RecordedNoise):
        return normals.as_subclass(Tensor)
    if (law := getattr(problem, "noise_law", None)) is None:
        return normals
    own = normals[..., : problem.noise_dim].detach()
    noise = None if own.is_cpu else _drawn_on_device(law, own, x)
    noise = like(torch.from_numpy(_drawn(law, own.cpu().numpy(), first, x)), normals) if noise is None else noise
    return noise if noise.shape == normals.shape else torch.cat([noise, normals[..., problem.noise_dim :]], dim=-1)


def _drawn(law: Any, z: np.ndarray, first: int, x: Tensor | None) -> np.ndarray:
    if isinstance(law, Scenarios):
        draws = law._draws(z, first)
    elif isinstance(law, ByMember):
        draws = law._draws(z, x)
    elif isinstance(law, Empirical):
        draws = law._draws(np.atleast_2d(z)).reshape(z.shape)
    else:
        each, columns = _all_quantiles(law), np.moveaxis(np.atleast_2d(z), -1, 0)
        draws = _in_parts(each[0], columns) if len(each) == 1 else np.stack([*map(_in_parts, each, columns)])
        draws = np.moveaxis(draws, 0, -1).reshape(z.shape)
    return draws


def _in_parts(quantiles: "Quantiles", z: np.ndarray) -> np.ndarray:
    """A table takes several passes, which are far quicker over numbers that stay in the processor's cache."""
    flat, draws = z.reshape(-1), np.empty(z.size, z.dtype)
    for start in range(0, z.size, _AT_ONCE):
        draws[start : start + _AT_ONCE] = quantiles(flat[start : start + _AT_ONCE])
    return draws.reshape(z.shape)


def _all_quantiles(law: Any) -> "list[Quantiles]":
    return [f for part in (law if isinstance(law, list | tuple) else [law]) for f in quantiles_of(part)]


def _drawn_on_device(law: Any, z: Tensor, x: Tensor | None) -> Tensor | None:
    """The same draws from tables on the device, so that nothing waits for it. `None` if the law has no table."""
    if isinstance(law, Scenarios):
        return None
    if isinstance(law, ByMember):
        return law._draws_on_device(z, x)
    if isinstance(law, Empirical):
        return steps_at(z[..., 0], law, lambda: (law._outcomes._edges, law.rows[law._order]))
    if not all(isinstance(f, _Cubics | _Among) for f in _all_quantiles(law)):
        return None
    each: list[Any] = _all_quantiles(law)
    if len(each) == 1:
        return each[0].on_device(z)
    return torch.stack([f.on_device(column) for f, column in zip(each, z.unbind(-1), strict=True)], dim=-1)


def _table(name: str, given: Any, axes: tuple[str, ...], hint: str = "") -> np.ndarray:
    """A copy in float64 that cannot be written to. The axis of a single noise may be left out."""
    shape = f"({', '.join(axes)}{',' * (len(axes) == 1)})"
    try:
        table = _as_floats(given)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be numbers of shape {shape}, but NumPy cannot read them as that: {error}. Give rows of equal "
            "length, with no dates or text."
        ) from None
    if table.size == 0 or table.ndim not in (len(axes), max(len(axes) - 1, 1)):
        raise InputError(f"{name} has shape {table.shape}. Give {shape} numbers, with no empty axis.{hint}")
    if not (is_usable := abs(table) <= np.finfo(np.float32).max).all():
        place = np.argwhere(~is_usable)[0].tolist()
        raise InputError(f"{name} holds {table[tuple(place)]} at {place}. Drop or fill what is missing.")
    table.flags.writeable = False
    return table if table.ndim == len(axes) else table[..., None]


def _as_floats(given: Any) -> np.ndarray:
    """NumPy alone would count dates in days, drop imaginary parts, and read what lies under a mask."""
    array = np.ma.asarray(given.numpy(force=True) if isinstance(given, Tensor) else given)
    if array.dtype.kind in "Mmc":
        raise TypeError(f"they are of type {array.dtype}")
    return np.array(np.ma.filled(array.astype(float), np.nan))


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


_REACH, _FARTHEST = 6, 8.0
"""Tables cover normals up to the first size. Beyond the second, one minus a probability rounds to one."""
_SMOOTH_CELLS, _GUIDE_CELLS, _LINE_CELLS = 64, 1024, 4096
"""For each unit of a normal."""
_OF_A_DRAW, _OF_A_CELL = 3e-8, 1e-5
"""A cubic may err by these shares of the draw and of its rise across the cell. Both are under float32's rounding."""
_HALF_WIDTHS, _LEFT_OUT = (1 << 6, 1 << 10, 1 << 14, 1 << 19), 1e-12
"""A table of whole numbers widens until it leaves out no more than this probability."""

Quantiles = Callable[[np.ndarray], np.ndarray]
"""From standard normals to draws, in the same shape."""

_tables: WeakKeyDictionary[Any, list[Quantiles]] = WeakKeyDictionary()


def quantiles_of(law: Any) -> list[Quantiles]:
    """One function for a SciPy law, or one for each coordinate if its parameters are arrays."""
    if law not in _tables:
        # They hold copies of the law, and so do not keep it alive.
        _tables[law] = [(_discrete if is_discrete(each) else _Cubics)(each) for each in coordinates_of(frozen(law))]
    return _tables[law]


class Outcomes:
    """Gives the position of the outcome that each normal stands for, by a guide table (Chen and Asau, 1974)."""

    def __init__(self, probabilities: np.ndarray) -> None:
        cumulative = probabilities.cumsum()
        self._edges = ndtri(cumulative[:-1] / cumulative[-1])
        at_nodes = self._edges.searchsorted(np.linspace(-_REACH, _REACH, 2 * _REACH * _GUIDE_CELLS + 1))
        # Most cells lie within one outcome, and need no search.
        self._guide = np.where(at_nodes[:-1] == at_nodes[1:], at_nodes[1:], -1)
        self._guide[[0, -1]] = -1

    def __call__(self, z: np.ndarray) -> np.ndarray:
        positions = self._guide.take(np.floor(z * _GUIDE_CELLS).astype(np.intp) + _REACH * _GUIDE_CELLS, mode="clip")
        unsure = positions < 0
        positions[unsure] = self._edges.searchsorted(z[unsure])
        return positions


class _Cubics:
    """A cubic on each short stretch of the normal. Where that errs, as at a kink or far in a tail, SciPy is asked.

    This is numerical inversion by Hermite interpolation (Hörmann and Leydold, 2003).
    """

    def __init__(self, law: Any) -> None:
        self._law, places = law, np.array([0, 1 / 3, 2 / 3, 1, 1 / 2])
        starts = np.arange(-_REACH * _SMOOTH_CELLS, _REACH * _SMOOTH_CELLS)
        values, powers = _exact(law, (starts + places[:, None]) / _SMOOTH_CELLS), np.vander(places, 4)
        with np.errstate(all="ignore"):
            rises = values - values[0]
            cubics = np.linalg.inv(powers[:4]) @ rises[:4]
            is_close = abs(powers[4] @ cubics - rises[4]) <= _OF_A_DRAW * abs(values[4]) + _OF_A_CELL * rises[3]
        cubics[3], is_close[[0, -1]] = values[0], False
        self._cubics = np.where(is_close, cubics, np.nan)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        starts = np.floor(scaled := z * _SMOOTH_CELLS)
        cells, within = starts.astype(np.intp) + _REACH * _SMOOTH_CELLS, scaled - starts
        draws = self._cubics[0].take(cells, mode="clip")
        for coefficients in self._cubics[1:]:
            draws *= within
            draws += coefficients.take(cells, mode="clip")
        if (unsure := np.isnan(draws)).any():
            draws[unsure] = _exact(self._law, z[unsure])
        return draws

    def on_device(self, z: Tensor) -> Tensor:
        """A device cannot ask SciPy, so it has lines on much shorter stretches."""

        def nodes() -> tuple[np.ndarray, np.ndarray]:
            far = np.arange(_REACH, _FARTHEST, 1 / _SMOOTH_CELLS) + 1 / _SMOOTH_CELLS
            at = np.concatenate([-far[::-1], np.linspace(-_REACH, _REACH, 2 * _REACH * _LINE_CELLS + 1), far])
            return at, self(at)

        return lines_at(z, self, nodes)


def _discrete(law: Any) -> Quantiles:
    parameters = parameters_of(law)
    shift = parameters.pop("loc", 0)
    if hasattr(law.dist, "xk"):  # It was made from its values, which need not be whole.
        return _Among(law.dist.xk + shift, Outcomes(law.dist.pk))
    whole = law.dist(**parameters)
    (least, most), median = whole.support(), whole.median()
    for half in _HALF_WIDTHS:
        low, high = max(median - half, least), min(median + half, most)
        if whole.cdf(low - 1) + whole.sf(high) <= _LEFT_OUT:
            values = np.arange(low, high + 1)
            return _Among(values + shift, Outcomes(whole.pmf(values)))
    if "_ppf" not in vars(type(law.dist)):  # SciPy's general one adds up every probability below its answer.
        raise InputError(
            f"The tail of this {law.dist.name} law reaches over more than a million whole numbers, and SciPy cannot "
            "invert it in bounded memory. Use a continuous law with the same tail, such as pareto, or a truncated one."
        )
    return partial(_exact, law)


class _Among:
    def __init__(self, values: np.ndarray, outcomes: Outcomes) -> None:
        self._values, self._outcomes = values, outcomes

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self._values.take(self._outcomes(z))

    def on_device(self, z: Tensor) -> Tensor:
        return steps_at(z, self, lambda: (self._outcomes._edges, self._values))


def _exact(law: Any, z: np.ndarray) -> np.ndarray:
    """Each tail from its own end, where small probabilities keep their digits."""
    tails, upper, draws = ndtr(-np.minimum(abs(z.astype(float)), _FARTHEST)), z > 0, np.empty(z.shape)
    with np.errstate(all="ignore"):
        for side, inverse in ((upper, law.isf), (~upper, law.ppf)):
            if side.any():
                draws[side] = inverse(tails[side])
    return draws

"""Notices that a problem or a policy was changed. The fast path holds their numbers as they were when it traced."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from operator import attrgetter, getitem, is_
from typing import Any

import numpy as np
import torch
from torch import Tensor

from plfeedback.core.conversion import SCALARS
from plfeedback.simulation.reachable import Holder, reachable

_NEAR_PLACES, _NEAR_HOLDERS, _NEAR_ARRAYS, _SMALL = 192, 32, 8, 256
"""A quick look covers this many of the nearest places, holders and arrays, and only arrays up to this size."""
_WHOLE = object()
"""The key that stands for the length of a holder, or the contents of an array."""
_IS_TRAINED = attrgetter("requires_grad")

Place = tuple[int, Any]


class Watch:
    """Remembers all that can be reached from `roots`.

    Args:
        weights: Tensors whose values may change freely.
        exercise: Runs the user's code once. What that changes, such as a cache or a count of calls, is not watched.
    """

    def __init__(self, *roots: Any, weights: Iterable[Tensor], exercise: Callable[[], object]) -> None:
        self._roots, self._weights = roots, {id(tensor) for tensor in weights}
        self._ignored: set[Place] = set()
        self._remember()
        with suppress(Exception):  # The simulation reports it.
            exercise()
        if own := set(self._differences()):
            # An object's first use may add attributes, but later ones are the user's.
            objects = {id(each.owner) for each in self._holders if each.owner is not each.entries}
            self._ignored = {(owner, key) for owner, key in own if key is not _WHOLE or owner not in objects}
            self._remember()

    def changed(self, *, quickly: bool = False) -> bool:
        if quickly and self._looks_the_same():
            return False
        return next(self._differences(), None) is not None

    def _remember(self) -> None:
        found = list(reachable(*self._roots, ignored=self._ignored))
        watched = [each for each in found if (id(getattr(each, "owner", each)), _WHOLE) not in self._ignored]
        self._holders = [each for each in watched if isinstance(each, Holder)]
        self._values = [[holder.entries[key] for key in holder.keys] for holder in self._holders]
        self._lengths = [len(holder.entries) if holder.is_whole else 0 for holder in self._holders]
        self._arrays = [(a, self._reading(a)) for a in watched if isinstance(a, Tensor | np.ndarray)]

        near = [(each.entries, key, each.entries[key]) for each in self._holders for key in each.keys][:_NEAR_PLACES]
        self._near = [[place[n] for place in near] for n in range(3)]
        self._sized = [holder.entries for holder in self._holders if holder.is_whole][:_NEAR_HOLDERS]
        self._sizes = [*map(len, self._sized)]
        small = [a for a, _ in self._arrays if np.prod(a.shape) <= _SMALL and id(a) not in self._weights]
        self._views = [view for view in map(_as_numpy, small[:_NEAR_ARRAYS]) if view is not None]
        self._near_weights = [a for a, _ in self._arrays if id(a) in self._weights][:_NEAR_ARRAYS]
        self._trained = [*map(_IS_TRAINED, self._near_weights)]
        self._contents = [*map(np.ndarray.tobytes, self._views)]

    def _looks_the_same(self) -> bool:
        entries, keys, values = self._near
        try:
            return (
                [*map(len, self._sized)] == self._sizes
                and all(map(is_, map(getitem, entries, keys), values))
                and [*map(np.ndarray.tobytes, self._views)] == self._contents
                and [*map(_IS_TRAINED, self._near_weights)] == self._trained
            )
        except LookupError:
            return False

    def _differences(self) -> Iterator[Place]:
        for (owner, entries, keys, is_whole), values, length in zip(
            self._holders, self._values, self._lengths, strict=True
        ):
            if is_whole and len(entries) != length:
                yield id(owner), _WHOLE
                if owner is not entries:
                    yield from ((id(owner), key) for key in entries if key not in keys)
            for key, value in zip(keys, values, strict=True):
                try:
                    now = entries[key]
                except LookupError:
                    now = _WHOLE
                if now is not value and not (type(now) is type(value) and _is_number(now) and now == value):
                    yield id(owner), key
        yield from ((id(array), _WHOLE) for array, reading in self._arrays if self._reading(array) != reading)

    def _reading(self, array: Tensor | np.ndarray) -> object:
        if isinstance(array, Tensor) and id(array) in self._weights:
            return array.requires_grad
        # A write through `.data` or numpy leaves the version as it was.
        if (view := _as_numpy(array)) is not None:
            return zlib.crc32(view.tobytes())
        return array._version if isinstance(array, Tensor) and not array.is_inference() else None


def _as_numpy(array: Tensor | np.ndarray) -> np.ndarray | None:
    if isinstance(array, np.ndarray):
        return array
    is_plain = array.device.type == "cpu" and array.layout == torch.strided and array.dtype != torch.bfloat16
    return array.numpy(force=True) if is_plain else None


def _is_number(value: object) -> bool:
    return type(value) in SCALARS or isinstance(value, np.generic)

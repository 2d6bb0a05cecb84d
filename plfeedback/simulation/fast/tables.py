"""Work that all paths share. It stays in torch, outside the loop, and reaches the kernel as flat tables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from plfeedback.simulation.fast.graph import Unsupported


@dataclass(eq=False)
class Shared:
    """A tensor that is the same for every path: a source, or the result of an operation on other shared tensors."""

    source: Tensor | None = None
    call: tuple[Callable[..., Any], Any, Any, int] | None = None
    """The operation, its arguments and keywords, and which of its results this is."""
    timed: bool = False
    """It differs from step to step."""
    mutable: bool = False
    """It depends on the policy's parameters or buffers, so it differs from call to call."""
    trainable: bool = False


@dataclass(eq=False)
class View:
    """Some elements of a shared tensor, by flat index. Without an index, all of it."""

    shared: Shared
    index: Tensor | None


class Table(NamedTuple):
    values: Tensor
    """Contiguous float32."""
    timed: bool
    """Whether its first axis is the step."""


class Tables:
    """Evaluates shared tensors for all steps at once. What never changes is evaluated only once."""

    def __init__(self, wanted: Iterable[Shared], clock: Shared, times: Tensor) -> None:
        self._wanted = list(wanted)
        self._fixed: dict[Shared, Tensor] = {clock: times}

    def evaluate(self) -> list[Table]:
        current: dict[Shared, Tensor] = {}
        return [Table(self._value(shared, current).float().contiguous(), shared.timed) for shared in self._wanted]

    def _value(self, shared: Shared, current: dict[Shared, Tensor]) -> Tensor:
        if shared.source is not None:
            return shared.source
        known = current if shared.mutable else self._fixed
        if shared not in known:
            known[shared] = self._replay(shared, current)
        return known[shared]

    def _replay(self, shared: Shared, current: dict[Shared, Tensor]) -> Tensor:
        assert shared.call is not None
        function, args, kwargs, position = shared.call
        inputs = list(dict.fromkeys(a.shared for a in tree_leaves((args, kwargs)) if isinstance(a, View)))
        values = [self._value(each, current) for each in inputs]

        def once(*tensors: Tensor) -> Tensor:
            by_shared = dict(zip(inputs, tensors, strict=True))

            def resolve(arg: Any) -> Any:
                if not isinstance(arg, View):
                    return arg
                return by_shared[arg.shared] if arg.index is None else by_shared[arg.shared].reshape(-1)[arg.index]

            return tree_leaves(function(*tree_map(resolve, args), **tree_map(resolve, kwargs)))[position]

        if not shared.timed:
            return once(*values)
        try:
            return torch.vmap(once, in_dims=tuple(0 if each.timed else None for each in inputs))(*values)
        except RuntimeError as error:
            raise Unsupported(f"{function} cannot be evaluated for all steps at once") from error

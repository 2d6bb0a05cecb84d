"""Records what a function does to one path, as torch operations with their constants set apart.

Whatever Python did with a member's numbers, from `math.sqrt` to an `if`, has been done by then. So the tapes of two
members are as a rule the same operations on other constants.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
PATH = -1
"""Among what a value depends on: anything that differs from path to path."""
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
_TAKE_TENSORS = set(
    "add sub rsub mul div floor_divide remainder fmod pow lt le gt ge eq ne clamp clamp_min clamp_max lerp where "
    "masked_fill fill".split()
)
"""These take a tensor wherever they take a number, apart from keywords."""
_LEAVE_TORCH = {"numpy", "tolist", "__array__"}
_TAKE_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor"}


class Unrecordable(Exception):
    """The function's course depends on a path's values."""


class Slot(NamedTuple):
    """A value on the tape."""

    number: int


class Call(NamedTuple):
    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: tuple[int, ...]
    is_of_a_path: bool
    """Otherwise it depends on the shared arguments alone, such as the time."""


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """`value` with the function applied to all that is not a list or a tuple."""
    if isinstance(value, list | tuple) and not isinstance(value, Slot):
        return tuple(mapped(function, each) for each in value)
    return function(value)


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple) and not isinstance(value, Slot):
        for each in value:
            yield from leaves(each)
    else:
        yield value


def own_copy(value: Tensor, of_a_path: Tensor) -> Tensor:
    """Under `vmap`, a copy that each path can write into."""
    return of_a_path.new_zeros(value.shape, dtype=value.dtype).copy_(value)


class Tape:
    """One call of `function`. The arguments fill the first slots, and the last one is of a path.

    Attributes:
        constants: The tensors and numbers that the calls read, by slot.
        read: The positions of the shared arguments whose values Python has seen. The tape holds for those values.
        result: `None` if the function gave none.
    """

    def __init__(self, function: Callable[..., Tensor | None], args: Sequence[Tensor], shared: Sequence[int]) -> None:
        recorder = _Recorder({id(arg): frozenset([n if n in shared else PATH]) for n, arg in enumerate(args)})
        with _Exits(recorder), recorder:
            result = function(*args)
        if PATH in recorder.read:
            raise Unrecordable
        self.read, self.calls, self.constants = recorder.read, list[Call](), dict[int, Any]()
        self.size, self._slots = len(args), {id(arg): n for n, arg in enumerate(args)}
        self.like: dict[int, Tensor] = {}
        """For the slot of a call's first result: the tensor whose dtype and device its numbers take."""
        self.of_a_path = {n for n in range(len(args)) if n not in shared}
        for call in recorder.calls:
            self._add(call, recorder.written, anchor=Slot(len(args) - 1))
        self.result = None if result is None else self._slot_of(result)

    @property
    def course(self) -> Hashable:
        """All but the values of the constants."""
        shapes = [(each.shape, each.dtype) if isinstance(each, Tensor) else None for each in self.constants.values()]
        return repr((self.calls, shapes, self.result))

    def _add(self, recorded: Any, written: set[int], anchor: Slot) -> None:
        function, args, kwargs, outputs, new = recorded
        name, given = function.overloadpacket.__name__, [*leaves([args, [*kwargs.values()]])]
        moving = [self._slots[id(each)] for each in given if id(each) in self._slots and isinstance(each, Tensor)]
        if name not in _SHAPE_ONLY and (moving := [slot for slot in moving if slot not in self.constants]):
            takes_tensors = name.removesuffix("_") in _TAKE_TENSORS
            args = mapped(self._slot_of if takes_tensors else self._slot_of_a_tensor, args)
            kwargs = {key: mapped(self._slot_of_a_tensor, value) for key, value in kwargs.items()}
            # Under vmap, the layout in memory is another.
            function = aten.reshape.default if name in ("view", "_unsafe_view") else function
            self.like[self.size] = next((t for t in (*outputs, *_tensors(given)) if t.is_floating_point()), outputs[0])
            self._call(function, args, kwargs, outputs, not self.of_a_path.isdisjoint(moving))
        # What is written into is each path's own, even if it starts as a constant.
        for output, first_values in zip(outputs, new, strict=True):
            if first_values is not None and _storage(output) in written:
                is_known = name not in _SHAPE_ONLY and moving
                self._call(own_copy, (self._slot_of(output if is_known else first_values), anchor), {}, [output], True)

    def _call(self, function: Any, args: Any, kwargs: Any, outputs: list[Tensor], is_of_a_path: bool) -> None:
        results = tuple(range(self.size, self.size + len(outputs)))
        self._slots |= dict(zip(map(id, outputs), results, strict=True))
        self.of_a_path.update(results if is_of_a_path else ())
        self.size += len(outputs)
        self.calls.append(Call(function, args, kwargs, results, is_of_a_path))

    def _slot_of_a_tensor(self, value: Any) -> Any:
        return self._slot_of(value) if isinstance(value, Tensor) else value

    def _slot_of(self, value: Any) -> Any:
        if isinstance(value, Tensor) and id(value) in self._slots:
            return Slot(self._slots[id(value)])
        if not (isinstance(value, Tensor) or type(value) in (int, float)):
            return value
        self.constants[self.size], self.size = value, self.size + 1
        return Slot(self.size - 1)


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _tensors(value: Any) -> list[Tensor]:
    return [each for each in leaves(value) if isinstance(each, Tensor)]


class _Recorder(TorchDispatchMode):
    """Keeps every operation with its tensors, which keeps their `id`s their own."""

    def __init__(self, depends: dict[int, frozenset[int]]) -> None:
        super().__init__()
        self.calls: list[Any] = []
        self.written, self.read, self._depends = set[int](), set[int](), depends

    def depends(self, value: Any) -> frozenset[int]:
        return frozenset[int]().union(*(self._depends.get(id(each), ()) for each in _tensors(value)))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        result, given = func(*args, **kwargs), _tensors([args, [*kwargs.values()]])
        if name == "_is_all_true":  # How `torch.distributions` validates.
            return result
        if torch.Tag.data_dependent_output in func.tags:
            self.read |= self.depends(given)
        elif torch.Tag.dynamic_output_shape in func.tags:
            self.read |= self.depends([each for each in given if name != "index" or each.dtype == torch.bool])
        if func._schema.is_mutable:
            self.written.add(_storage(kwargs.get("out", args[0])))
            if depends := self.depends(given):  # Its other views change too.
                earlier = (each for call in self.calls for each in call[3] if _storage(each) == _storage(args[0]))
                self._depends |= {id(each): depends | self.depends(each) for each in earlier}
        if outputs := _tensors(result):
            old = set() if name == "lift_fresh" else {*map(_storage, given)}
            self.calls.append(
                (func, args, kwargs, outputs, [None if _storage(t) in old else t.clone() for t in outputs])
            )
            depends = frozenset() if name in _SHAPE_ONLY else self.depends(given)
            self._depends |= dict.fromkeys(map(id, outputs), depends)
        return result


class _Exits(TorchFunctionMode):
    """Notes the values that reach Python without an operation."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")) in _LEAVE_TORCH:
            self._recorder.read |= self._recorder.depends(args)
        elif name in _TAKE_LISTS:
            self._recorder.read |= self._recorder.depends([each for each in args if isinstance(each, list | tuple)])
        return func(*args, **(kwargs or {}))

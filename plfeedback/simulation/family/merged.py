"""One function of a batch, from one function for each member. Each path gets what its own member would give.

The members' tapes are laid side by side. A constant that differs becomes a table with a row for each member, and the
operations run once for the whole batch. Nothing is interpolated, and the fast path traces the result like any code.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from plfeedback.base.devices import sent
from plfeedback.base.precision import precise
from plfeedback.simulation.family.tape import Call, Slot, Tape, leaves, mapped

Function = Callable[..., Any]
Batched = Callable[..., Tensor | None]
"""It takes the `(batch,)` positions of the paths' members, and then the members' own arguments."""


class Merged:
    """The function of a batch. It is recorded when it is first called, and again for each time that Python reads.

    Args:
        functions_like: The members' functions, for the dtype and the device of a tensor.
        shared: The positions of the arguments that are the same for all paths. The last is not one.
    """

    def __init__(self, functions_like: Callable[[Tensor], list[Function]], shared: Sequence[int]) -> None:
        self._functions_like, self._shared = functions_like, shared
        self._read: list[int] = []
        self._known: dict[Hashable, Batched | _Alike] = {}

    def __call__(self, member: Callable[[], Tensor], *args: Tensor) -> Any:
        """`member` gives the positions, which are not needed where all members are alike."""
        batched = self._for(args)
        return batched.function(*args) if isinstance(batched, _Alike) else batched(member(), *args)

    def differs(self, *args: Tensor) -> bool:
        """Whether the members may give different results, here or anywhere."""
        return not isinstance(self._for(args), _Alike) or bool(self._read)

    def _for(self, args: Sequence[Tensor]) -> "Batched | _Alike":
        if (merged := self._known.get(self._key(args))) is None:
            with _unseen():
                merged = self._merged([each.detach().clone() for each in args])
            self._known[self._key(args)] = merged  # The key may have grown.
        return merged

    def _key(self, args: Sequence[Tensor]) -> Hashable:
        """Reading a value here also tells the fast path to trace every step."""
        return args[-1].dtype, args[-1].device, *((n, args[n].item()) for n in self._read)

    def _merged(self, args: list[Tensor]) -> "Batched | _Alike":
        functions = self._functions_like(args[-1])
        if args[-1].is_meta:
            return _Alike(functions[0])
        try:
            row = [each if n in self._shared else each[:1].clone() for n, each in enumerate(args)]
            tapes = [Tape(function, row, self._shared) for function in functions]
            groups = defaultdict(list)
            for number, tape in enumerate(tapes):
                groups[tape.course].append(number)
            replays = [_Replay(tapes, numbers, self._shared) for numbers in groups.values()]
            if tapes[0].result is None or (len(replays) == 1 and not replays[0].tables):
                merged: Batched | _Alike = _Alike(functions[0])
            else:
                self._verify(
                    merged := replays[0] if len(replays) == 1 else partial(_selected, replays), functions, args
                )
        except Exception:  # If the fault is the user's, it shows again there.
            return partial(_one_by_one, functions, self._shared)
        self._read = sorted(set(self._read).union(*(tape.read for tape in tapes)))
        return merged

    @torch.enable_grad()
    def _verify(self, merged: Batched, functions: list[Function], args: list[Tensor]) -> None:
        """Against a few real members, with the gradient. A tape cannot see a custom one, or a branch on the batch."""
        member = torch.tensor([0, len(functions) // 2, len(functions) - 1], device=args[-1].device).repeat(3)
        rows = torch.arange(len(member), device=member.device) % len(args[-1])
        args = [each if n in self._shared else each[rows].requires_grad_() for n, each in enumerate(args)]
        moved = [each for each in args if each.requires_grad]

        def outcome(function: Batched) -> list[Tensor]:
            result = function(member, *args)
            assert result is not None
            weighted = (result * torch.arange(1, result.numel() + 1).to(result).view(result.shape)).sum()
            slopes = torch.autograd.grad(weighted, moved, materialize_grads=True) if result.requires_grad else []
            return [result, *(slopes or map(torch.zeros_like, moved))]

        for ours, theirs in zip(outcome(merged), outcome(partial(_one_by_one, functions, self._shared)), strict=True):
            size = precise(theirs.detach()).nan_to_num(0, 0, 0).abs().max().item() if theirs.numel() else 0.0
            torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-4 * size + 1e-6, equal_nan=True)


@contextmanager
def _unseen() -> Iterator[None]:
    """The first call may come while the fast path traces, which must not follow the recording."""
    with (
        _disable_current_modes(),
        torch.overrides._pop_mode_temporarily() if torch._C._len_torch_function_stack() else torch.no_grad(),
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


class _Alike(NamedTuple):
    """Where all members do the same, one of them serves."""

    function: Function


def _one_by_one(functions: list[Function], shared: Sequence[int], member: Tensor, *args: Tensor) -> Tensor:
    """Each member on its own paths. This is the definition, but it is slow, and cannot be traced."""
    order = member.argsort(stable=True)
    present, counts = member[order].unique_consecutive(return_counts=True)
    parts = [
        functions[number](*(each if n in shared else each[rows] for n, each in enumerate(args)))
        for number, rows in zip(present.tolist(), order.split(counts.tolist()), strict=True)
    ]
    return torch.cat(parts)[order.argsort()]


def _selected(replays: list["_Replay"], member: Tensor, *args: Tensor) -> Tensor:
    """Where members take different courses, as at an `if`, each course is run and a path keeps its own."""
    result = replays[0](member, *args)
    for replay in replays[1:]:
        is_ours = sent(replay.holds, member.device).index_select(0, member) > 0
        result = torch.where(is_ours.view(-1, *[1] * (result.ndim - 1)), replay(member, *args), result)
    return result


class _Replay:
    """The tapes that take one course. The members outside it get the numbers of its first.

    Attributes:
        tables: The constants that differ, by slot, with the members on the first axis.
        holds: For each member, 1 if it takes this course.
    """

    def __init__(self, tapes: list[Tape], numbers: list[int], shared: Sequence[int]) -> None:
        first, self._shared = tapes[numbers[0]], shared
        self.holds = torch.zeros(len(tapes)).index_fill_(0, torch.tensor(numbers), 1.0)
        tapes = [tape if is_ours else first for tape, is_ours in zip(tapes, self.holds.tolist(), strict=True)]
        self._constants, self.tables = dict(first.constants), dict[int, Tensor]()
        for slot, own in first.constants.items():
            values = [tape.constants[slot] for tape in tapes]
            if isinstance(own, Tensor) and not all(each is own or torch.equal(each, own) for each in values):
                self.tables[slot] = torch.stack(values)
            elif not isinstance(own, Tensor) and any(each != own for each in values):
                self.tables[slot] = torch.tensor(values, dtype=None if {*map(type, values)} == {int} else torch.float64)
        calls = [self._with_tensors(call, first) for call in first.calls]
        self._of_members = [call for call in calls if not call.is_of_a_path]
        self._of_paths, self._result = [call for call in calls if call.is_of_a_path], first.result
        differing = set(self.tables)
        for call in self._of_members:
            differing.update(() if differing.isdisjoint(_slots_in(call)) else call.results)
        needed = {self._result.number if self._result else 0}.union(*map(_slots_in, self._of_paths))
        self._for_all = [call for call in self._of_members if differing.isdisjoint(call.results)]
        self._of_members = [call for call in self._of_members if not differing.isdisjoint(call.results)]
        self._gathered = sorted(needed & differing)
        self._worked_out = [slot for slot in self._gathered if slot not in self.tables]

    def _with_tensors(self, call: Call, tape: Tape) -> Call:
        """If a number differs, the overload that takes tensors for all of the call's numbers."""
        numbers = [n for n in _slots_in(call) if n in tape.constants and not isinstance(tape.constants[n], Tensor)]
        if self.tables.keys().isdisjoint(numbers):
            return call
        like = tape.like[call.results[0]]
        for slot in numbers:
            store = self.tables if slot in self.tables else self._constants
            is_real = like.is_floating_point() or torch.as_tensor(store[slot]).is_floating_point()
            dtype = like.dtype if like.is_floating_point() else torch.float32 if is_real else torch.int64
            store[slot] = torch.as_tensor(store[slot], dtype=dtype, device=like.device)
        if call.function.overloadpacket.__name__ == "rsub":
            return call._replace(function=torch.rsub)
        return call._replace(function=call.function.overloadpacket)

    def __call__(self, member: Tensor, *args: Tensor) -> Tensor:
        values = _run(self._for_all, self._constants | {n: args[n] for n in self._shared})
        own = [n for n in range(len(args)) if n not in self._shared]

        def of_a_member(*rows: Tensor) -> list[Tensor]:
            found = _run(self._of_members, values | dict(zip(self.tables, rows, strict=True)))
            return [found[slot] for slot in self._worked_out]

        def of_a_path(*rows: Tensor) -> Tensor:
            known = values | dict(zip([*own, *self._gathered], rows, strict=True))
            return _run(self._of_paths, known)[self._result.number if self._result else 0]

        # What depends on the time and the member alone is worked out once a member, and stays out of the kernel.
        worked_out = torch.vmap(of_a_member)(*self.tables.values()) if self._worked_out else []
        tables = self.tables | dict(zip(self._worked_out, worked_out, strict=True))
        rows = [args[n].unsqueeze(1) for n in own] + [tables[slot].index_select(0, member) for slot in self._gathered]
        return torch.vmap(of_a_path)(*rows).squeeze(1)


def _slots_in(call: Call) -> list[int]:
    return [each.number for each in leaves([call.args, [*call.kwargs.values()]]) if isinstance(each, Slot)]


def _run(calls: list[Call], values: dict[int, Any]) -> dict[int, Any]:
    def filled(value: Any) -> Any:
        return values[value.number] if isinstance(value, Slot) else value

    for function, args, kwargs, results, _ in calls:
        result = function(*mapped(filled, args), **{key: mapped(filled, value) for key, value in kwargs.items()})
        values.update(zip(results, (result,) if isinstance(result, Tensor) else result, strict=True))
    return values

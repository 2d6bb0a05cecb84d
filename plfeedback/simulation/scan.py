"""A loop over the steps of a grid, for work on known paths. It runs in the kernel where that repays a trace."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from plfeedback.simulation.fast.scan import FastScan
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import weights_in

_WORTH_A_TRACE, _PATHS_IN_A_STEP = 300, 500
"""Eager steps, each of which counts once more for every so many paths."""
_POINTS_IN_A_SPAN = 1 << 16


class Scan:
    """Repeats `carry, outputs = function(step, t, carry, *rows)`, whose tensors are all `(paths, any)`.

    The function must be pure and treat each path alone, as a `Transition` does. In a trace, `step` is a tensor. The
    results can be differentiated once, by the first carry and by the rows, but not by any weights.

    Args:
        steps: About how many it will take, in all its runs. With 0, it is never traced.
        weights: What the function reads, beside the policy's weights, that may change between two runs.
        ends_apart: How many of the grid's last steps do something else, and so are left out of the trace.
        drops_nan: Whether a gradient that is not finite counts as zero for the steps before.
    """

    def __init__(
        self,
        simulator: Simulator,
        function: Callable[..., tuple[Tensor, Tensor]],
        steps: int,
        *,
        weights: Sequence[Tensor] = (),
        ends_apart: int = 0,
        drops_nan: bool = False,
    ) -> None:
        self._simulator, self._function, self._steps, self._weights = simulator, function, steps, weights
        self._times = simulator.grid.times(torch.empty(0, dtype=simulator.dtype, device=simulator.device))
        self._traced_steps, self._drops_nan = simulator.grid.steps - ends_apart, drops_nan
        self._fast: FastScan | None = None

    def __call__(self, carry: Tensor, *rows: Tensor, first: int = 0) -> tuple[Tensor, Tensor]:
        """The last carry and the outputs. Rows and outputs are `(steps, paths, any)`, from the step `first` on."""
        traced, outputs = min(len(rows[0]), self._traced_steps - first), []
        if traced > 0 and (fast := self._compiled(first, carry, rows)):
            carry, found = fast(first, carry, *(each if traced == len(each) else each[:traced] for each in rows))
            if traced == len(rows[0]):
                return carry, found
            outputs, first, rows = [found], first + traced, tuple(each[traced:] for each in rows)
        for step, given in enumerate(zip(*rows, strict=True), first):
            carry, found = self._function(step, self._times[step], carry, *given)
            if self._drops_nan and carry.requires_grad:
                carry = carry.clone()
                carry.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
            outputs.append(found[None])
        return carry, torch.cat(outputs)

    def apart(self, *rows: Tensor, first: int = 0) -> Tensor:
        """The outputs of steps that carry nothing."""
        return self(rows[0].new_empty(rows[0].shape[1], 0), *rows, first=first)[1]

    def _compiled(self, first: int, carry: Tensor, rows: Sequence[Tensor]) -> FastScan | None:
        simulator, work = self._simulator, self._steps * (1 + len(carry) / _PATHS_IN_A_STEP)
        if work >= _WORTH_A_TRACE and simulator.backend.is_compiled:
            self._steps, weights = 0, [*weights_in(simulator.transition), *self._weights]
            times, examples = self._times[: self._traced_steps], [carry, *(each[0] for each in rows)]
            try:
                self._fast = FastScan(self._function, weights, times, first, examples, self._drops_nan)
            except Exception:  # Whatever it was, the eager loop either copes with it or reports it.
                return None
        return self._fast


def repeated(rows: Tensor, times: int) -> Tensor:
    """`(paths, any)` rows so many times over, as one step's `(1, times * paths, any)`, in the layout of the kernel."""
    return rows.T.repeat(1, times).T[None]


def spans(steps: int, paths: int, dim: int) -> Iterator[slice]:
    """Runs of steps whose paths, of `dim` states each, are few enough to differentiate at once."""
    length = max(_POINTS_IN_A_SPAN // (paths * (1 + dim // 32)), 1)
    return (slice(start, min(start + length, steps)) for start in range(0, steps, length))

"""Calls the kernel. The structures mirror those of `kernel.cpp`."""

import ctypes
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from plfeedback.simulation.fast.build import kernel
from plfeedback.simulation.fast.program import Program
from plfeedback.simulation.fast.tables import Table
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.threads import available

_TILE = 64
# Past this many bytes a thread, running a step again on the way back is cheaper than fetching its tape.
_MAX_TAPE_BYTES = 8 << 20


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Program(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_void_p, "forward backward layers constants"),
        *_fields(ctypes.c_int64, "forward_length backward_length constant_count scratch_rows tape_rows"),
    ]


class _Table(ctypes.Structure):
    _fields_ = [("values", ctypes.c_void_p), *_fields(ctypes.c_int64, "step_stride gradient_offset")]


class _Call(ctypes.Structure):
    _fields_ = [
        *_fields(_Program, "step terminal"),
        *_fields(ctypes.c_void_p, "tables initial noise path_weights costs states controls gradients"),
        *_fields(ctypes.c_int64, "paths steps state_dim normals control_dim gradient_size slices threads keep_tape"),
    ]


class Outcome(NamedTuple):
    costs: Tensor
    states: Tensor
    controls: Tensor
    gradients: list[Tensor]


class NativeRollout:
    """A step and a terminal cost, ready to run. With `control_dim`, it records states and controls."""

    def __init__(self, step: Program, terminal: Program, control_dim: int = 0) -> None:
        self._programs = (step, terminal)  # The structures below point into their arrays.
        self._step, self._terminal = _structure(step), _structure(terminal)
        self._control_dim = control_dim
        self._rollout = kernel().rollout

    def __call__(
        self, batch: Batch, tables: Sequence[Table], weights: Tensor | None = None, trainable: Collection[int] = ()
    ) -> Outcome:
        """Simulate. With `weights`, also differentiate the weighted sum of costs by the `trainable` tables."""
        initial, noise = batch.initial.contiguous(), batch.noise.transpose(1, 2).contiguous()
        (paths, state_dim), (steps, normals, _) = initial.shape, noise.shape
        described, size = (_Table * len(tables))(), 0
        for index, (values, timed) in enumerate(tables):
            described[index] = _Table(values.data_ptr(), math.prod(values.shape[1:]) if timed else 0, size)
            size += values.numel() if index in trainable else 0
        size += 32  # Keeps the slices' gradients on separate cache lines.
        # Several slices a thread even out the load, unless summing their gradients would cost more than that saves.
        threads = available()
        slices = min(threads * (8 if size < 1 << 14 else 2), -(-paths // _TILE))
        costs, gradients = initial.new_empty(paths, dtype=torch.float64), initial.new_zeros(slices, size)
        recording = self._control_dim > 0
        states = initial.new_empty((steps + 1, paths, state_dim) if recording else 0)
        controls = initial.new_empty((steps, paths, self._control_dim) if recording else 0)
        buffers = (initial, noise, weights, costs, states, controls, gradients)
        call = _Call(
            self._step,
            self._terminal,
            ctypes.addressof(described),
            *(None if buffer is None or not buffer.numel() else buffer.data_ptr() for buffer in buffers),
            *(paths, steps, state_dim, normals, self._control_dim, size, slices, threads),
            steps * self._step.tape_rows * _TILE * 4 <= _MAX_TAPE_BYTES,
        )
        if self._rollout(ctypes.byref(call)):
            raise MemoryError(f"No memory is left for a rollout of {steps:,} steps.")
        total = gradients.sum(0)
        parts = [
            total.as_strided(tables[i].values.shape, tables[i].values.stride(), described[i].gradient_offset)
            for i in trainable
        ]
        return Outcome(costs, states, controls, parts)


def _structure(program: Program) -> _Program:
    arrays = (program.forward, program.backward, program.layers, program.constants)
    lengths = (len(program.forward), len(program.backward), len(program.constants))
    return _Program(*(array.ctypes.data for array in arrays), *lengths, program.scratch_rows, program.tape_rows)

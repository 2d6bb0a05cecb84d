"""Compiles the kernel once for a machine, keeps it in the user's cache, and calls it.

The structures mirror those of `kernel.cpp`.
"""

import ctypes
import hashlib
import logging
import math
import os
import re
import shlex
import subprocess
import tempfile
from array import array
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from platformdirs import user_cache_path
from torch import Tensor

from plfeedback.base.threads import available
from plfeedback.simulation.engine import Unsupported
from plfeedback.simulation.fast.program import BANKS, FINISHES, OPERATIONS, Program
from plfeedback.simulation.fast.tables import Table
from plfeedback.simulation.paths import Batch

_FOLDER = Path(__file__).parent
FLAGS = [
    *("-std=c++17", "-O3", "-pthread"),
    *("-fno-math-errno", "-fno-trapping-math", "-fno-strict-aliasing", "-ffp-contract=fast"),
    f"-DOPERATIONS={','.join(OPERATIONS).upper()}",
    f"-DBANKS={','.join(BANKS).upper()}",
    f"-DFINISHES={','.join(f'THEN_{name.upper()}' for name in FINISHES)}",
]
_FOR_PACKAGES = re.compile(
    r"-march=(nocona|core2|x86-64(-v2)?|armv8-a)|-mtune=.*|-O([23s]|fast)|-f(fast-math|finite-math-only|unsafe-math.*)"
)
"""Left out of `CXXFLAGS`: what conda and distributions set to suit any processor, and what would break NaN."""
_VECTORS = {"__AVX__", "__AVX2__", "__AVX512F__", "__FMA__"}
_TILE = 64
# For all threads together. Beyond it, a step is run again on the way back, which takes about a third longer.
_MAX_TAPE_BYTES = 512 << 20

log = logging.getLogger(__name__)


def kernel() -> ctypes.CDLL:
    """The loaded kernel. `CXX` names the compiler, and `CXXFLAGS` adds to its flags."""
    return _kernel(os.environ.get("CXX", "c++"), os.environ.get("CXXFLAGS", ""))


@cache
def _kernel(compiler: str, extra_flags: str) -> ctypes.CDLL:
    failure, extra = "", [flag for flag in shlex.split(extra_flags) if not _FOR_PACKAGES.fullmatch(flag)]
    # GCC's own tuning for Zen makes the AVX-512 build a quarter slower, and gains nothing with AVX2.
    for target in (["-march=native", "-mtune=generic"], []):
        try:
            usual = [*shlex.split(compiler), *FLAGS, "-shared", "-fPIC", *target]
            library = _load([*usual, *extra])
            if extra and _slows(usual, extra):
                log.warning("CXXFLAGS=%s makes the fast path slower. Unset it for full speed.", shlex.join(extra))
            return library
        except FileNotFoundError:
            raise Unsupported(f"no C++ compiler was found as {compiler!r}; install one, or set CXX") from None
        except subprocess.CalledProcessError as error:
            failure = next((line for line in error.stderr.splitlines() if "error" in line), "it gave no reason")
        except OSError as error:
            failure = str(error)
    raise Unsupported(f"{compiler} could not build the kernel: {failure}")


def _slows(usual: list[str], extra: list[str]) -> bool:
    """Whether these flags lower the optimisation, or give up vector instructions that the machine has."""
    lost = {*_macros(usual).split()} - {*_macros([*usual, *extra]).split()}
    return bool(lost & _VECTORS) or any(flag.startswith("-O") for flag in extra)


def _load(command: list[str]) -> ctypes.CDLL:
    # The predefined macros name the compiler and the instruction sets, so unlike machines can share a home folder.
    sources = [source.read_bytes() for source in (_FOLDER / "kernel.cpp", *sorted(_FOLDER.glob("*.h")))]
    folder, key = user_cache_path("plfeedback"), _digest(b"".join([f"{command}{_macros(command)}".encode(), *sources]))

    def name_for(library: Path) -> str:
        """It holds a checksum, since loading a damaged library kills the process."""
        return f"kernel-{key}-{_digest(library.read_bytes())}.so"

    with suppress(OSError):
        for library in folder.glob(f"kernel-{key}-*.so"):
            if library.name == name_for(library):
                return ctypes.CDLL(str(library))
            library.unlink()

    def built_in(parent: Path | None) -> ctypes.CDLL:
        with tempfile.TemporaryDirectory(dir=parent) as workspace:
            built = Path(workspace) / "kernel.so"
            _run([*command, str(_FOLDER / "kernel.cpp"), "-o", str(built)])
            return ctypes.CDLL(str(built.replace((parent or built.parent) / name_for(built))))

    try:
        folder.mkdir(parents=True, exist_ok=True)
        return built_in(folder)
    except OSError:  # The cache cannot be written, or its disk lets nothing run.
        return built_in(None)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _macros(command: list[str]) -> str:
    return _run([*command, "-dM", "-E", "-x", "c++", os.devnull])


def _run(command: list[str]) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True, stdin=subprocess.DEVNULL).stdout


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Program(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_void_p, "forward backward layers constants"),
        *_fields(ctypes.c_int64, "forward_length backward_length constant_count"),
    ]


class _Call(ctypes.Structure):
    _fields_ = [
        *_fields(
            ctypes.c_void_p, "programs terminal tables initial noise path_weights costs states controls gradients"
        ),
        *_fields(ctypes.c_int64, "paths steps state_dim channels normals control_dim gradient_size slices threads"),
        *_fields(ctypes.c_int64, "program_stride scratch_rows constant_rows tape_rows terminal_tape_rows keep_tape"),
        ("frozen_from", ctypes.c_int64),
    ]


class Outcome(NamedTuple):
    costs: Tensor
    """`(paths, channels)`."""
    states: Tensor
    controls: Tensor
    gradients: list[Tensor]


class NativeRollout:
    """Steps and a terminal cost, ready to run.

    Args:
        steps: A program for each step of the grid, or one for all.
        channels: How many costs each program gives.
        control_dim: Given, it records the states and so many controls.
    """

    def __init__(
        self, steps: Sequence[Program], terminal: Program, channels: int = 1, control_dim: int | None = None
    ) -> None:
        self._programs = programs = (*steps, terminal)  # The structures point into their arrays.
        self._structures = (_Program * len(programs))(*map(_structure, programs))
        self._stride, self._tape_rows = len(steps) > 1, max(each.tape_rows for each in steps)
        scratch, constants = max(each.scratch_rows for each in programs), max(len(each.constants) for each in programs)
        self._rows = scratch, constants, self._tape_rows, terminal.tape_rows
        self._channels, self._control_dim, self._rollout = channels, control_dim, kernel().rollout

    def __call__(
        self,
        batch: Batch,
        tables: Sequence[Table],
        weights: Tensor | None = None,
        trainable: Collection[int] = (),
        first: int = 0,
        trained: int | None = None,
    ) -> Outcome:
        """Simulate from step `first`. With `(channels, paths)` weights, differentiate by the `trainable` tables.

        Args:
            trained: Only so many of the first steps add to that gradient.
        """
        initial, noise = batch.initial.contiguous(), batch.noise.transpose(1, 2).contiguous()
        (paths, state_dim), (steps, normals, _) = initial.shape, noise.shape
        described, size = array("q"), 0  # Three numbers for each `Table`.
        for index, (values, timed) in enumerate(tables):
            described.extend((values.data_ptr(), math.prod(values.shape[1:]) if timed else 0, size))
            size += values.numel() if index in trainable else 0
        size += 32  # Keeps the slices' gradients on separate cache lines.
        # Several slices a thread even out the load, unless summing their gradients would cost more than that saves.
        threads = available()
        slices = min(threads * (8 if size < 1 << 14 else 2), -(-paths // _TILE))
        costs, control_dim = initial.new_empty(self._channels, paths, dtype=torch.float64), self._control_dim or 0
        total = initial.new_empty(size if trainable else 0)
        states = controls = initial.new_empty(0)
        if self._control_dim is not None:
            states = initial.new_empty(steps + 1, paths, state_dim)
            controls = initial.new_empty(steps, paths, control_dim)
        buffers = (initial, noise, weights, costs, states, controls, total)
        call = _Call(
            ctypes.addressof(self._structures[first * self._stride]),
            ctypes.addressof(self._structures[-1]),
            described.buffer_info()[0],
            *[None if buffer is None or not buffer.numel() else buffer.data_ptr() for buffer in buffers],
            *(paths, steps, state_dim, self._channels, normals, control_dim, size, slices, threads),
            *(self._stride, *self._rows),
            min(threads, slices) * steps * self._tape_rows * _TILE * 4 <= _MAX_TAPE_BYTES,
            steps + 1 if trained is None else trained,
        )
        if self._rollout(ctypes.byref(call)):
            raise MemoryError(f"No memory is left for a rollout of {steps:,} steps.")
        parts = [
            total.as_strided(tables[i].values.shape, tables[i].values.stride(), described[3 * i + 2]) for i in trainable
        ]
        return Outcome(costs.T, states, controls, parts)


def _structure(program: Program) -> _Program:
    arrays = (program.forward, program.backward, program.layers, program.constants)
    lengths = (len(program.forward), len(program.backward), len(program.constants))
    return _Program(*(array.ctypes.data for array in arrays), *lengths)

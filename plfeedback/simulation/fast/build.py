"""Compiles the kernel for this machine, once, and keeps it in the user's cache."""

import ctypes
import hashlib
import os
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from plfeedback.simulation.fast.graph import Unsupported
from plfeedback.simulation.fast.program import BANKS, FINISHES, OPERATIONS

_FOLDER = Path(__file__).parent
FLAGS = [
    *("-std=c++17", "-O3", "-pthread"),
    *("-fno-math-errno", "-fno-trapping-math", "-fno-strict-aliasing", "-ffp-contract=fast"),
    f"-DOPERATIONS={','.join(OPERATIONS).upper()}",
    f"-DBANKS={','.join(BANKS).upper()}",
    f"-DFINISHES={','.join(f'THEN_{name.upper()}' for name in FINISHES)}",
]


def kernel() -> ctypes.CDLL:
    """The loaded kernel. `CXX` names the compiler, and `CXXFLAGS` adds to its flags."""
    return _kernel(os.environ.get("CXX", "c++"), os.environ.get("CXXFLAGS", ""))


@cache
def _kernel(compiler: str, extra_flags: str) -> ctypes.CDLL:
    failure = ""
    # GCC's own tuning for Zen makes the AVX-512 build a quarter slower, and gains nothing with AVX2.
    for target in (["-march=native", "-mtune=generic"], []):
        try:
            return _load([*shlex.split(compiler), *FLAGS, "-shared", "-fPIC", *target, *shlex.split(extra_flags)])
        except FileNotFoundError:
            raise Unsupported(f"no C++ compiler was found as {compiler!r}; install one, or set CXX") from None
        except subprocess.CalledProcessError as error:
            failure = next((line for line in error.stderr.splitlines() if "error" in line), "it gave no reason")
        except OSError as error:
            failure = str(error)
    raise Unsupported(f"{compiler} could not build the kernel: {failure}")


def _load(command: list[str]) -> ctypes.CDLL:
    # The predefined macros name the compiler and the instruction sets, so unlike machines can share a home folder.
    digest = hashlib.sha256(f"{command}{_run([*command, '-dM', '-E', '-x', 'c++', os.devnull])}".encode())
    for source in (_FOLDER / "kernel.cpp", *sorted(_FOLDER.glob("*.h"))):
        digest.update(source.read_bytes())
    library = user_cache_path("plfeedback") / f"kernel-{digest.hexdigest()[:24]}.so"
    try:
        return ctypes.CDLL(str(library))
    except OSError:  # Not built yet, or damaged.
        pass
    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        workspace, cached = tempfile.TemporaryDirectory(dir=library.parent), True
    except OSError:
        workspace, cached = tempfile.TemporaryDirectory(), False
    with workspace:
        built = Path(workspace.name) / library.name
        _run([*command, str(_FOLDER / "kernel.cpp"), "-o", str(built)])
        return ctypes.CDLL(str(built.replace(library) if cached else built))


def _run(command: list[str]) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True, stdin=subprocess.DEVNULL).stdout

"""What the benchmarks share."""

import multiprocessing
import os
import platform
import re
import resource
import sys
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

_VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2", "asimd": "NEON"}


def in_fresh_process(function, *args):
    """Keeps one measurement's memory, threads and caches from touching the next."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def project_of(checkout):
    return tomllib.loads((checkout / "pyproject.toml").read_text())["project"]


def environment_of(checkout, folder):
    """For a process that runs a checkout's code. Its entry points, written into `folder`, hide the installed ones."""
    project, info = project_of(checkout), Path(folder, "metadata", "plfeedback.dist-info")
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: plfeedback\nVersion: {project['version']}\n")
    with (info / "entry_points.txt").open("w") as file:
        for group, entries in project["entry-points"].items():
            print(f"[{group}]", *(f"{name} = {target}" for name, target in entries.items()), sep="\n", file=file)
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [checkout, checkout / "plugins", info.parent]))}


def processor_seconds():
    """Of this process and of those it has waited for, such as the compiler. Other work on the machine adds little."""
    return sum(os.times()[:4])


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage also counts the parent's memory.
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def hardware():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    flags = info.read_text().split() if info.exists() else []
    vectors = next((f" with {name}" for flag, name in _VECTORS.items() if flag in flags), "")
    build = f", and a kernel built with {extra}" if (extra := os.environ.get("CXXFLAGS")) else ""
    return f"{model[1] if model else platform.processor()}{vectors}, {os.cpu_count()} cores{build}"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells), flush=True)


def chosen_rows(parser, only, names):
    """Those that the regular expression of --only matches. It is a mistake if there is none."""
    if not (chosen := [name for name in names if re.search(only, name)]):
        parser.error(f"--only matches none of: {'; '.join(names)}")
    return chosen

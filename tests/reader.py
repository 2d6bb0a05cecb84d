"""Does what a page of the manual says, in this process where it can, and with as little work as it can."""

import os
import re
import runpy
import shlex
import shutil
import socket
import subprocess
import sys
import warnings
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import replace
from importlib import invalidate_caches
from pathlib import Path

import yaml

from plfeedback.base import registry
from plfeedback.cli.main import main
from plfeedback.learning import spec
from plfeedback.learning.spec import resolve
from plfeedback.lightning import module
from plfeedback_energy.contracts.reading import read_contract
from scripts.manual.pages import ROOT, steps
from tests.efforts import with_paths

_SHOWING = ("cat", "head", "tail", "ls", "tensorboard")


def _shortened(*args):
    return replace(resolve(*args), iterations=40, batch_size=128)


class Reader:
    def __init__(self, folder, monkeypatch):
        self.folder, self.patch, self.jobs = folder, monkeypatch, []

    @contextmanager
    def at_work(self):
        self.patch.setattr(module, "resolve", _shortened)
        self.patch.setattr("plfeedback_energy.valuation.policies._PATHS", 256)
        for folder in (self.folder, self.folder / "site"):
            self.patch.syspath_prepend(folder)
        try:
            with with_paths(4096), warnings.catch_warnings():  # One page changes the filters.
                yield self
        finally:
            for job in self.jobs:
                job.terminate()
                job.wait()
            registry._entries.cache_clear()
            for name, each in list(sys.modules.items()):
                if str(getattr(each, "__dict__", {}).get("__file__")).startswith(str(self.folder)):
                    del sys.modules[name]

    def follow(self, page, *, hastily=False):
        """Returns the names that the page's Python has defined. `hastily` cuts `solve` and the commands short too."""
        if hastily:
            self.patch.setattr(spec, "resolve", _shortened)
        names = {"__name__": "reader"}
        for data in ROOT.glob("plugins/*/data"):
            shutil.copytree(data, self.folder / data.relative_to(ROOT))
        for step in steps(page.read_text()):
            if step.kind == "file":
                with Path(step.file).open("a") as opened:
                    opened.write(step.code)
                invalidate_caches()
            elif step.kind == "contract":
                read_contract(yaml.safe_load(step.code))
            elif step.kind == "python":
                exec(compile(step.code, page.name, "exec"), names)
            else:
                self._type_in(step.code)
        return names

    def _type_in(self, line):
        command, *redirection = re.split(r" (>>?) ", line)
        program, *args = shlex.split(command, comments=True)
        mode = "a" if ">>" in redirection else "w"
        with Path(redirection[1]).open(mode) if redirection else nullcontext(sys.stdout) as out, redirect_stdout(out):
            if program == "torchrun" or "ddp" in args:  # Lightning starts a process by running the command again.
                self._start(program, args)
            elif program == "plfeedback":
                self._plfeedback(args)
            elif program == "python":
                with self.patch.context() as patch:
                    patch.setattr(sys, "argv", args)
                    runpy.run_path(args[0], run_name="__main__")
            elif program == "pip":
                self._install(args[-1])
            elif program == "cd":
                self.patch.chdir(*args)
            elif program == "cp":
                subprocess.run(command, shell=True, check=True)
            else:
                assert program in _SHOWING, f"The tests cannot follow `{program}`."
                assert Path(args[-1]).exists()

    def _plfeedback(self, args):
        """A report takes longer than a short training, so only `plfeedback report` writes one."""
        with self.patch.context() as patch:
            if args[0] in ("fit", "study"):
                args = [*args, "--report", "false"]
            elif args[0] != "report":
                patch.setattr("plfeedback.reports.writing.report", lambda solution: "skipped")
            assert main(args) == 0

    def _start(self, program, args):
        """A command that ends in `&` runs on, and the next waits for both."""
        if not self.jobs:
            with socket.socket() as free:
                free.bind(("127.0.0.1", 0))
                self.patch.setenv("PET_MASTER_PORT", str(free.getsockname()[1]))
        if program == "torchrun":
            assert args[args.index("--master_addr") + 1] == "127.0.0.1"
            program = "torch.distributed.run"
        loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
        command = [sys.executable, "-m", program, *(each for each in args if each != "&")]
        self.jobs.append(subprocess.Popen(command, env=os.environ | loopback))
        while self.jobs and args[-1] != "&":
            assert self.jobs[-1].wait(timeout=240) == 0
            self.jobs.pop()

    def _install(self, package):
        offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"]
        target = ["-U", "--target", self.folder / "site"]
        subprocess.run([sys.executable, "-m", "pip", "install", *offline, *target, package], check=True)
        invalidate_caches()
        registry._entries.cache_clear()

"""Follows the pages as a reader would, with shorter training and fewer paths."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys
from dataclasses import replace
from importlib import invalidate_caches
from pathlib import Path

import pytest

import plfeedback
from plfeedback import DiffusionProblem, DiscreteProblem, Solution, load, registry
from plfeedback.analysis import replicates
from plfeedback.cli.main import main
from plfeedback.training import module

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"(?:`([\w/]+\.\w+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.fixture
def follow(monkeypatch, tmp_path):
    resolve, paths_within = module.resolve, replicates.paths_within
    monkeypatch.setattr(module, "resolve", lambda *args: replace(resolve(*args), iterations=40, batch_size=128))
    monkeypatch.setattr(replicates, "paths_within", lambda *args: min(paths_within(*args), 4096))
    site = tmp_path / "site"
    for folder in (tmp_path, site):
        monkeypatch.syspath_prepend(folder)

    def install(package):
        offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"]
        subprocess.run([sys.executable, "-m", "pip", "install", *offline, "-U", "--target", site, package], check=True)
        invalidate_caches()
        registry._entries.cache_clear()

    def run(page):
        names = {"__name__": "reader"}
        for file, language, code in BLOCK.findall((DOCS / page).read_text()):
            if file:
                with Path(file).open("a") as opened:
                    opened.write(code)
                invalidate_caches()
            elif language == "python":
                exec(compile(code, page, "exec"), names)
            for program, *args in map(shlex.split, re.findall(r"^\$ (.*)", code, re.MULTILINE)):
                if program == "pip":
                    install(args[-1])
                else:
                    assert (program, main(args + ["--report", "false"] * (args[0] == "fit"))) == ("plfeedback", 0)

    yield run
    registry._entries.cache_clear()
    for name in [name for name in sys.modules if name.startswith(("plfeedback_reactor", "heater", "rules"))]:
        del sys.modules[name]


def test_the_tutorial(follow):
    follow("tutorial.md")
    assert len(Path("heater.py").read_text().splitlines()) <= 20
    assert Path("colder.onnx").exists()


@pytest.mark.parametrize(
    "page", ["problems.md", "gap.md", "lightning.md", "gallery.md", "noise.md", "stationary.md", "choices.md"]
)
def test_a_reference_page(follow, page):
    follow(page)


@pytest.mark.slow
def test_a_new_package_installs_and_its_problem_scheme_and_policy_train(follow, capsys):
    follow("extending.md")
    assert re.search(r"heun +Averages the drift", capsys.readouterr().out)
    settings = load("mine").settings
    assert (settings.scheme, settings.policy, settings.policy_options) == ("heun", "affine", {"bias": False})
    written = runpy.run_path("reactor/tests/test_reactor.py")
    written["test_the_problem_is_sound"]()
    written["test_the_policy_beats_doing_nothing"](Path("own"))


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("api.md", [*plfeedback.__all__, *vars(Solution)]),
        (
            "problems.md",
            [*dir(DiffusionProblem), *dir(DiscreteProblem), *inspect.signature(plfeedback.Recipe).parameters],
        ),
    ],
)
def test_the_reference_is_complete(page, names):
    text = (DOCS / page).read_text()
    assert [name for name in names if not name.startswith("_") and not re.search(rf"`{name}\b", text)] == []

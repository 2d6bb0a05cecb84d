"""Follows the pages as a reader would, with shorter training and fewer paths."""

import inspect
import json
import re
import runpy
import shlex
import subprocess
import sys
import warnings
from contextlib import nullcontext, redirect_stdout
from dataclasses import replace
from importlib import invalidate_caches
from importlib.metadata import distribution
from pathlib import Path

import pytest

import plfeedback
from plfeedback import DiffusionProblem, DiscreteProblem, load, rules, toolkit
from plfeedback.base import registry
from plfeedback.cli.main import main
from plfeedback.lightning import module
from scripts.manual.pages import NOTEBOOK_PAGE, ROOT, agree, notebook, refreshed, steps
from tests.efforts import with_paths

DOCS = ROOT / "docs"


@pytest.fixture
def _fewer_paths(_effort):
    with with_paths(4096):
        yield


@pytest.fixture
def follow(monkeypatch, tmp_path, _fewer_paths):
    resolve = module.resolve
    monkeypatch.setattr(module, "resolve", lambda *args: replace(resolve(*args), iterations=40, batch_size=128))
    site = tmp_path / "site"
    for folder in (tmp_path, site):
        monkeypatch.syspath_prepend(folder)

    def install(package):
        offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"]
        subprocess.run([sys.executable, "-m", "pip", "install", *offline, "-U", "--target", site, package], check=True)
        invalidate_caches()
        registry._entries.cache_clear()

    def type_in(command):
        command, *redirection = re.split(r" (>>?) ", command)
        program, *args = shlex.split(command)
        if program == "pip":
            install(args[-1])
        elif program == "python":
            runpy.run_path(*args)
        elif program == "plfeedback":
            mode = "a" if ">>" in redirection else "w"
            with (
                Path(redirection[1]).open(mode) if redirection else nullcontext(sys.stdout) as out,
                redirect_stdout(out),
            ):
                assert main(args + ["--report", "false"] * (args[0] == "fit")) == 0
        else:  # These only show a file or a folder.
            assert program in ("head", "tail", "tensorboard")
            assert Path(args[-1]).exists()

    def run(page):
        names, found = {"__name__": "reader"}, list(steps((DOCS / page).read_text()))
        assert any(step.kind != "file" for step in found), f"{page} has nothing to run."
        for step in found:
            if step.kind == "file":
                with Path(step.file).open("a") as opened:
                    opened.write(step.code)
                invalidate_caches()
            elif step.kind == "python":
                exec(compile(step.code, page, "exec"), names)
            else:
                type_in(step.code)
        return names

    yield run
    registry._entries.cache_clear()
    for name in [name for name in sys.modules if name.startswith(("plfeedback_reactor", "network", "rules"))]:
        del sys.modules[name]


@pytest.mark.usefixtures("careful_gaps")
def test_the_readme(follow):
    """However short the training, its range must reach down to the optimum that the page shows."""
    solution, page = follow("../README.md")["solution"], (ROOT / "README.md").read_text()
    least, most = map(float, re.search(r"optimum lies between ([\d.]+) and ([\d.]+) ", page).groups())
    low, high = solution.gap().optimum_between
    assert 0.95 * most < low <= most
    assert least <= high < 1.05 * most


def test_the_tutorial_of_a_diffusion(follow):
    follow("tutorials/diffusion.md")
    assert len(Path("heater.py").read_text().splitlines()) <= 20
    assert load("runs/cold").estimate.value > load("runs/mild").estimate.value


def test_the_tutorial_of_a_storage(follow, monkeypatch):
    monkeypatch.setattr("plfeedback_energy.valuation.policies._PATHS", 256)
    monkeypatch.setattr("plfeedback.reports.writing.report", lambda solution: "skipped, as for fit")
    follow("tutorials/storage.md")
    assert load("winter").problem.noise_dim == 2  # The fitted model reached the contract.


def test_the_tutorial_of_a_battery(follow):
    bid = follow("tutorials/battery.md")["bid"]
    assert bid.start == "2026-07-19T17:00Z"
    assert (bid.at(-1000), bid.at(1000)) == pytest.approx((1.0, -(0.88**0.5)))


def test_the_tutorial_of_recorded_demand(follow):
    assert follow("tutorials/inventory.md")["solution"].estimate.paths == 200
    assert Path("orders.png").exists()


def test_the_notebook_is_its_page():
    """Write it again with `python scripts/manual/follow_manual.py --write --only`."""
    text = NOTEBOOK_PAGE.read_text()
    assert NOTEBOOK_PAGE.with_suffix(".ipynb").read_text() == notebook(text)
    cells = [cell for cell in json.loads(notebook(text))["cells"] if cell["cell_type"] == "code"]
    assert ["".join(cell["source"]) for cell in cells] == [step.code.strip() for step in steps(text)]


@pytest.mark.parametrize(
    "page", [*(f"guides/{name}.md" for name in ("network", "trainer", "sweep", "serving")), "reference/notes.md"]
)
def test_a_how_to_page(follow, page):
    with warnings.catch_warnings():  # One page changes the filters.
        follow(page)


@pytest.mark.slow
def test_the_page_on_several_machines():
    """Lightning starts the second process by running the command again, so it needs a real one."""
    for step in steps((DOCS / "guides/machines.md").read_text()):
        subprocess.run([sys.executable, "-m", *shlex.split(step.code)], check=True, timeout=240)
    assert load("pair").iterations == 100


@pytest.mark.parametrize(
    "page",
    [
        "reference/problems.md",
        "explanation/gap.md",
        "reference/lightning.md",
        "reference/gallery.md",
        "guides/noise.md",
        "guides/stationary.md",
        "guides/choices.md",
        "guides/memory.md",
        "guides/families.md",
    ],
)
def test_a_reference_page(follow, page):
    follow(page)


def test_the_page_on_batteries(follow):
    follow("guides/battery.md")


def test_the_page_on_constraints(follow):
    names = follow("guides/constraints.md")
    assert names["solution"].constraints["spread"].met
    assert names["x"].isfinite().all()


@pytest.mark.slow
def test_a_new_package_installs_and_its_problem_scheme_and_policy_train(follow, capsys):
    follow("guides/extending.md")
    assert re.search(r"heun +Averages the drift", capsys.readouterr().out)
    settings = load("mine").settings
    assert (settings.scheme, settings.policy, settings.policy_options) == ("heun", "affine", {"bias": False})
    written = runpy.run_path("reactor/tests/test_reactor.py")
    written["test_the_problem_is_sound"]()
    written["test_the_policy_beats_doing_nothing"](Path("own"))


def test_every_attribute_of_a_problem_and_a_recipe_is_explained():
    names = [*dir(DiffusionProblem), *dir(DiscreteProblem), *inspect.signature(plfeedback.Recipe).parameters]
    text = (DOCS / "reference/problems.md").read_text()
    assert [name for name in names if not name.startswith("_") and not re.search(rf"`{name}\b", text)] == []


def test_the_reference_lists_every_public_name_with_its_file():
    text = (DOCS / "reference/api.md").read_text() + (DOCS / "reference/api-plugins.md").read_text()
    listed = dict(re.findall(r"^- \[`([\w.]+)`\]\((\S+)\)$", text, re.MULTILINE))
    public = [f"{each.__name__}.{name}" for each in (plfeedback, rules, toolkit) for name in each.__all__]
    for entry in distribution("plfeedback").entry_points:
        if entry.group in ("plfeedback.problems", "plfeedback.policies") and entry.module.startswith("plfeedback_"):
            public.append(f"{entry.module}.{entry.attr}")
    assert set(public) - set(listed) == {"plfeedback.toolkit.aside"}  # An alias.
    for name, file in listed.items():
        assert re.search(
            rf"^(class|def) {name.rpartition('.')[2]}\b", (DOCS / "reference" / file).read_text(), re.MULTILINE
        ), name


def test_an_output_keeps_its_words_and_takes_the_new_numbers():
    assert refreshed("...\nValue  9.5 +/- 3\n", "training\nValue 10.25 +/- 2\n") == "...\nValue 10.25 +/- 2\n"
    for printed in ("Cost 9.5\n", "Value 9.5\nNote: a doubt\n", "Warning\nValue 9.5\n"):
        with pytest.raises(LookupError):
            refreshed("Value 9.5\n", printed)


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("1,005 +/- 12, gap 0.02, 32 steps", True),
        ("1,025 +/- 10, gap 0.015, 32 steps", True),
        ("1,040 +/- 10, gap 0.015, 32 steps", False),
        ("1,000 +/- 30, gap 0.015, 32 steps", False),
        ("1,000 +/- 10, gap 0.05, 32 steps", False),
        ("1,000 +/- 10, gap 0.015, 64 steps", False),
    ],
)
def test_an_output_may_move_only_within_its_errors(printed, same):
    assert agree("1,000 +/- 10, gap 0.015, 32 steps", printed) == same

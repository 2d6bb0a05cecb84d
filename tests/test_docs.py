"""Follows the pages as a reader would, with shorter training and fewer paths."""

import inspect
import json
import re
import runpy
from importlib.metadata import distribution
from pathlib import Path

import pytest

import plfeedback
from plfeedback import DiffusionProblem, DiscreteProblem, load, rules, toolkit
from scripts.manual import combinations
from scripts.manual.pages import MANUAL, NOTEBOOK_PAGE, ROOT, agree, notebook, refreshed, steps, unchecked
from tests.reader import Reader

DOCS = ROOT / "docs"
PAGES = {page.relative_to(DOCS if DOCS in page.parents else ROOT).as_posix(): page for page in MANUAL}
_WITH_OWN_TEST = set()


def of_page(name):
    """Marks the test that follows this page, so that `test_a_page_runs` leaves it out."""
    _WITH_OWN_TEST.add(name)
    return lambda test: pytest.mark.slow(pytest.mark.parametrize("page", [name])(test))


@pytest.fixture
def follow(monkeypatch, tmp_path, _effort):
    with Reader(tmp_path, monkeypatch).at_work() as reader:
        yield lambda page, **options: reader.follow(PAGES[page], **options)


@of_page("README.md")
@pytest.mark.usefixtures("careful_gaps")
def test_the_first_example(follow, page):
    """However short the training, its range must reach down to the optimum that the page shows."""
    solution, text = follow(page)["solution"], PAGES[page].read_text()
    least, most = map(float, re.search(r"optimum lies between ([\d.]+) and ([\d.]+) ", text).groups())
    low, high = solution.gap().optimum_between
    assert 0.95 * most < low <= most
    assert least <= high < 1.05 * most


@of_page("tutorials/diffusion.md")
def test_a_colder_day_costs_more(follow, page):
    follow(page)
    assert len(Path("heater.py").read_text().splitlines()) <= 20
    assert load("runs/cold").estimate.value > load("runs/mild").estimate.value


@of_page("tutorials/storage.md")
def test_the_fitted_model_reaches_the_contract(follow, page):
    follow(page)
    assert load("winter").problem.noise_dim == 2


@of_page("tutorials/battery.md")
def test_the_bid_is_for_the_next_hour(follow, page):
    bid = follow(page)["bid"]
    assert bid.start == "2026-07-19T17:00Z"
    assert (bid.at(-1000), bid.at(1000)) == pytest.approx((1.0, -(0.88**0.5)))


@of_page("tutorials/inventory.md")
def test_the_value_is_from_the_recorded_paths(follow, page):
    assert follow(page)["solution"].estimate.paths == 200
    assert Path("orders.png").exists()


@of_page("guides/sweep.md")
def test_solutions_come_back_from_other_processes(follow, page):
    assert [each.settings.learning_rate for each in follow(page)["solutions"]] == [0.003, 0.03]


@of_page("guides/machines.md")
def test_several_processes_leave_an_ordinary_run(follow, page):
    follow(page)
    assert load("pair").iterations == 100


@of_page("guides/constraints.md")
def test_the_limit_is_met(follow, page):
    names = follow(page)
    assert names["solution"].constraints["spread"].met
    assert names["x"].isfinite().all()


@of_page("guides/extending.md")
def test_a_new_package_installs_and_its_problem_scheme_and_policy_train(follow, page, capsys):
    follow(page)
    assert re.search(r"heun +Averages the drift", capsys.readouterr().out)
    settings = load("mine").settings
    assert (settings.scheme, settings.policy, settings.policy_options) == ("heun", "affine", {"bias": False})
    written = runpy.run_path("reactor/tests/test_reactor.py")
    written["test_the_problem_is_sound"]()
    written["test_the_policy_beats_doing_nothing"](Path("own"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [name for name in PAGES if name not in _WITH_OWN_TEST and any(steps(PAGES[name].read_text()))]
)
def test_a_page_runs(follow, page):
    follow(page, hastily=True)


@pytest.mark.parametrize("page", PAGES)
def test_no_snippet_is_only_shown(page):
    """scripts/manual/pages.py says which blocks run."""
    assert list(unchecked(PAGES[page].read_text())) == []


@pytest.mark.parametrize(
    "text",
    [
        "```py\nsolve(problem)\n```\n",
        "```bash\npip install .\nplfeedback list\n```\n",
        "```text\n$ plfeedback list\n```\n",
        "```console\nplfeedback list\n```\n",
        "```\nplfeedback list\n```\n",
        "- An item\n\n    ```python\n    solve(problem)\n    ```\n",
        "Save `unread.yaml`:\n\n```yaml\nkind: swing\n```\n\n```console\n$ plfeedback list\n```\n",
    ],
)
def test_a_snippet_that_would_not_run_is_found(text):
    assert len(list(unchecked(text))) == 1


@pytest.mark.slow
def test_the_table_of_combinations_is_what_the_code_says():
    """Write it again with `python scripts/manual/combinations.py`."""
    assert combinations.PAGE.read_text() == combinations.page()


def test_the_notebook_is_its_page():
    """Write it again with `python scripts/manual/follow_manual.py --write --only`."""
    text = NOTEBOOK_PAGE.read_text()
    assert NOTEBOOK_PAGE.with_suffix(".ipynb").read_text() == notebook(text)
    cells = [cell for cell in json.loads(notebook(text))["cells"] if cell["cell_type"] == "code"]
    assert ["".join(cell["source"]) for cell in cells] == [step.code.strip() for step in steps(text)]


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


def test_the_manual_can_be_read_to_its_end():
    """Words as `wc -w` counts them. The API's pages are made from docstrings."""
    words = {name: len(page.read_text().split()) for name, page in PAGES.items() if "/api" not in name}
    assert sum(count for name, count in words.items() if name.startswith(("tutorials/", "guides/"))) < 20_000
    assert sum(words.values()) < 42_000

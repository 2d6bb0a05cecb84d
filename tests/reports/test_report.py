import csv
import io
import re
from html.parser import HTMLParser

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from plfeedback import DiffusionProblem, Exhibit, Fixed, PLFeedbackWarning, load, report
from plfeedback.base.tables import to_csv, to_latex
from plfeedback.cli.main import main
from plfeedback.reports.figures import fans
from plfeedback.simulation.rollout import Paths
from tests.problems import Reset
from tests.reports.rounding import assert_rounded_alike
from tests.support import Regulator, quick, variant

HOSTILE = r"=<script>alert(1)</script> $\frac{ 100% & \input{x}"


class Reader(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


class Named(Regulator):
    state_names, control_names, value_unit = [HOSTILE], ["流量"], HOSTILE

    def exhibits(self, solution):
        return [Exhibit(name="fans", title=HOSTILE, caption=HOSTILE, table={HOSTILE: [HOSTILE, -1.5]}, leads=True)]


def test_a_report_is_one_file_that_leads_with_the_answer_and_keeps_text_as_text():
    solution = quick(Named(), time_steps=4)
    page, solution = Reader(report(solution.run_dir).read_text()), load(solution.run_dir, problem=Named())
    assert "script" not in page.tags
    assert len(page.links) == 4
    assert all(link.startswith("data:image/png") for link in page.links)
    order = [str(solution.estimate), str(solution.gap()), HOSTILE + "\n", "Error budget", "Training", "Policy"]
    order += ["Learned value", "Distribution", "seed: 0"]
    places = [page.text.index(part, page.text.index("95%") - 20) for part in order]
    assert places == sorted(places)
    assert "States and controls" not in page.text
    assert (solution.run_dir / "figures/policy_map.pdf").read_bytes().startswith(b"%PDF")
    assert (solution.run_dir / "tables/fans.csv").read_text().splitlines()[1:] == [f"'{HOSTILE}", "-1.5"]


def test_the_report_rounds_as_the_terminal_does(capsys):
    assert main(["fit", "--problem", "merton", "--time_steps", "2", "--iterations", "20", "--run_dir", "run"]) == 0
    assert_rounded_alike(capsys.readouterr().out, "run/report.html")


def test_a_choice_is_drawn_as_the_share_of_paths_that_take_each_option():
    controls = torch.tensor([[[0.0, 0.5], [1.0, 0.5], [1.0, 0.5], [1.0, 0.5]]]).expand(2, -1, -1)
    paths = Paths(torch.arange(3.0), torch.zeros(3, 4, 1), controls, torch.zeros(4))
    areas = fans(Reset(), paths).figure.axes[1].collections
    assert [set(area.get_paths()[0].vertices[:, 1]) for area in areas] == [{0, 25}, {25, 100}]


def test_a_broken_exhibit_costs_only_itself_even_where_nothing_is_random():
    problem = variant(
        noise_dim=0,
        diffusion=DiffusionProblem.diffusion,
        initial=Fixed([1.0]),
        exhibits=lambda self, solution: [Exhibit(name="../escape", title="", table={"a": [1]})],
    )
    with pytest.warns(PLFeedbackWarning, match="cannot name a file"):
        text = Reader(report(quick(problem, 20)).read_text()).text
    assert "there is one path" in text


@given(st.text(alphabet=" =+-@\t\r\n\",'a1(", max_size=6))
def test_no_cell_of_a_csv_is_a_formula(text):
    (heading, _), (cell, number) = csv.reader(io.StringIO(to_csv({text: [text], "x": [0.1 + 0.2]}), newline=""))
    assert heading == cell
    assert cell in (text, f"'{text}")
    assert not re.match(r"\s*[=+\-@]", cell) or re.fullmatch(r"[-+][\d,]+", cell)
    assert float(number) == 0.1 + 0.2


@given(st.text(alphabet="\\{}$&#^_%~[a \n", max_size=8))
def test_no_cell_of_a_latex_table_is_markup(text):
    cell = to_latex({"a": [text]}).splitlines()[4].removesuffix(r" \\")
    bare = re.sub(r"\\text(backslash|asciicircum|asciitilde)\{\}|\\[#$%&_{}]|\{\[\}", "?", cell)
    assert set(bare) <= set("a ?")
    assert len(bare) == len(text)

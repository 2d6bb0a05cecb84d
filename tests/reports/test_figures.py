import io
import os
import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from fontTools import subset
from matplotlib.figure import Figure
from matplotlib.image import imread

from plfeedback import Exhibit
from plfeedback.reports.figures import _maps, fans, learned_value
from plfeedback.reports.page import drawing
from plfeedback.reports.rendering import DOTS_AN_INCH, rendered
from plfeedback.simulation.rollout import Paths
from plfeedback_benchmarks.radial import Radial
from plfeedback_inventory.lost_sales import LostSales


@pytest.fixture
def paths():
    states = torch.randn(5, 400, 2, generator=torch.Generator().manual_seed(0))
    return Paths(torch.linspace(0, 1, 5), states, states[1:], states[-1].square().sum(1))


def mapped(function, paths, outputs=1, totals=None):
    axes = _maps(function, [("out", 0)] * outputs, Radial(), paths, totals).axes
    return SimpleNamespace(
        over_time=axes[: 2 * outputs : 2], planes=axes[1 : 2 * outputs : 2], bars=axes[2 * outputs :]
    )


def test_the_scale_of_a_cost_that_is_never_negative_starts_at_zero(paths):
    def fit(t, x):
        return x.square().sum(1) - 0.05

    (bar,) = mapped(fit, paths, totals=paths.costs).bars
    assert bar.get_ylim() == (0, pytest.approx(2 * 2.6**2, rel=0.15))
    assert mapped(fit, paths).bars[0].get_ylim()[0] == pytest.approx(-0.05, abs=0.01)


def test_colours_part_at_zero_on_a_scale_that_ends_with_the_values(paths):
    found = mapped(lambda t, x: x[:, 0].clamp(-1, 2), paths)
    assert found.bars[0].get_ylim() == (-1, 2)
    assert [axes.collections[0].norm(0) for axes in (*found.over_time, *found.planes)] == [0.5, 0.5]


def test_every_control_is_mapped_on_the_same_plane(paths):
    found = mapped(lambda t, x: x * torch.tensor([1.0, 3.0]), paths, outputs=2)
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in found.planes] == [("x[0]", "x[1]")] * 2
    assert [axes.get_ylabel() for axes in found.over_time] == ["x[0]", "x[1]"]
    first, second = (axes.collections[0].get_array() for axes in found.planes)
    assert (np.diff(first, axis=1) > 0).all()
    assert (np.diff(second, axis=0) > 0).all()


def test_fans_have_a_key_and_hold_what_it_says(paths):
    figure = fans(Radial(), paths).figure
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert texts == ["90% of paths", "50% of paths", "median", "single paths"]
    for band, share in zip(figure.axes[0].collections, (0.9, 0.5), strict=True):
        corners = band.get_paths()[0].vertices
        start, ends = paths.states[0, :, 0].numpy(), corners[corners[:, 0] == 0, 1]
        assert np.mean((ends.min() <= start) & (start <= ends.max())) == pytest.approx(share, abs=0.01)


def test_a_switch_is_drawn_as_shares(paths):
    switch = (paths.controls > 0).float()
    labels = [fans(Radial(), each).figure.axes[2].get_ylabel() for each in (paths, paths._replace(controls=switch))]
    assert labels == ["u[0]", "share of paths, %"]


def test_a_value_beyond_an_average_keeps_its_negative_part():
    solution = SimpleNamespace(problem=LostSales(lead_time=2), value=lambda t, x: x[:, 0] - 1)
    states = 10 * torch.rand(5, 400, 2, generator=torch.Generator().manual_seed(0))
    figure = learned_value(solution, Paths(torch.arange(5.0), states, states[1:, :, :1], torch.ones(400))).figure
    assert figure.axes[-1].get_ylim() == pytest.approx((-1, 9), abs=0.2)


@pytest.mark.parametrize("dies", [False, True])
def test_two_processes_draw_every_figure_between_them(monkeypatch, dies):
    parent = os.getpid()

    def draw(figure):
        if os.getpid() != parent and dies:
            os._exit(1)
        return {"png": figure.get_label().encode()}

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr("plfeedback.reports.page.rendered", draw)
    exhibits = [Exhibit(name=name, title="", figure=Figure(label=name)) for name in "abcd"]
    with drawing(exhibits[:-1]) as pictures:
        time.sleep(0.2)  # The other process takes the first, if it gets a core.
        assert pictures(exhibits) == {name: {"png": name.encode()} for name in "abcd"}


def awkward():
    figure = Figure(figsize=(6, 3), layout="constrained", dpi=DOTS_AN_INCH)
    left, right = figure.subplots(1, 2, sharex=True)
    left.plot([0, 1e7], [1e9, 1e9 + 3])
    left.twinx().bar([5e6], [2], 1e6)
    left.set(xlabel="time", ylabel="ξ")
    figure.colorbar(right.pcolormesh([0, 1e7], [0, 1e7], [[1.0]]))
    return figure


def test_the_shortcuts_of_rendering_change_no_pixel_and_leave_nothing_behind():
    figure, load = awkward(), subset.load_font
    files = rendered(figure)
    awkward().savefig(plain := io.BytesIO(), format="png")
    np.testing.assert_array_equal(imread(io.BytesIO(files["png"])), imread(io.BytesIO(plain.getvalue())))
    assert (b"/FontFile2" in files["pdf"], b"/Type3" in files["pdf"]) == (True, False)
    assert subset.load_font is load
    assert "_update_ticks" not in vars(figure.axes[0].xaxis)

"""Turns a figure into a PNG and a PDF, in half the time of two calls of `savefig`.

It replaces a few inner routines of matplotlib and fontTools meanwhile. That only saves time, so one may be missing.
"""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from fontTools import subset
from matplotlib import rc_context
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends import backend_pdf  # noqa: F401  Once, and not in each process that draws.
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

DOTS_AN_INCH = 150
_STYLE: Any = {
    "pdf.fonttype": 42,  # Journals refuse the default Type 3 fonts.
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}
_UNUSED_TABLES = {"GDEF", "GPOS", "GSUB", "MATH", "kern", "post"}


def rendered(figure: Figure) -> dict[str, bytes]:
    """The figure's files, by suffix. It stays laid out as it is in them."""
    png, pdf = io.BytesIO(), io.BytesIO()
    with rc_context(_STYLE), warnings.catch_warnings(), ExitStack() as shortcuts:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script that the font lacks.
        shortcuts.enter_context(_replaced(subset, "load_font", lambda load: partial(_bare_font, load)))
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis) if axes.name == "rectilinear" else ():
                shortcuts.enter_context(_ticks_remembered(axis))
        _lay_out(figure)
        figure.savefig(png, format="png", dpi=DOTS_AN_INCH, pil_kwargs={"compress_level": 3})
        figure.savefig(pdf, format="pdf", dpi=DOTS_AN_INCH)
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def _lay_out(figure: Figure) -> None:
    """With any engine, even "none", `savefig` would draw everything twice for each file."""
    if type(figure.canvas) is FigureCanvasBase:  # Its renderer keeps the sizes of texts.
        FigureCanvasAgg(figure).figure.set_dpi(DOTS_AN_INCH)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)


def _bare_font(load: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A PDF numbers its glyphs and places each itself. Reading their names and rules is most of embedding a font."""
    font = load(*arguments, **options)
    if "glyf" in font:
        font.setGlyphOrder([".notdef", *(f"g{n}" for n in range(1, font["maxp"].numGlyphs))])
        for table in _UNUSED_TABLES & set(font.keys()):
            del font[table]
    return font


@contextmanager
def _ticks_remembered(axis: Axis) -> Iterator[None]:
    """Matplotlib places and measures the same ticks for each label, title and spine."""
    axes = axis.axes

    def span(*_: Any) -> Any:
        return *axis.get_view_interval(), *(round(dots / axes.figure.dpi, 6) for dots in axes.bbox.size)

    def place(ticks: Any, renderer: Any) -> Any:
        return *axis.get_view_interval(), *axes.bbox.bounds, len(ticks), renderer

    with (
        _replaced(axis, "_update_ticks", lambda method: _last_result(method, span)),
        _replaced(axis, "_get_ticklabel_bboxes", lambda method: _last_result(method, place)),
    ):
        yield


def _last_result(function: Callable[..., Any], key_of: Callable[..., Any]) -> Callable[..., Any]:
    last: list[Any] = []

    def remembering(*arguments: Any) -> Any:
        key = key_of(*arguments)
        if not last or last[0] != key:
            last[:] = key, function(*arguments)
        return last[1]

    return remembering


@contextmanager
def _replaced(owner: Any, name: str, replacement: Callable[[Any], Any]) -> Iterator[None]:
    with ExitStack() as undo:
        if (usual := getattr(owner, name, None)) is not None:
            undo.callback(setattr, owner, name, usual) if name in vars(owner) else undo.callback(delattr, owner, name)
            setattr(owner, name, replacement(usual))
        yield

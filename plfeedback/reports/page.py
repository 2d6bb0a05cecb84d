"""Turns exhibits into one HTML file, and saves each as files of its own."""

import base64
import mmap
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from plfeedback.base.background import run_in_background
from plfeedback.base.errors import InputError, PLFeedbackWarning
from plfeedback.base.files import write_atomically
from plfeedback.base.findings import Finding
from plfeedback.base.tables import is_numeric, rows_of, shown, to_csv, to_latex
from plfeedback.model.exhibit import Exhibit
from plfeedback.reports.rendering import rendered

Pictures = dict[str, dict[str, bytes] | str]
"""For each exhibit's name, its figure in each format, or a caption on why it cannot be drawn."""


@dataclass(frozen=True, kw_only=True)
class Page:
    """Everything on a report, as plain text and exhibits. A command whose result is no solution writes its own.

    Example:
        >>> from pathlib import Path
        >>> from plfeedback import Exhibit, Page
        >>> fees = Exhibit(name="fees", title="Fees by year", table={"Year": [1, 2], "Fee": [0.5, 0.7]})
        >>> Page(
        ...     title="Audit", heading="Total", answer="1.2", details=[], notes=[], exhibits=[fees],
        ...     command="plfeedback audit", config="years: 2", versions={"audit": "1.0"},
        ... ).write(Path("audit")).name
        'report.html'
    """

    title: str
    verdict: str = ""
    """Why the answer is no solution, if it is not."""
    heading: str
    answer: str
    optimum: str = ""
    details: list[str]
    notes: list[Finding]
    exhibits: Sequence[Exhibit]
    command: str
    config: str
    versions: dict[str, str]

    def write(self, folder: Path) -> Path:
        """Write `report.html` into a folder, with its figures and tables beside it."""
        with drawing(self.exhibits) as pictures:
            return write_page(self, pictures(self.exhibits), folder)


@contextmanager
def drawing(exhibits: Iterable[Exhibit]) -> Iterator[Callable[[Iterable[Exhibit]], Pictures]]:
    """Starts to draw the figures on an idle core, the largest first.

    It gives a function of the page's final exhibits, which draws what is left of them.
    """
    figures = _figures_of(exhibits)
    names = sorted(figures, key=lambda name: -len(getattr(figures[name], "axes", ())))
    taken = mmap.mmap(-1, len(names) + 1)  # Both processes see it. At worst, they draw one figure twice.

    def draw_untaken(order: Iterable[int]) -> Pictures:
        pictures = {}
        for n in order:
            if not taken[n]:
                taken[n] = 1
                pictures[names[n]] = _drawn(names[n], figures[names[n]])
        return pictures

    def finish(final: Iterable[Exhibit]) -> Pictures:
        pictures = {name: _drawn(name, figure) for name, figure in _figures_of(final).items() if name not in figures}
        pictures |= draw_untaken(reversed(range(len(names)))) | other_share()
        lost = [name for name in names if name not in pictures]  # The other process may have failed.
        return pictures | {name: _drawn(name, figures[name]) for name in lost}

    with taken, run_in_background(lambda: draw_untaken(range(len(names)))) as other_share:
        yield finish


def _figures_of(exhibits: Iterable[Exhibit]) -> dict[str, Figure]:
    return {each.name: each.figure for each in exhibits if each.figure is not None}


def write_page(page: Page, pictures: Pictures, folder: Path) -> Path:
    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    exhibits = [_saved(exhibit, pictures.get(exhibit.name, {}), folder) for exhibit in page.exhibits]
    html = environment.get_template("report.html.jinja").render(page=page, exhibits=exhibits)
    write_atomically(folder / "report.html", html)
    return folder / "report.html"


def check_exhibit(exhibit: Any) -> Exhibit:
    if not isinstance(exhibit, Exhibit):
        raise InputError(f"{exhibit!r} is not an Exhibit. Return a list of them.")
    if not re.fullmatch(r"\w[\w-]{0,99}", exhibit.name):
        raise InputError(f"The exhibit name {exhibit.name!r} cannot name a file. Use letters, digits, _ and -.")
    if exhibit.table and len({len(column) for column in exhibit.table.values()}) > 1:
        raise InputError(f"The columns of the exhibit {exhibit.name} differ in length. Pad them with None.")
    return exhibit


def _drawn(name: str, figure: Figure) -> dict[str, bytes] | str:
    try:
        return rendered(figure)
    except Exception as error:  # The report goes on.
        return f"The figure {name} could not be drawn. {type(error).__name__}: {error}"


def _saved(exhibit: Exhibit, pictures: dict[str, bytes] | str, folder: Path) -> dict[str, Any]:
    """Write an exhibit's files, and return what the template needs of it."""
    view: dict[str, Any] = {"name": exhibit.name, "title": exhibit.title, "caption": exhibit.caption}
    view |= {"image": None, "columns": []}
    if isinstance(pictures, str):
        warnings.warn(pictures, PLFeedbackWarning, stacklevel=2)
        view["caption"], pictures = pictures, {}
    for kind, picture in pictures.items():
        write_atomically(folder / "figures" / f"{exhibit.name}.{kind}", picture)
        view["image"] = view["image"] or base64.b64encode(picture).decode()
    if exhibit.table:
        write_atomically(folder / "tables" / f"{exhibit.name}.csv", to_csv(exhibit.table))
        write_atomically(folder / "tables" / f"{exhibit.name}.tex", to_latex(exhibit.table))
        view["columns"] = [(str(heading), is_numeric(column)) for heading, column in exhibit.table.items()]
        view["rows"] = rows_of(shown(exhibit.table))
    return view

"""The value of a family's members against each number that varies."""

import warnings
from typing import NamedTuple

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.family import Family, ranges_of
from plfeedback.analysis.solution import simulator_of
from plfeedback.base.errors import PLFeedbackWarning
from plfeedback.base.findings import Finding
from plfeedback.base.tables import Rounded
from plfeedback.model.exhibit import Exhibit
from plfeedback.model.ranges import Values, shown
from plfeedback.reports.figures import BLUE, PLAIN_NUMBERS, label, panels, value_label
from plfeedback.simulation.simulator import paths_within

_POINTS, _NUMBERS, _FEWEST_PATHS, _MOST_PATHS = 7, 1 << 21, 1 << 10, 1 << 16


class Point(NamedTuple):
    varied: str
    values: Values
    value: Estimate
    notes: list[Finding]
    """Those that the family does not have."""


def points_of(family: Family) -> list[Point]:
    """A few real members along each range, each valued on fresh paths."""
    ranges, points = ranges_of(family), []
    usual = paths_within(_NUMBERS, simulator_of(family), _FEWEST_PATHS, _MOST_PATHS)
    paths = usual if simulator_of(family).path_source().can_redraw else None
    for name in ranges.by_name:
        for values in ranges.along(name, _POINTS):
            with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):  # The report has them.
                member = family.at(**values)
                value = member.evaluate(paths=paths)
            own = [each.prefixed(f"{shown(values)}: ") for each in member.notes if each not in family.notes]
            points.append(Point(name, values, value, own))
    return points


def values_along(family: Family, points: list[Point]) -> Exhibit:
    names = list(family.ranges)
    figure, every = panels(len(names))
    for axes, name in zip(every, names, strict=True):
        own = [point for point in points if point.varied == name]
        places, (low, high) = [p.values[name] for p in own], zip(*(p.value.interval() for p in own), strict=True)
        axes.fill_between(places, low, high, color=BLUE, alpha=0.2, lw=0)
        axes.plot(places, [point.value.value for point in own], ".-", color=BLUE)
        axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
        label(axes, name, value_label(family.problem), shown({k: v for k, v in own[0].values.items() if k != name}))
    table = {name: [point.values[name] for point in points] for name in names}
    table |= {
        "Value": [p.value.value for p in points],
        "Standard error": [Rounded(p.value.stderr, ".2g") for p in points],
    }
    caption = (
        "Each point is the problem as its own constructor builds it, valued on fresh paths under the family's policy. "
        "The band is the 95% interval."
    )
    caption += " The other numbers are held at their medians in training." * (len(names) > 1)
    title = f"The value against {' and '.join(names)}"
    return Exhibit(name="family", title=title, caption=caption, figure=figure, table=table, leads=True)

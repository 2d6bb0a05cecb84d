import html
import re
from pathlib import Path

_NUMBER = re.compile(r"\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")


def assert_rounded_alike(terminal, report):
    """Every number that a command printed is on its report, digit for digit."""
    page = Path(report).read_text().partition("<body>")[2].partition('<section id="repeat">')[0]
    shown = set(_NUMBER.findall(html.unescape(re.sub(r"<[^>]*>", " ", page))))
    printed = set(_NUMBER.findall(re.sub(r"\S*/\S*", "", terminal)))
    assert len(printed) > 3
    assert sorted(printed - shown) == []

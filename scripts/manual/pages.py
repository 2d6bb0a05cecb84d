"""Reads the code and the outputs in a page of the manual.

| In a page | Is |
|---|---|
| A block after a line that ends in "`name.py`:" | Appended to that file |
| A `python` block | Run, in one namespace for the page. A `text` block straight after it is what it prints. |
| A `console` block | Commands after `$ `, each followed by what it prints. A line of `...` stands for any lines. |
| Any other `yaml` block | A whole contract, which the tests read |
| A `bash` block | Only shown, so it may only install or set up |
| A `math` block, or a `text` block alone | Only shown, so it may hold no command |

A command is `plfeedback`, `python`, `torchrun`, `pip install`, `cd` or `cp`, or one that shows a file. It may end in
`> FILE`, `>> FILE` or `&`. A page starts in an empty folder, but for a copy of `plugins/*/data`.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
MANUAL = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOK_PAGE = ROOT / "docs/tutorials/inventory.md"

_BLOCK = re.compile(r"(?:`([\w/]+\.\w+)`:\n\n)?^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.M)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.M)
_SETUP = re.compile(r"(pip install|python3 -m venv|source|export|git clone|scripts/\w+)( |$)")
_NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")
_DATE = re.compile(r"\d{4}-\d\d(?:-\d\d)?")


@dataclass(frozen=True)
class Step:
    kind: str  # file, python, command or contract
    code: str
    file: str = ""
    output: slice | None = None  # Where the page shows what it prints.


def steps(text):
    for block in _BLOCK.finditer(text):
        file, language, code, printed = block.groups()
        if file:
            yield Step("file", code, file)
        elif language == "python":
            yield Step("python", code, output=None if printed is None else slice(*block.span(4)))
        elif language == "console":
            for command in _COMMAND.finditer(text, *block.span(3)):
                yield Step("command", command[1].replace("\\\n", " "), output=slice(*command.span(2)))
        elif language == "yaml":
            yield Step("contract", code)


def unchecked(text):
    """The first line of each block that could go wrong without any test failing."""
    for block in _BLOCK.finditer(text):
        file, language, code, _ = block.groups()
        if file:  # A module is named without its suffix, and a package by its folder.
            name = re.escape(file.partition("/")[0].removesuffix(".py"))
            is_checked = any(re.search(rf"\b{name}\b", step.code) for step in steps(text[block.end() :]))
        elif language == "bash":
            is_checked = all(map(_SETUP.match, code.splitlines()))
        elif language == "text":
            is_checked = not re.search(r"^(\$ |plfeedback \w|from plfeedback)", code, re.M)
        else:
            is_checked = language in ("python", "yaml", "math") or (language == "console" and code.startswith("$ "))
        if not is_checked:
            yield code.partition("\n")[0]
    # A fence that is indented, or names no language, is no block to `steps`.
    yield from re.findall(r"^ *```.*\n *(.*)", _BLOCK.sub("", text), re.M)[::2]


def refreshed(shown, printed):
    """The lines that a page shows, with the numbers that were printed. A `LookupError` names one that was not."""
    lines, left, may_skip = [], [line.rstrip() for line in printed.strip("\n").splitlines()], False
    for line in shown.splitlines():
        if line.strip() == "...":
            lines.append(line)
            may_skip = True
            continue
        found = [n for n, each in enumerate(left if may_skip else left[:1]) if _words(each) == _words(line)]
        if not found:
            raise LookupError(f"it did not print, in this place: {line}")
        lines.append(left[found[0]])
        left, may_skip = left[found[0] + 1 :], False
    if left and not may_skip:
        raise LookupError(f"it also printed: {left[0]}")
    return "".join(f"{line}\n" for line in lines)


def agree(shown, printed):
    """Whether two lines with the same words could come from the same code, on machines that round differently.

    A value may move by 1%, or by three of its standard errors. A figure of two digits or fewer, or one after "+/-",
    is an error or a gap, and is itself rough: it may double or halve.
    """
    ours, theirs = (list(_NUMBER.finditer(_DATE.sub("", line))) for line in (shown, printed))
    for index, (old, new) in enumerate(zip(ours, theirs, strict=True)):
        a, b = _value(old), _value(new)
        stderr = _value(ours[index + 1]) if old.string[old.end() :].startswith(" +/- ") else 0
        digits = re.sub(r"e.*|\D", "", old[0]).lstrip("0")
        is_rough = old.string[: old.start()].endswith("+/- ") or (len(digits) <= 2 and not old[0].isdigit())
        if abs(a - b) > max(0.01 * abs(a), 3 * stderr, is_rough * min(abs(a), abs(b))):
            return False
    return True


def notebook(text):
    """The page as a Jupyter notebook. Its outputs and pictures are left for the reader's own run to make."""
    text = re.sub(r"^```text\n.*?^```\n|^!\[.*?\)\n|^This page is also .*?\n", "", text, flags=re.DOTALL | re.M)
    cells = []
    for index, part in enumerate(re.split(r"^```python\n(.*?)^```\n", text, flags=re.DOTALL | re.M)):
        kind = {"cell_type": "code", "execution_count": None, "outputs": []} if index % 2 else {"cell_type": "markdown"}
        if source := re.sub(r"\n{3,}", "\n\n" + "\n" * (index % 2), part.strip()).splitlines(keepends=True):
            cells.append(kind | {"id": f"cell-{index}", "metadata": {}, "source": source})
    kernel = {"kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}}
    document = {"cells": cells, "metadata": kernel, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(document, indent=1, sort_keys=True) + "\n"


def _words(line):
    # Columns are padded to the width of their numbers, and a date is a word.
    return _DATE.findall(line), _NUMBER.sub("#", _DATE.sub("", line)).split()


def _value(number):
    return float(number[0].replace(",", ""))

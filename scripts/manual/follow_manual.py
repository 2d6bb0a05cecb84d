"""Follows the README and the tutorials at full size, each in an empty folder. Exits 1 if one prints something else.

With --write it puts the new numbers and pictures into the pages, fills each empty `text` block, and writes the
notebook again. A picture docs/images/PAGE_NAME.png is the NAME.png that the page's code made. Words are never
rewritten, so read the prose around a number that has moved.
"""

import argparse
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from scripts.manual.pages import NOTEBOOK_PAGE, ROOT, agree, notebook, refreshed, steps

PAGES = {page.stem.lower(): page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/tutorials/*.md"))]}


def run_command(command):
    """What a terminal would show."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"env": os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1"}, "text": True, "shell": True}
    with subprocess.Popen(f"exec {command}", stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options) as process:
        printed = ""
        for line in process.stdout:
            printed += line
            if "Press CTRL+C to quit" in line:  # TensorBoard is up.
                process.terminate()
                return printed
    if process.returncode:
        raise SystemExit(f"{command} exited {process.returncode}:\n{printed}")
    return printed


def follow(page, write):
    """In the current folder. Returns how the page differs from what was printed."""
    text, names, faults, edits = page.read_text(), {"__name__": "reader"}, [], []
    for step in steps(text):
        if step.kind == "contract":
            continue
        if step.kind == "file":
            with Path(step.file).open("a") as file:
                file.write(step.code)
            continue
        label = step.code.splitlines()[0]
        print(f"{page.name}: {label}", flush=True)
        if step.kind == "command":
            printed = run_command(step.code)
        else:
            with redirect_stdout(io.StringIO()) as stream:
                exec(compile(step.code, page.name, "exec"), names)
            printed = stream.getvalue()
        print(printed, flush=True)
        if step.output is None:
            continue
        shown = text[step.output]
        try:
            new = printed if write and not shown else refreshed(shown, printed)
        except LookupError as error:
            faults.append(f"{page.name}: {label}: {error}")
            continue
        edits.append((step.output, new))
        pairs = [] if write else zip(shown.splitlines(), new.splitlines(), strict=True)
        faults += [f"{page.name} shows: {a}\n  but it printed: {b}" for a, b in pairs if not agree(a, b)]
    if write:
        for place, new in reversed(edits):
            text = text[: place.start] + new + text[place.stop :]
        page.write_text(text)
        for name in re.findall(rf"images/{page.stem.lower()}_(\w+\.png)", text):
            shutil.copy(min(Path().rglob(name)), ROOT / f"docs/images/{page.stem.lower()}_{name}")
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PAGES, default=list(PAGES), help="the pages to follow")
    parser.add_argument("--write", action="store_true", help="refresh the pages' outputs and pictures")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work in new folders under this one, and keep them")
    options = parser.parse_args()
    os.environ["MPLBACKEND"], faults = "agg", []
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only:
            folder = Path(options.keep or scratch, name).resolve()
            folder.mkdir(parents=True)
            sys.path.insert(0, str(folder))
            with chdir(folder):
                faults += follow(PAGES[name], options.write)
    if options.write:
        NOTEBOOK_PAGE.with_suffix(".ipynb").write_text(notebook(NOTEBOOK_PAGE.read_text()))
    print(*faults or [f"{len(options.only)} of {len(PAGES)} pages were followed, and print what they show."], sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())

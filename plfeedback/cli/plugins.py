"""The commands that list plug-ins, and start a new one."""

import keyword
import re
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from string import Template

from plfeedback.base import registry
from plfeedback.base.errors import InputError
from plfeedback.cli.arguments import Parser


def list_plugins(args: list[str]) -> None:
    """List the installed problems, schemes, policies, formulations and commands."""
    Parser("list", list_plugins.__doc__).parse_args(args)
    for kind, group in registry.GROUPS.items():
        print(f"{group.removeprefix('plfeedback.').capitalize()}:")
        for name in registry.names(kind):
            print(f"  {name:<22} {registry.summary(kind, name)}")


_FILES = {
    "pyproject.toml": "pyproject.toml.in",
    "README.md": "README.md.in",
    "src/$package/__init__.py": "init.py.in",
    "src/$package/problem.py": "problem.py.in",
    "tests/test_$identifier.py": "test.py.in",
}
_PROBLEM, _TEST = list(_FILES)[-2:]
_KINDS = {
    "diffusion": {},
    "stopping": {_PROBLEM: "stopping.py.in"},
    "stationary": {_PROBLEM: "stationary.py.in"},
    "hidden": {_PROBLEM: "hidden.py.in"},
    "population": {_PROBLEM: "population.py.in"},
    "family": {_TEST: "test_family.py.in", "README.md": "README_family.md.in"},
    "constrained": {_PROBLEM: "constrained.py.in", _TEST: "test_constrained.py.in"},
}
# The problem's class must not hide a name that the written files import.
_IMPORTED = {"Box", "Chance", "Expectation", "Fixed", "Normal", "Tensor", "Unbounded"}
_IMPORTED |= {"DiffusionProblem", "DiscreteProblem", "PopulationProblem", "StationaryProblem", "StoppingProblem"}


def new(args: list[str]) -> None:
    """Write a working plug-in package into ./NAME."""
    parser = Parser("new", new.__doc__)
    parser.add_argument("name", metavar="NAME", help="the name of the folder and of its problem, such as heat_pump")
    parser.add_argument("--kind", choices=list(_KINDS), default="diffusion", help="the kind of problem to start from")
    options = parser.parse_args(args)
    name, sources = options.name, _FILES | _KINDS[options.kind]
    words = _words_for(name)
    folder = Path(name)
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"./{name} already exists, and is not overwritten. Choose another name, or move it.")
        for target, source in sources.items():
            path = folder / Template(target).substitute(words)
            path.parent.mkdir(parents=True, exist_ok=True)
            template = files("plfeedback.cli").joinpath("template", source).read_text(encoding="utf-8")
            path.write_text(Template(template).substitute(words), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{error.filename} cannot be written: {error.strerror}. Use another folder.") from error
    print(f"Wrote ./{name}. Its problem is in {name}/src/{words['package']}/problem.py. Next:")
    print(f"  pip install -e ./{name}\n  plfeedback check --problem {name}\n  plfeedback fit --problem {name}")


def _words_for(name: str) -> dict[str, str]:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([_-][A-Za-z0-9]+)*", name):
        raise InputError(
            f"{name!r} cannot name a package. Start with a letter, and use letters and digits with single _ or - "
            "between them, as in heat_pump."
        )
    identifier = name.replace("-", "_").lower()
    package = f"plfeedback_{identifier}"
    if name in registry.names("problem") or find_spec(package):
        raise InputError(f"A problem called {name}, or a package {package}, is already installed. Choose another name.")
    cls = "".join(word[0].upper() + word[1:] for word in re.split("[_-]", name))
    cls += "Problem" * (keyword.iskeyword(cls) or cls in _IMPORTED)
    return {"name": name, "identifier": identifier, "package": package, "Class": cls}

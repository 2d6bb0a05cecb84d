"""Reads a file of terms into a pydantic model, and words what is wrong with it."""

import difflib
import re
import warnings
from datetime import date
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from plfeedback import InputError, PLFeedbackWarning
from plfeedback.toolkit import check_yaml
from plfeedback_energy.curves import decode_text

MAX_CHARACTERS = 1_000_000


def _iso_date(value: Any) -> Any:
    # Left to itself, pydantic reads a bare number as seconds since 1970.
    if not isinstance(value, date) and not re.match(r"\d{4}-\d\d-\d\d", str(value)):
        raise ValueError(f"{value!r} is not a date of the form YYYY-MM-DD. Write it like 2027-04-01")
    return value


Day = Annotated[date, BeforeValidator(_iso_date)]


class Terms(BaseModel):
    """Terms that refuse unknown keys and non-finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


T = TypeVar("T", bound=Terms)


def read_terms(model: type[T], path: Path) -> T:
    # Text pasted from a page or a document brings spaces that YAML does not take for spaces.
    text = re.sub("[\u00a0\u2007\u2009\u202f]", " ", decode_text(path))
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path} has over {MAX_CHARACTERS:,} characters, too many for a contract. Check the path.")
    check_yaml(text, path)
    # Every scalar stays text for pydantic to read: YAML 1.1 would take 1e6 for a word and 010 for eight.
    root = yaml.compose(text, Loader=yaml.SafeLoader)
    terms = parse_terms(model, _plain(root), str(path))
    for key, value in root.value if root else ():
        if value.tag.endswith(":null") and not value.value:
            where = f"{path}, line {key.start_mark.line + 1}"
            warnings.warn(
                f"{where}: {key.value} is blank, so it is taken as left out.", PLFeedbackWarning, stacklevel=2
            )
    return terms


def parse_terms(model: type[T], data: Any, source: str) -> T:
    if not isinstance(data, dict):
        raise InputError(f"{source} holds no terms. Write one `key: value` on each line.")
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError("\n".join(f"{source}: {_worded(model, each)}" for each in error.errors()[:10])) from None


def _plain(node: Any) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return {str(_plain(key)): _plain(value) for key, value in node.value}
    return None if node is None or node.tag.endswith(":null") else node.value.strip()


def _worded(model: type[Terms], error: Any) -> str:
    where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in error["loc"]).lstrip(".")
    if error["type"] == "extra_forbidden":
        known = _keys_at(model, error["loc"][:-1])
        nearest = difflib.get_close_matches(str(error["loc"][-1]).lower(), known, n=1)
        hint = f" Did you mean {nearest[0]}?" if nearest else ""
        return f"{where} is not a known term.{hint} The terms are: {', '.join(known)}."
    if error["type"] == "missing":
        return f"{where} is missing. Add it."
    if error["type"] == "value_error":
        return f"{where}{': ' if where else ''}{error['ctx']['error']}."
    if error["type"] == "float_parsing":
        return f"{where} is {error['input']!r}, which is not a number. Write it like 1250.5, with no unit or grouping."
    return f"{where} is {error['input']!r}, but {error['msg'].replace('Input should', 'it should')}."


def _keys_at(model: type[Terms], location: tuple[Any, ...]) -> list[str]:
    for part in location:
        if isinstance(part, str):
            kind = model.model_fields[part].annotation
            model = next(each for each in (*get_args(kind), kind) if isinstance(each, type) and issubclass(each, Terms))
    return [field.alias or name for name, field in model.model_fields.items()]

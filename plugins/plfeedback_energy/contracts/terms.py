"""Terms as pydantic models, the kinds of value that they hold, and the words for what is wrong with one."""

import difflib
import re
from collections.abc import Callable, Iterator
from datetime import date
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from plfeedback import InputError
from plfeedback_energy.curves.labels import parse_label

_NO_GROUPING = "Write numbers with no thousands separator, like 8000"
_EXPECTED = {
    "float_parsing": "a number. Write it like 1250.5, with no unit or grouping",
    "float_type": "a number. Write it like 1250.5",
    "int_parsing": "a whole number. Write it like 20",
    "int_type": "a whole number. Write it like 20",
    "string_type": "a word. Write it without brackets",
    "list_type": "a list. Write its entries between [ and ], or start each with a dash",
    "dict_type": "a group of entries. Write it like {name: value, name: value}",
    "model_type": "a group of terms. Write it like {key: value, key: value}",
}


def _iso_date(value: Any) -> Any:
    # Left to itself, pydantic reads a bare number as seconds since 1970.
    if isinstance(value, date) or re.match(r"\d{4}-\d\d-\d\d", text := str(value)):
        return value
    # 2027/04/01 and 1 Apr 2027 can mean only one day.
    if re.search(r"\b\d{4}\b", text) and ":" not in text and isinstance(day := parse_label(text), date):
        return day
    raise ValueError(f"{shown(value)} is not a date of the form YYYY-MM-DD. Write it like 2027-04-01")


def percentage(value: Any) -> float | None:
    """The number in text such as `90%`, or `None` for any other value."""
    if not isinstance(value, str) or not value.endswith("%"):
        return None
    try:
        return float(value[:-1])
    except ValueError:
        raise ValueError(f"{value!r} is not a percentage. Write it like 12.5%") from None


Day = Annotated[date, BeforeValidator(_iso_date)]
Share = Annotated[float, BeforeValidator(lambda value: value if (part := percentage(value)) is None else part / 100)]
"""A fraction, which may be written as a percentage."""


def pairs(rows: Any, names: str) -> Any:
    """Refuses rows that are not pairs. In YAML, a thousands separator splits a number in two."""
    for row in rows:
        if not isinstance(row, list | tuple):
            raise ValueError(f"each row must be [{names}], but one is {shown(row)}. {_NO_GROUPING}")
        if len(row) != 2 or re.fullmatch(r"0\d\d", str(row[1])):
            raise ValueError(f"the row {shown(row)} is not [{names}]. {_NO_GROUPING}")
        if None in row:
            raise ValueError(f"the row {shown(row)} has a blank. Give [{names}]")
    return rows


def one_rate_each(clash: Callable[[Any, float, float], str]) -> AfterValidator:
    """Sorts the rows of a table and drops repeats. `clash` words a key that has two rates."""

    def checked(rows: list[tuple[Any, float]]) -> list[tuple[Any, float]]:
        rates: dict[Any, float] = {}
        for key, rate in sorted(rows):
            if rates.setdefault(key, rate) != rate:
                raise ValueError(clash(key, rates[key], rate))
        return list(rates.items())

    return AfterValidator(checked)


class Terms(BaseModel):
    """Terms that refuse unknown keys and non-finite numbers. A blank term is one left out."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, terms: Any) -> Any:
        if not isinstance(terms, dict):
            return terms
        return {key: value for key, value in terms.items() if value is not None or key not in _keys(cls)}


T = TypeVar("T", bound=Terms)


def parse_terms(model: type[T], data: dict[str, Any], source: str) -> T:
    try:
        # Validators share the context: a percentage needs the capacity.
        return model.model_validate(data, context={})
    except ValidationError as error:
        raise InputError("\n".join(f"{source}: {_worded(model, each)}" for each in error.errors()[:10])) from None


def shown(value: Any) -> str:
    """A value as the contract writes it."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {shown(each)}" for key, each in value.items()) + "}"
    return "blank" if value is None or value == "" else str(value)


def _worded(model: type[Terms], error: Any) -> str:
    kind, location = error["type"], [part for part in error["loc"] if not str(part).startswith("<")]
    where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if kind in ("extra_forbidden", "invalid_key"):
        known, key = _keys_at(model, location[:-1]), str(location[-1])
        if key[:1].isdigit():
            return f"{where.removesuffix(f'.{key}')} has a stray {key}. {_NO_GROUPING}."
        nearest = difflib.get_close_matches(key.lower(), known, n=1)
        hint = f" Did you mean {nearest[0]}?" if nearest else ""
        return f"{where} is not a known term.{hint} The terms are: {', '.join(known)}."
    if kind == "missing":
        return f"{where} is missing or blank. Give it a value."
    if kind == "value_error":
        return f"{where}{': ' if where else ''}{error['ctx']['error']}."
    if kind in _EXPECTED:
        return f"{where} is {shown(error['input'])}, which is not {_EXPECTED[kind]}."
    if kind in ("too_short", "too_long"):
        most = error["ctx"].get("max_length")
        return f"{where} has over {most} rows. Merge some." if most else f"{where} has no rows. Give at least one."
    advice = ""
    if kind in ("less_than", "less_than_equal") and isinstance(next(iter(error["ctx"].values())), float):
        advice = " A percentage needs its % sign."
    return f"{where} is {shown(error['input'])}, but {error['msg'].replace('Input should', 'it should')}.{advice}"


def _keys(model: type[Terms]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


def _keys_at(model: type[Terms], location: list[Any]) -> list[str]:
    for part in location:
        if isinstance(part, str) and part in model.model_fields:  # Any other is the key of an entry.
            model = next(_groups_in(model.model_fields[part].annotation))
    return _keys(model)


def _groups_in(kind: Any) -> Iterator[type[Terms]]:
    if isinstance(kind, type) and issubclass(kind, Terms):
        yield kind
    for each in get_args(kind):
        yield from _groups_in(each)

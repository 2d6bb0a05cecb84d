"""A valuation's notes, in the terms of `value`, which lacks most of the settings of `fit`."""

import re
from collections.abc import Iterable
from dataclasses import fields

from plfeedback import Recipe
from plfeedback.toolkit import Finding
from plfeedback_energy.notes import ABOUT_INPUTS
from plfeedback_energy.valuation.result import Valuation

_SETTINGS = [field.name for field in fields(Recipe) if "_" in field.name]
_ONLY_IN_FIT = re.compile(
    rf"\b({'|'.join(_SETTINGS)}|start_from|control_variate|tolerance|wider policy|more paths|more starts)\b"
    r"|\b\w+=|--(?!(iterations|seed|resume|run_dir)\b)\w"
)
_OWN_REMEDY = "More --iterations, or another --seed, may help."


def all_notes(valuation: Valuation, inputs: Iterable[Finding], training: Iterable[str]) -> list[Finding]:
    """Those on the files, then those on training that the valuation lacks, then its own."""
    own = [note for note in valuation.findings if note.code not in ABOUT_INPUTS]
    findings = (note if isinstance(note, Finding) else Finding("other", note) for note in training)
    reworded = (for_value(note) for note in findings if note.code not in ABOUT_INPUTS)
    new = [note for note in reworded if not any(for_value(each).endswith(note) for each in own)]
    about = "" if valuation.policy == "network" else "About the network: "
    return list(dict.fromkeys([*inputs, *(note.prefixed(about) for note in new), *map(for_value, own)]))


def for_value(note: Finding) -> Finding:
    """A note with its diagnosis, and without the remedies that only `fit` offers."""
    diagnosis, *rest = re.split(r"(?<=\.) (?=[A-Z])", note)
    kept = [sentence for sentence in rest if not _ONLY_IN_FIT.search(sentence)]
    if kept == rest:
        return note
    remedy = [_OWN_REMEDY] if note.doubts_policy else []
    return Finding(note.code, " ".join([diagnosis, *kept, *remedy]), **note.data)

"""Notes as data. Code asks a note for its `code` and its `data`, and only people read its words."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

import yaml

Doubt = Literal["value", "policy", "nothing"]

CODES: dict[str, Doubt] = {
    # The reported value may not be this policy's value.
    "heavy_tails": "value",
    "grid_flatters": "value",
    "grid_flatters_level": "value",
    "grid_is_coarse": "value",
    "scheme_anticipates": "value",
    "finer_grid": "value",
    "grid_unchecked": "value",
    "grid_is_unstable": "value",
    "runs_too_short": "value",
    "run_length_unchecked": "value",
    "overlapping_paths": "value",
    "far_from_training": "value",
    "empty_control_set": "value",
    "leaves_control_set": "value",
    "engines_disagree": "value",
    "problem_differs": "value",
    "misnamed": "value",
    "trained_the_problem": "value",
    "limit_not_met": "value",
    "crowds_differ": "value",
    # A better policy may exist.
    "still_falling": "policy",
    "price_unsettled": "policy",
    "stalled": "policy",
    "not_an_equilibrium": "policy",
    "far_from_optimal": "policy",
    "stopped_early": "policy",
    "unfinished": "policy",
    "large_gap": "policy",
    "loose_gap": "policy",
    "doubtful_gap": "policy",
    "tolerance_missed": "policy",
    "starts_differ": "policy",
    "unseen_jump": "policy",
    "no_gradient": "policy",
    "gradients_exploded": "policy",
    "state_runs_away": "policy",
    "stuck_on_bound": "policy",
    "costly_rounding": "policy",
    "overfitted": "policy",
    "cannot_remember": "policy",
    "features_hidden": "nothing",
    "training_discarded": "policy",
    "own_loss_misleads": "policy",
    "weights_of_another_grid": "policy",
    "weights_of_another_problem": "policy",
    # What was mended, changed or left out.
    "retrained_on_finer_grid": "nothing",
    "retrained_on_longer_runs": "nothing",
    "lookahead": "nothing",
    "penalty_softened": "nothing",
    "diverged": "nothing",
    "controls_released": "nothing",
    "own_loss": "nothing",
    "problem_changed": "nothing",
    "started_afresh": "nothing",
    "start_failed": "nothing",
    "unfair_comparison": "nothing",
    "tolerance_unchecked": "nothing",
    "not_convex": "nothing",
    "exhibits_failed": "nothing",
    "eager_engine": "nothing",
    "cpu_only": "nothing",
    "other": "nothing",
}
"""What each kind of note doubts. Runs store these codes, so none may be renamed."""


class Finding(str):
    """A note: its message, as a string, with a stable code.

    Attributes:
        code: The kind of note, as the manual lists it.
        data: Plain data for code that acts on the note.

    Example:
        >>> from plfeedback.toolkit import Finding
        >>> Finding.declare({"example": "value"})
        >>> note = Finding("example", "The price of May is 9 days old.", days=9)
        >>> note, note.code, note.data, note.doubts_value
        ('The price of May is 9 days old.', 'example', {'days': 9}, True)
    """

    code: str
    data: dict[str, Any]

    def __new__(cls, code: str, message: str, /, **data: Any) -> Self:
        self = super().__new__(cls, message)
        self.code, self.data = code, data
        return self

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    @staticmethod
    def declare(codes: Mapping[str, Doubt]) -> None:
        """Add a plug-in's codes, each with what it doubts: `"value"`, `"policy"` or `"nothing"`."""
        for code, doubt in codes.items():
            if doubt not in ("value", "policy", "nothing"):
                raise ValueError(f"The code {code!r} doubts {doubt!r}. Give 'value', 'policy' or 'nothing'.")
            if CODES.setdefault(code, doubt) != doubt:
                raise ValueError(f"The code {code!r} is taken, by a note that doubts {CODES[code]}. Choose another.")

    @property
    def doubts_value(self) -> bool:
        """Whether the reported value may not be this policy's value."""
        return CODES.get(self.code) == "value"

    @property
    def doubts_policy(self) -> bool:
        """Whether a better policy may exist."""
        return CODES.get(self.code) == "policy"

    def prefixed(self, text: str) -> "Finding":
        """The same note after `text`. Adding strings would lose the code."""
        return Finding(self.code, text + self, **self.data)


for _dumper in (yaml.SafeDumper, yaml.Dumper):  # PyYAML goes by the exact type, and users write notes as strings.
    _dumper.add_representer(Finding, lambda dumper, note: dumper.represent_str(str(note)))


def findings_in(notes: Iterable[str], code: str | None = None) -> list[Finding]:
    """All the notes, or those with one code. A plain string that a user added has the code `other`.

    Example:
        >>> from plfeedback.toolkit import findings_in
        >>> [note.code for note in findings_in(["Prices are stale."])]
        ['other']
    """
    findings = (note if isinstance(note, Finding) else Finding("other", note) for note in notes)
    return [each for each in findings if code in (None, each.code)]


def shown_notes(notes: Iterable[str]) -> dict[str, list[str]]:
    """The entries of a command's JSON."""
    findings = findings_in(notes)
    return {"notes": [str(each) for each in findings], "note_codes": [each.code for each in findings]}


def stored_notes(notes: Iterable[str], prefix: str = "") -> dict[str, list[Any]]:
    """The entries of a file, as plain data."""
    findings = findings_in(notes)
    entries = shown_notes(findings) | {"note_data": [each.data for each in findings]}
    return {prefix + key: each for key, each in entries.items()}


def restored_notes(record: Mapping[str, Any], prefix: str = "") -> list[Finding]:
    """The reverse of `stored_notes`."""
    columns = (record[prefix + key] for key in ("note_codes", "notes", "note_data"))
    return [Finding(code, message, **data) for code, message, data in zip(*columns, strict=True)]

"""Notes keep their codes wherever they go, and the manual lists each code."""

import ast
import copy
import json
import pickle
import re
from importlib import import_module
from pathlib import Path

import pytest
import torch
import yaml

from plfeedback import PLFeedbackWarning, PolicyModule, load, solve
from plfeedback.base.findings import CODES, Finding, restored_notes
from plfeedback.cli.main import main
from plfeedback.runs.upgrade import with_note_codes
from plfeedback_finance.merton import Merton

ROOT = Path(__file__).parents[1]
SOURCES = {file: file.read_text() for part in ("plfeedback", "plugins") for file in (ROOT / part).rglob("*.py")}
SECTIONS = {"Do not quote the value yet": "value", "The value is right, but a better policy may exist": "policy"}
ENTRIES = [
    (title, *row)
    for title, rows in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", (ROOT / "docs/reference/notes.md").read_text(), re.M)
    for row in re.findall(r"^\| `([a-z_]+)` \|(.*)\|$", rows, re.M)
]
PAGE = {code: title for title, code, _ in ENTRIES}


def calls(name):
    for file, text in SOURCES.items():
        for node in ast.walk(ast.parse(text)) if f"{name}(" in text else ():
            if isinstance(node, ast.Call) and ast.unparse(node.func) == name:
                yield file, node


def test_the_page_lists_every_code_under_what_it_doubts():
    for file, _ in calls("Finding.declare"):
        import_module(".".join(file.relative_to(ROOT / "plugins").with_suffix("").parts))
    declared = {code: doubt for code, doubt in CODES.items() if code != "example"}
    assert PAGE.keys() == declared.keys()
    ours = {code: SECTIONS.get(title, "nothing") for code, title in PAGE.items() if not title.startswith("From")}
    assert ours == {code: declared[code] for code in ours}


def test_every_code_in_the_source_is_on_the_page():
    places = {"Finding": 0, "about": 1, "table.note": 0, "frame.table.note": 0, "sheet.note": 0}
    codes = [call.args[place] for name, place in places.items() for _, call in calls(name)]
    used = {code.value for code in codes if isinstance(code, ast.Constant)}
    assert {"still_falling", "missing_days", "doubtful_roll", "gaps_filled"} <= used
    assert used - PAGE.keys() == set()


def test_a_code_has_one_entry_with_a_meaning_and_a_remedy():
    assert sorted(code for _, code, _ in ENTRIES) == sorted(PAGE)
    assert [code for _, code, cells in ENTRIES if [*map(bool, map(str.strip, cells.split("|")))] != [True, True]] == []
    assert PAGE.keys() & re.findall(r"`(\w+)`", (ROOT / "docs/explanation/checks.md").read_text()) == set()


def test_a_finding_survives_copying_and_is_written_as_a_string():
    note = Finding("unseen_jump", "It jumps.", cause="Quote.step")
    for twin in (copy.copy(note), copy.deepcopy([note])[0], pickle.loads(pickle.dumps(note)), note.prefixed("")):
        assert (twin, twin.code, twin.data) == ("It jumps.", "unseen_jump", {"cause": "Quote.step"})
        assert (twin.doubts_policy, twin.doubts_value) == (True, False)
    assert json.loads(json.dumps([note])) == yaml.safe_load(yaml.safe_dump([note])) == ["It jumps."]


def test_a_plug_in_cannot_change_what_a_code_doubts():
    with pytest.raises(ValueError, match="is taken"):
        Finding.declare({"heavy_tails": "nothing"})


@pytest.mark.parametrize(
    ("message", "code", "data"),
    [
        ("The gradient is lookahead, since Quote.step jumps.", "lookahead", {"reason": "Quote.step jumps"}),
        (
            "The policy may be far from optimal: Quote.step jumps, and training cannot see that change. Smooth it.",
            "unseen_jump",
            {"cause": "Quote.step jumps"},
        ),
        ("Start 2 of 3 failed, and is left out. Under this policy x grows exponentially", "start_failed", {}),
        ("The gap is large: from the problem's own start, the policy may be about 3 from optimal.", "large_gap", {}),
        ("Words of a user's own.", "other", {}),
    ],
)
def test_a_note_of_an_earlier_release_gets_its_code(message, code, data):
    (note,) = restored_notes(with_note_codes({"notes": [message]}))
    assert (note, note.code, note.data) == (message, code, data)


def test_codes_survive_a_run_folder_and_a_resume(tmp_path):
    def codes(notes):
        return [note.code for note in notes if note.code == "scheme_anticipates"]

    settings = {"scheme": "platen", "time_steps": 2, "run_dir": tmp_path / "run", "resume": True}
    checkpoint = tmp_path / "run/checkpoints/last.ckpt"
    with pytest.warns(PLFeedbackWarning):
        solve(Merton(), iterations=5, **settings)
    with pytest.warns(PLFeedbackWarning):
        resumed = solve(Merton(), iterations=10, **settings)
    assert "scheme_anticipates" in json.loads((tmp_path / "run/result.json").read_text())["note_codes"]
    assert "scheme_anticipates" in torch.load(checkpoint, weights_only=True)["plfeedback"]["note_codes"]
    for notes in (resumed.notes, load(tmp_path / "run").notes, PolicyModule.load_from_checkpoint(checkpoint).notes):
        assert codes(notes) == ["scheme_anticipates"]


@pytest.mark.filterwarnings("always::plfeedback.PLFeedbackWarning")
@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_command_prints_a_note_once(tmp_path, capsys, flags):
    small = ["--scheme", "platen", "--time_steps", "2", "--iterations", "5", "--gap", "false"]
    assert main(["fit", "--problem", "merton", *small, "--run_dir", str(tmp_path / "run"), *flags]) == 0
    out, err = capsys.readouterr()
    assert (err if flags else out + err).count("The noise depends on the control") == 1
    assert re.search(r"^Note: The noise depends on the control.* \[scheme_anticipates\]$", err if flags else out, re.M)
    if flags:
        assert dict(zip(json.loads(out)["note_codes"], json.loads(out)["notes"], strict=True))["scheme_anticipates"]

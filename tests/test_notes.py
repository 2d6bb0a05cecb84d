"""Holds the manual's page of notes to the notes in the source."""

import ast
import re
from collections import Counter
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/how-to/notes.md").read_text()
PHRASES = [each for cell in re.findall(r"^\| (`.*?) \|", PAGE, re.MULTILINE) for each in re.findall(r"`(.*?)`", cell)]
ADDS_A_NOTE = re.compile(r"add_note|.*\bnotes\)?\.append")
WORDED_ELSEWHERE = {
    "analysis/refinement.py": 1, "analysis/replicates.py": 1, "analysis/solution.py": 2, "checks/examination.py": 2,
    "optimality/measuring.py": 1, "plfeedback/errors.py": 1, "rules/best_policy.py": 1, "rules/divergence.py": 1,
    "simulation/simulator.py": 1, "training/baseline.py": 1, "training/estimation.py": 1, "training/solve.py": 3,
    "training/starts.py": 1, "training/symptoms.py": 1, "training/tolerance.py": 1, "training/verdict.py": 1,
}  # fmt: skip
"""How many notes each file passes on without wording them. Give a new one its entry, and then count it here."""


@cache
def trees():
    files = [*ROOT.glob("plfeedback/**/*.py"), *ROOT.glob("plugins/plfeedback_energy/valuation/*.py")]
    return {f"{file.parent.name}/{file.name}": ast.parse(file.read_text()) for file in files}


def words(node):
    return " ".join(each.value for each in ast.walk(node) if isinstance(getattr(each, "value", None), str))


def test_every_entry_quotes_the_source():
    source = " ".join(map(words, trees().values()))
    assert [phrase for phrase in PHRASES if phrase not in source] == []


def test_every_note_has_an_entry():
    unmatched = Counter()
    for name, tree in trees().items():
        for call in ast.walk(tree):
            if isinstance(call, ast.Call) and ADDS_A_NOTE.fullmatch(ast.unparse(call.func)):
                unmatched[name] += not any(phrase in words(call) for phrase in PHRASES)
    assert dict(+unmatched) == WORDED_ELSEWHERE


def test_every_verdict_on_a_policy_has_an_entry():
    returns = [each.value for each in ast.walk(trees()["training/verdict.py"]) if isinstance(each, ast.Return)]
    verdicts = [words(each) for each in returns if isinstance(each, ast.JoinedStr | ast.Constant) and words(each)]
    assert verdicts
    assert [each for each in verdicts if not any(phrase in each for phrase in PHRASES)] == []

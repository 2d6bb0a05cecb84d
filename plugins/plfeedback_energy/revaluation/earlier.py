"""Reads the run that a valuation starts from, and tells whether it is of the same contract."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from plfeedback import InputError, PLFeedbackWarning
from plfeedback.toolkit import Finding, check_yaml
from plfeedback_energy.notes import about
from plfeedback_energy.problem import ContractProblem


class Earlier:
    """An earlier run, as far as today's valuation can use it.

    Attributes:
        problem: Its problem, or None if that is another contract than today's.
        network: The name of its policy, if that was trained with one decision a day.
        valuation: The keys of its `valuation.json`. A run of `fit` has none.
        notes: What it could not be used for, and why.
    """

    def __init__(self, folder: Path, today: ContractProblem) -> None:
        self.folder, self.notes = folder, list[Finding]()
        self._class: Callable[..., ContractProblem] = type(today)
        self.problem: ContractProblem | None = None
        try:
            check_yaml(text := (folder / "config.yaml").read_text(encoding="utf-8"), folder / "config.yaml")
            config = yaml.safe_load(text)
            described, steps = config["problem"], config["time_steps"]
            kind, terms, curve = described["name"], described.get("contract"), described.get("curve")
            self.network = config["policy"]["name"]
            problem = self.built(terms, curve) if kind == today.contract_kind and terms else None
        except (InputError, OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
            raise InputError(
                f"--start_from is {folder}, which is no run of a storage or swing contract. Name the folder that "
                "`plfeedback value` printed, such as lightning_logs/storage/version_0."
            ) from None
        self.valuation = _stored(folder / "valuation.json")
        if problem is None:
            other = f"is a run of {kind}, and not of a {today.contract_kind} contract"
        elif not (other := _difference(problem, today)):
            self.problem, self.network = problem, self.network if steps == problem.grid.steps else None
        if other:
            self.note("not_reused", f"It {other}. So this valuation starts afresh, and no change is shown.")

    def built(self, terms: dict[str, Any], curve: list[list[Any]]) -> ContractProblem:
        with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):  # They are not about today's files.
            return self._class(contract=terms, curve=curve)

    def note(self, code: str, message: str) -> None:
        self.notes.append(about(str(self.folder), code, message))


def _stored(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
        return {
            "policy": stored.get("policy", "network"),
            **{key: float(stored[key]) for key in ("value", "grid_value")},
        }
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}


def _difference(earlier: ContractProblem, today: ContractProblem) -> str:
    then, now = earlier.contract, today.contract
    if then.end != now.end:
        return f"is of another contract, which ends on {then.end}"
    if then.units != now.units:
        return "is of another contract, which has other units"
    if then.valued_on > now.valued_on or then.first_day > now.first_day:
        return f"values the days from {then.first_day} as of {then.valued_on}, which is later than this valuation"
    return ""

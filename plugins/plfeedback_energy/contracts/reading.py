"""Reads a contract of any kind, from a YAML file or from a dictionary."""

import json
import re
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from plfeedback import InputError
from plfeedback.toolkit import Finding, check_yaml
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.contracts.battery import BatteryContract, BatteryTerms
from plfeedback_energy.contracts.portfolio import SHARED, PortfolioContract, SharedTerms, listed_parts, refuse_clashes
from plfeedback_energy.contracts.storage import StorageContract
from plfeedback_energy.contracts.swing import SwingContract
from plfeedback_energy.contracts.terms import parse_terms
from plfeedback_energy.curves.text import decode, read_bytes
from plfeedback_energy.notes import about

MAX_CHARACTERS = 1_000_000
_KINDS: dict[str, type[Contract]] = {"storage": StorageContract, "swing": SwingContract}


class Reading(NamedTuple):
    contract: Contract | BatteryContract
    source: str
    """Names the contract in messages."""
    doubts: list[Finding]
    """What is allowed, but may not be what was meant."""
    stored: dict[str, Any]
    """Plain data that gives the same contract, and no new doubt."""


def read_contract(given: str | Path | dict[str, Any]) -> Reading:
    source = "contract" if isinstance(given, dict) else str(given)
    terms, doubts = (given, []) if isinstance(given, dict) else _read_file(Path(given))
    return _read_terms(terms, source, doubts, None if isinstance(given, dict) else Path(given).parent)


def _read_terms(terms: dict[str, Any], source: str, doubts: list[Finding], folder: Path | None) -> Reading:
    """`folder` is that of the file, if the terms are from one."""
    if isinstance(terms.get("kind"), str):
        terms = terms | {"kind": terms["kind"].lower()}
    kind = terms.get("kind") or "storage"
    if kind == "battery":
        battery = parse_terms(BatteryTerms, terms, source)
        doubts += [about(source, "doubtful_term", each) for each in battery.doubts(terms)]
        return Reading(battery.resolved(), source, doubts, json.loads(json.dumps(terms, default=str)))
    if kind == "portfolio":
        return _read_portfolio(terms, source, doubts, folder)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(
            f"{source}: kind is {kind}, which is not a kind of contract. Write storage, swing, portfolio or battery."
        )
    if "contracts" in terms and not terms.get("kind"):
        raise InputError(f"{source} lists contracts, which a storage contract does not. Add `kind: portfolio`.")
    if "energy" in terms and "capacity" not in terms and not terms.get("kind"):
        raise InputError(f"{source} has energy, which a storage contract has not. For a battery, add `kind: battery`.")
    if "strike" in terms and not terms.get("kind"):
        raise InputError(f"{source} has a strike, which a storage contract has not. For a swing, add `kind: swing`.")
    contract = parse_terms(_KINDS[kind], terms, source)
    mistakes = list(contract.mistakes(terms))
    # A stored run holds its contract as a dictionary, and must open whatever that says.
    if mistakes and folder:
        raise InputError("\n".join(f"{source}: {each}" for each in mistakes))
    doubts += [about(source, "doubtful_term", each) for each in (*mistakes, *contract.doubts(terms))]
    # Percent signs settle doubts, so terms that have them are kept as they were written.
    text = json.dumps(terms, default=str)
    return Reading(contract, source, doubts, json.loads(text) if '%"' in text else contract.plain())


def _read_portfolio(terms: dict[str, Any], source: str, doubts: list[Finding], folder: Path | None) -> Reading:
    """What is stored holds the parts themselves, and not the names of their files."""
    stated, parts = {key: terms[key] for key in SHARED if terms.get(key) is not None}, dict[str, Reading]()
    checked, shared = parse_terms(SharedTerms, stated, source), dict[str, Any]()
    for index, entry in enumerate(listed_parts(terms, source)):
        if isinstance(entry, str):
            path = (folder or Path()) / entry
            (own, of_file), name, where = _read_file(path), path.stem, str(path)
        else:
            own, of_file, where = dict(entry), [], f"{source}, contracts[{index}]"
            name = str(own.pop("name", None) or f"part {index + 1}")
        if (kind := str(own.get("kind")).lower()) in ("battery", "portfolio"):
            raise InputError(f"{where} is a {kind}, but a portfolio holds only stores and swings. Remove it.")
        own = stated | {key: value for key, value in own.items() if value is not None}
        shared = shared or {key: own[key] for key in SHARED if key in own} | stated
        name = next(each for each in chain([name], (f"{name} ({k})" for k in count(2))) if each not in parts)
        parts[name] = _read_terms(own, where, of_file, folder)
    contracts = {name: part.contract for name, part in parts.items()}
    starts, ends = ([getattr(part, term) for part in contracts.values()] for term in ("start", "end"))
    whole = terms | shared | {"contracts": contracts, "start": min(starts), "end": max(ends)}
    portfolio = parse_terms(PortfolioContract, whole, source)
    refuse_clashes(portfolio, checked, source)
    said = list(portfolio.doubts(terms | shared))
    doubts += [about(source, "doubtful_term", each) for each in said]
    doubts += dict.fromkeys(each for part in parts.values() for each in part.doubts if not each.endswith(tuple(said)))
    stored = {key: value for key, value in portfolio.plain().items() if key not in SHARED}
    stored["contracts"] = [{"name": name} | part.stored for name, part in parts.items()]
    return Reading(portfolio, source, doubts, stored)


def _read_file(path: Path) -> tuple[dict[str, Any], list[Finding]]:
    """The terms, and the doubts that only the text shows."""
    text, doubts = decode(read_bytes(path), str(path))
    # Text pasted from a page or a document brings spaces that YAML does not take for spaces.
    text = re.sub("[\u00a0\u2007\u2009\u202f]", " ", text)
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path} has over {MAX_CHARACTERS:,} characters, too many for a contract. Check the path.")
    check_yaml(text, path)
    # Every scalar stays text for pydantic to read: YAML 1.1 would take 1e6 for a word and 010 for eight.

    def plain(node: Any) -> Any:
        if isinstance(node, yaml.SequenceNode):
            return [plain(item) for item in node.value]
        if not isinstance(node, yaml.MappingNode):
            return None if node is None or node.tag.endswith(":null") else node.value.strip()
        doubts.extend(
            about(
                f"{path}, line {key.start_mark.line + 1}",
                "doubtful_term",
                f"{key.value} is blank, so it is taken as left out.",
            )
            for key, value in node.value
            if value.tag.endswith(":null") and not value.value
        )
        return {str(plain(key)): plain(value) for key, value in node.value}

    terms = plain(yaml.compose(text, Loader=yaml.SafeLoader))
    if not isinstance(terms, dict):
        raise InputError(f"{path} holds no terms. Write one `key: value` on each line.")
    return terms, doubts + _unidentified(text, str(path), terms)


def _unidentified(text: str, source: str, terms: dict[str, Any]) -> list[Finding]:
    """The parameters that `calibrate` marked, in the comments of a pasted block."""
    marked = re.findall(r"^[ \t]*['\"]?(\w+)['\"]?[ \t]*:[^#\n]*#.*?NOT IDENTIFIED", text, re.MULTILINE | re.IGNORECASE)
    doubt = (
        f"`calibrate` could not identify {', '.join(marked)}, and the value's interval does not allow for that. Take "
        "each from another source and remove its comment, or value the contract over a range of it."
    )
    if isinstance(model := terms.get("model"), dict) and model.get("doubts"):
        doubt = f"`calibrate` could not identify {', '.join(marked)}. The range for the model's doubts allows for that."
    return [about(source, "not_identified", doubt)] if marked else []

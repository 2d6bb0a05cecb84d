"""Brings what an earlier release stored up to date. Every reader of a config or a checkpoint goes through here.

A setting, a policy's option or a problem's argument that a run does not record did not exist when it was trained.
It takes its default in `Settings` or in the constructor, so that default must be what earlier releases did.
"""

import inspect
from collections.abc import Collection
from contextlib import suppress
from dataclasses import MISSING, fields
from typing import Any

from plfeedback import registry
from plfeedback.core.recipe import Settings
from plfeedback.errors import InputError
from plfeedback.runs.plain import encode_arguments

_TRAINED_THE_PROBLEM = (
    "An earlier release trained this problem's own parameters with the policy, so its stored value is that of another "
    "problem. Train it again."
)


def later_settings(recorded: Collection[str]) -> dict[str, Any]:
    """The settings that a run does not record, as it was trained."""
    return {f.name: f.default for f in fields(Settings) if f.name not in recorded and f.default is not MISSING}


def defaults_of(cls: type) -> dict[str, Any]:
    """The constructor's arguments that have a default."""
    parameters = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """A run's config, with every setting and every option of its policy."""
    policy = config.get("policy")
    if isinstance(policy, dict) and isinstance(policy.get("name"), str):
        config = config | {"policy": _options(policy["name"], encoded=True) | policy}
    return config | later_settings([*config, "policy_options"])


def upgraded_arguments(cls: type, arguments: dict[str, Any]) -> dict[str, Any]:
    """A problem's arguments as a config holds them, with every default."""
    return encode_arguments(cls, defaults_of(cls)) | arguments


def upgraded_checkpoint(saved: dict[str, Any]) -> dict[str, Any]:
    """The part of a checkpoint that is kept under `plfeedback`."""
    settings = later_settings(saved["settings"]) | saved["settings"]
    settings["policy_options"] = _options(settings["policy"], encoded=False) | settings["policy_options"]
    weights = {name: value for name, value in saved["best_policy"].items() if not name.startswith("problem.")}
    notes = saved["notes"] + [_TRAINED_THE_PROBLEM] * (len(weights) < len(saved["best_policy"]))
    return {"identity": None, "changes": {}} | saved | {"settings": settings, "best_policy": weights, "notes": notes}


def upgraded_result(result: dict[str, Any]) -> dict[str, Any]:
    return {"grid_is_checked": False} | result


def _options(policy: str, *, encoded: bool) -> dict[str, Any]:
    with suppress(InputError):  # Building the policy reports that it is missing.
        cls = registry.load("policy", policy)
        return upgraded_arguments(cls, {}) if encoded else defaults_of(cls)
    return {}

"""Brings what an earlier release stored up to date. Every reader of a config or a checkpoint goes through here.

A setting, a policy's option or a problem's argument that a run does not record did not exist when it was trained.
A setting takes its `formerly` in `Recipe`, and the others their defaults, which must be what earlier releases did.
Classes whose modules have moved are found by `base.former_names`.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from plfeedback.base import registry
from plfeedback.base.errors import InputError
from plfeedback.base.findings import Finding, stored_notes
from plfeedback.base.former_names import public_name
from plfeedback.model.plain import defaults_of, encode, is_plain
from plfeedback.model.recipe import declared

FORMAT = 1
_TRAINED_THE_PROBLEM = (
    "An earlier release trained this problem's own parameters with the policy, so its stored value is that of another "
    "problem. Train it again."
)


def check_format(config: dict[str, Any], path: Path) -> None:
    if config.get("format") != FORMAT:
        raise InputError(
            f"{path} has format {config.get('format')!r}, and this release reads format {FORMAT}. "
            "If it comes from a newer release, upgrade plfeedback."
        )


def upgraded_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """The settings of a config, a study or a checkpoint, with those that it does not record as it was trained."""
    later = {name: value for name, value in declared("formerly").items() if name not in stored}
    optimizer = stored.get("optimizer")
    return stored | later | ({"optimizer": public_name(optimizer)} if isinstance(optimizer, str) else {})


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """A run's config, with every setting and every option of its policy."""
    policy = config.get("policy")
    if isinstance(policy, dict) and isinstance(policy.get("name"), str):
        config = config | {"policy": encode(_default_options(policy["name"])) | policy}
    return upgraded_settings(config)


def upgraded_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint as this release would have written it."""
    if "scales" in checkpoint["plfeedback"]:
        checkpoint = _with_rules(checkpoint)
    later = {"iterations": checkpoint.get("global_step", 0), "optimizer_settings": {}, "estimator": {}, "criterion": {}}
    saved = with_note_codes(with_note_codes(later | {"settled_at": 0} | checkpoint["plfeedback"]), "closing_")
    settings = upgraded_settings(saved["settings"])
    settings["policy_options"] = _default_options(settings["policy"]) | settings["policy_options"]
    return checkpoint | {"plfeedback": saved | {"settings": settings}}


def _with_rules(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """For a checkpoint that holds the state of all rules in one callback, and in the module."""
    saved, callbacks = dict(checkpoint["plfeedback"]), dict(checkpoint.get("callbacks", {}))
    old, (loss_scale, typical) = callbacks.pop("Supervisor", {}), saved.pop("scales")
    best = {name: value for name, value in saved["best_policy"].items() if not name.startswith("problem.")}
    if old:
        reviewed, lowest = {"reviewed_at": old["reviewed_at"]}, {"weights": best, "cost": old["best_cost"]}
        kept = {"scrambles": old.get("best_scrambles", []), "kept_at": old.get("kept_at", 0)}
        callbacks |= {"Supervisor": reviewed, "BestPolicy": lowest | kept}
        if saved["settings"]["adaptive"]:
            callbacks |= {"Divergence": lowest, "GradientScale": {"typical": loss_scale * typical}}
            callbacks |= {"Saturation": reviewed, "Tails": {"are_heavy": old.get("heavy_tails", False)}}
    if window := saved.pop("window", None):
        callbacks["WindowCost"] = {"costs": window}
    baseline = {"weights": {}, "cost": old.get("first_cost"), "spread": 0.0, "lowest": old.get("best_cost")}
    saved |= {
        "best_policy": best,
        "opens_on_best": "History" in callbacks,
        "baseline": baseline if old.get("started") else None,
        "notes": saved["notes"] + [_TRAINED_THE_PROBLEM] * (len(best) < len(saved["best_policy"])),
        "closing_notes": [],
        "argument_names": None,
        "identity": None,
        "changes": {},
    }
    return checkpoint | {"plfeedback": saved, "callbacks": callbacks}


def upgraded_result(result: dict[str, Any]) -> dict[str, Any]:
    result = with_note_codes({"grid_is_checked": False} | result)
    return {"doubt": "has heavy tails or rare events" * ("heavy_tails" in result["note_codes"])} | result


def _default_options(policy: str) -> dict[str, Any]:
    with suppress(InputError):  # Building the policy reports that it is missing.
        cls = registry.load("policy", policy)
        return {name: value for name, value in defaults_of(cls).items() if is_plain(value)}
    return {}


# Earlier releases stored notes as words alone. These are their words, so they never change.
_WORDS = {
    # These quote an error or another note, so they come first.
    "start_failed": r"^Start \d+ of \d+ failed",
    "tolerance_unchecked": r"^The tolerance could not be checked",
    "tolerance_missed": r"^The tolerance of .* was not reached",
    "grid_unchecked": r"^The scheme's error is not measured",
    "run_length_unchecked": r"^The bias of runs of",
    "lookahead": r"^The gradient is lookahead, since (?P<reason>.*)\.$",
    "unseen_jump": r"^The policy may be far from optimal: (?P<cause>.*?)(, and training cannot see|\. |$)",
    "heavy_tails": r"so its interval may be too narrow",
    "grid_flatters": r"^The scheme's error flatters",
    "grid_is_coarse": r"^The grid is coarse",
    "scheme_anticipates": r"^The noise depends on the control",
    "finer_grid": r"^On a finer grid of",
    "grid_is_unstable": r"it is unstable, and blows up",
    "runs_too_short": r"steps are too short",
    "overlapping_paths": r"^The recorded paths are overlapping",
    "far_from_training": r"is asked about states far outside",
    "empty_control_set": r"gives an empty control set",
    "leaves_control_set": r"^The policy leaves the control set",
    "engines_disagree": r"^The fast path disagrees",
    "problem_differs": r"no longer gives the costs",
    "trained_the_problem": r"^An earlier release trained",
    "still_falling": r"^The cost was still falling",
    "far_from_optimal": r"the policy is far from optimal",
    "stopped_early": r"stopped training at iteration",
    "large_gap": r"^The gap is large",
    "starts_differ": r"starts ended at different",
    "no_gradient": r"has no gradient to the controls",
    "gradients_exploded": r"^Gradients exploded",
    "state_runs_away": r"grows exponentially",
    "stuck_on_bound": r"^Some controls sit on a bound",
    "costly_rounding": r"^Rounding the controls",
    "overfitted": r"^Training overfitted",
    "training_discarded": r"training was discarded",
    "own_loss_misleads": r"Check what training_step adds",
    "weights_of_another_grid": r"^These weights were trained on",
    "weights_of_another_problem": r"^These weights come from another problem",
    "retrained_on_finer_grid": r"training exploited the scheme's error",
    "retrained_on_longer_runs": r"were too short to stand for the long run",
    "diverged": r"^Training diverged|paths ran away",
    "controls_released": r"^Controls were stuck",
    "own_loss": r"^training_step returns a loss of its own",
    "problem_changed": r"was changed after it was built",
    "started_afresh": r"So training starts afresh",
    "not_convex": r"declares pathwise_convex, but",
}


def with_note_codes(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """A checkpoint's or a result's entries, with a code and data for each of its notes."""
    notes = record[f"{prefix}notes"]
    has_codes = len(record.get(f"{prefix}note_codes", ())) == len(notes) > 0
    return record if has_codes else record | stored_notes(map(_recognised, notes), prefix)


def _recognised(message: str) -> Finding:
    for code, words in _WORDS.items():
        if found := re.search(words, message, re.DOTALL):
            return Finding(code, message, **found.groupdict())
    return Finding("other", message)

"""The codes of this plug-in's notes. What was decided is only noted, and what is doubted is also a warning."""

import warnings
from collections.abc import Iterable

from plfeedback import PLFeedbackWarning
from plfeedback.toolkit import Finding, SampleMean

_DECIDED = (
    "columns_read rows_read dates_read products_read prices_read hours_read overlaps_read units_read idle_flag "
    "balance_filled two_factors no_spikes"
).split()
_DOUBTED = (
    "doubtful_encoding doubtful_columns doubtful_rows doubtful_dates doubtful_products doubtful_roll doubtful_prices "
    "doubtful_hours doubtful_overlaps doubtful_units doubtful_term missing_days curve_is_stale curve_is_flat "
    "hours_averaged gaps_filled not_identified model_misfits model_rejected"
).split()
ABOUT_INPUTS = {*_DECIDED, *_DOUBTED}

Finding.declare(dict.fromkeys([*_DECIDED, "intrinsic_unproven", "foresight_unproven"], "nothing"))
Finding.declare(dict.fromkeys(_DOUBTED, "value"))
Finding.declare(dict.fromkeys(["network_is_behind", "export_is_behind", "below_intrinsic", "range_is_wide"], "policy"))
Finding.declare({"short_history": "nothing", "short_backtest": "value", "rule_is_ahead": "policy"})
Finding.declare({"little_training": "policy", "out_of_reach": "value"})
Finding.declare(dict.fromkeys(["prior_is_later", "market_assumed"], "value"))
Finding.declare(dict.fromkeys(["model_may_look_ahead", "day_ahead_missing", "not_locked", "rolling_is_local"], "value"))
Finding.declare(dict.fromkeys(["model_chosen", "not_reused", "change_unsplit"], "nothing"))


def about(source: str, code: str, message: str) -> Finding:
    """A note that names its file."""
    return Finding(code, f"{source}: {message}")


def is_doubtful(mean: SampleMean, size: float) -> bool:
    """Whether a mean has a doubt that matters beside a value of this size, which takes an error of over 0.1% of it."""
    return bool(mean.doubt) and mean.stderr > 0.001 * abs(size)


def warn_of_doubts(notes: Iterable[Finding]) -> None:
    for note in notes:
        if note.doubts_value:
            warnings.warn(note, PLFeedbackWarning, stacklevel=3)

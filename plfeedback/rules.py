"""The callbacks that let training do without tuning, to subclass or to replace."""

from plfeedback.lightning.rules import (
    BestPolicy,
    Divergence,
    GradientScale,
    Penalties,
    Rule,
    Saturation,
    Scaling,
    Settling,
    Tails,
)

__all__ = [
    "BestPolicy",
    "Divergence",
    "GradientScale",
    "Penalties",
    "Rule",
    "Saturation",
    "Scaling",
    "Settling",
    "Tails",
]

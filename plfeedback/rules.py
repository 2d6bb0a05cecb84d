"""The callbacks that let training do without tuning, to subclass or to replace."""

from plfeedback.training.rules.base import Rule
from plfeedback.training.rules.best_policy import BestPolicy
from plfeedback.training.rules.divergence import Divergence
from plfeedback.training.rules.gradient_scale import GradientScale
from plfeedback.training.rules.penalties import Penalties
from plfeedback.training.rules.saturation import Saturation
from plfeedback.training.rules.scaling import Scaling
from plfeedback.training.rules.tails import Tails

__all__ = ["BestPolicy", "Divergence", "GradientScale", "Penalties", "Rule", "Saturation", "Scaling", "Tails"]

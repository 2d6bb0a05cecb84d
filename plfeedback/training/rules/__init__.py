"""The rules that let training do without tuning. Each is one callback, with its own state."""

from plfeedback.core.recipe import Settings
from plfeedback.training.rules.base import Rule
from plfeedback.training.rules.best_policy import BestPolicy
from plfeedback.training.rules.divergence import Divergence
from plfeedback.training.rules.gradient_scale import GradientScale
from plfeedback.training.rules.penalties import Penalties
from plfeedback.training.rules.saturation import Saturation
from plfeedback.training.rules.scaling import Scaling
from plfeedback.training.rules.tails import Tails

_STOCK: dict[str, type[Rule]] = {
    "best_policy": BestPolicy,
    "divergence": Divergence,
    "scaling": Scaling,
    "tails": Tails,
    "penalties": Penalties,
    "gradient_scale": GradientScale,
    "saturation": Saturation,
}


def stock_rules(settings: Settings) -> list[Rule]:
    names = _STOCK if settings.adaptive else ["best_policy"]
    return [_STOCK[name]() for name in names if name not in settings.skip_rules]

import torch
from torch import Tensor
from torch.special import ndtr

from plfeedback import DiscreteProblem, Entropic, Fixed, Unbounded
from plfeedback.toolkit import require_at_least_zero, require_positive


class Hedging(DiscreteProblem):
    """Hedge a sold call under proportional trading costs, for the least entropic risk.

    The asset is lognormal with no drift, and cash earns nothing. The cost is the payoff, less the hedge's profit, plus
    the fees; so the value is the premium at which the seller is indifferent.
    The last position is closed for free.

    Args:
        fee: The cost of a trade, as a share of its value.
        risk_aversion: Of the entropic risk, per unit of money.
        spot: The asset's price at the start.
        strike: The call's strike.
        volatility: The asset's volatility.
        horizon: Years to expiry.
    """

    state_dim, noise_dim, time_steps = 3, 1, 30
    controls = Unbounded(1)
    # Under expected shortfall or mean-variance, the best trade depends on the profit so far.
    state_names, control_names = ("price", "position", "profit"), ("new position",)

    def __init__(
        self,
        fee: float = 0.005,
        risk_aversion: float = 1.0,
        spot: float = 100.0,
        strike: float = 100.0,
        volatility: float = 0.2,
        horizon: float = 30 / 365,
    ) -> None:
        require_positive(spot=spot, strike=strike, volatility=volatility, horizon=horizon)
        require_at_least_zero(fee=fee)
        self.initial, self.objective = Fixed([spot, 0.0, 0.0]), Entropic(risk_aversion)
        self.fee, self.strike, self.volatility, self.horizon = fee, strike, volatility, horizon

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        (price, held, profit), position = x.unbind(1), u[:, 0]
        move = price * torch.expm1(self.volatility * dt.sqrt() * z[:, 0] - self.volatility**2 * dt / 2)
        fees = self.fee * price * (position - held).abs()
        return torch.stack([price + move, position, profit + position * move - fees], dim=1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.strike).relu() - x[:, 2]

    def black_scholes(self, t: Tensor | float, x: Tensor) -> Tensor:
        """The Black-Scholes delta: a rule to compare with, which training never sees."""
        left = (self.horizon - torch.as_tensor(t, dtype=x.dtype, device=x.device)).clamp(min=0)
        spread, moneyness = self.volatility * left.sqrt(), torch.log(x[:, :1] / self.strike)
        # At expiry, only a call that is in the money is exercised.
        return torch.where(spread > 0, ndtr(moneyness / spread + spread / 2), (moneyness > 0).to(x))

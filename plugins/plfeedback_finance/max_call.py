import torch
from torch import Tensor

from plfeedback import Exhibit, Fixed, Recipe, Solution, StoppingProblem
from plfeedback.toolkit import require_at_least_zero, require_positive

_LEADERS, _PATHS_DRAWN = 8, 4096


class MaxCall(StoppingProblem):
    """A Bermudan call on the largest of several independent lognormal prices.

    Args:
        assets: How many prices.
        spot: Each price at the start.
        strike: What is paid on exercise.
        interest: The continuous rate that discounts the payoff.
        dividends: Each asset's continuous yield.
        volatility: Each asset's volatility.
        horizon: Years to expiry.
        dates: Evenly spaced exercise dates after today. Today is one more.
    """

    maximize = True

    def __init__(
        self,
        assets: int = 5,
        spot: float = 100.0,
        strike: float = 100.0,
        interest: float = 0.05,
        dividends: float = 0.1,
        volatility: float = 0.2,
        horizon: float = 3.0,
        dates: int = 9,
    ) -> None:
        require_positive(assets=assets, spot=spot, volatility=volatility, horizon=horizon, dates=dates)
        require_at_least_zero(strike=strike)
        self.state_dim = self.noise_dim = assets
        self.state_names = [f"price {n + 1}" for n in range(assets)]
        self.initial, self.horizon, self.time_steps = Fixed([spot] * assets), horizon, dates
        self.strike, self.interest, self.dividends, self.volatility = strike, interest, dividends, volatility

    def step(self, t: Tensor, dt: Tensor, x: Tensor, z: Tensor) -> Tensor:
        drift = self.interest - self.dividends - self.volatility**2 / 2
        return x * (drift * dt + self.volatility * dt.sqrt() * z).exp()

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return -(-self.interest * t).exp() * (x.amax(1) - self.strike).relu()

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """The assets are alike, so only the order of the prices counts: the leaders, and how close the rest run."""
        leaders = x.topk(min(self.state_dim, _LEADERS), dim=1).values
        best = leaders[:, :1]
        crowd = (x / best).square().square()
        powers = torch.arange(4, 9, 4, dtype=x.dtype, device=x.device)
        rivals = torch.stack([crowd.sum(1), crowd.square().sum(1)], dim=1) ** (1 / powers)
        return torch.cat([(best - self.strike).relu(), best, best - leaders[:, 1:], best * (rivals - 1)], dim=1)

    def recipe(self) -> Recipe:
        return Recipe(iterations=1500)

    def exhibits(self, solution: Solution) -> list[Exhibit]:
        from matplotlib.figure import Figure  # Slow to import.

        times, states, stops, _ = (each.cpu() for each in solution.simulate(_PATHS_DRAWN, seed=solution.settings.seed))
        figure, date = Figure(figsize=(9, 3.6), layout="constrained"), 2 * len(stops) // 3
        region, when = figure.subplots(1, 2)
        best, second = states[date].sort(descending=True).values[:, [0, min(1, self.state_dim - 1)]].T
        for decision, label, colour in ((0, "hold", "#1f6fb2"), (1, "exercise", "#d9822b")):
            chosen = stops[date, :, 0] == decision
            region.scatter(best[chosen].numpy(), second[chosen].numpy(), s=3, color=colour, label=label, lw=0)
        region.set(xlabel="largest price", ylabel="second largest", title=f"Decisions after {times[date]:.3g} years")
        region.legend(frameon=False, markerscale=4, loc="upper left")
        ends = torch.cat([stops[..., 0], torch.ones(1, _PATHS_DRAWN)]).argmax(0).bincount(minlength=len(times))
        shares, width = 100 * ends.numpy() / _PATHS_DRAWN, 0.8 * self.horizon / len(stops)
        when.bar(times[:-1].numpy(), shares[:-1], width, color="#d9822b", label="exercised early")
        when.bar(times[-1].item(), shares[-1], width, color="#1f6fb2", label="held to the end")
        when.set(xlabel="years", ylabel="share of paths, %", title="When the option ends")
        when.legend(frameon=False, loc="upper left")
        for axes in (region, when):
            axes.spines[["top", "right"]].set_visible(False)
        caption = f"From {_PATHS_DRAWN:,} fresh paths. With a close second, it pays to see which price pulls ahead."
        return [Exhibit(name="policy_map", title="Exercise", caption=caption, figure=figure)]

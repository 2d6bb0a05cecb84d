"""A portfolio's valuation as plain data, and in words."""

from dataclasses import dataclass
from typing import Any

from plfeedback_energy.deal import Deal
from plfeedback_energy.portfolio.pool import Pool
from plfeedback_energy.valuation import wording
from plfeedback_energy.valuation.result import Line, Valuation
from plfeedback_energy.valuation.wording import amount, labelled


@dataclass(frozen=True, kw_only=True)
class PortfolioValuation(Valuation):
    """What `plfeedback value --json` prints for a portfolio: the keys of `Valuation`, and three more.

    `first_move` and `intrinsic_schedule` are net injections. Rolling intrinsic, `grid_value` and `profits` are null or
    empty.

    Attributes:
        parts: By name. `share` is the part's own cash flows under the joint policy. The spread on a net trade is split
            by volume among the parts that trade its way. `alone` is its value on a grid, with no shared limit and no
            netting. `first_move` and `intrinsic_schedule` are its injections, or a swing's takes.
        sum_alone: The sum of the parts' `alone`.
        days_at_limit: The mean number of days on which each shared limit binds.
    """

    parts: dict[str, dict[str, Any]]
    sum_alone: float
    days_at_limit: dict[str, float]
    # A portfolio has no rolling intrinsic, and no grid of its own.
    rolling_intrinsic: Any = None
    rolling_intrinsic_stderr: Any = None
    rolling_period: Any = None
    gain_over_rolling: Any = None
    gain_over_rolling_stderr: Any = None
    grid_value: Any = None

    def lines(self) -> list[Line]:
        alone = Line("Parts alone", self.sum_alone, None, "their sum, with no shared limit and no netting")
        if self.is_certain:
            return [*super().lines(), alone]
        value, *others = super().lines()
        source = f"by pricing the shared limits, on {self.paired_paths:,} paths"
        kept = [line for line in others if line.label in ("Intrinsic", "Extrinsic")]
        return [value, Line("Upper bound", self.upper_bound, self.upper_bound_stderr, source), *kept, alone]

    def on_limits(self) -> str:
        days = "days" if self.is_certain else "days, on average"
        return " ".join(f"The {name} limit binds on {count:.0f} {days}." for name, count in self.days_at_limit.items())


def summary(valuation: PortfolioValuation, pool: Pool, net: Deal) -> str:
    """That of a single contract whose moves are `net`, with the parts after the value."""
    size, units, rows = wording.money_size(valuation, net), net.asset.contract.units, []
    for (name, own), part in zip(valuation.parts.items(), pool.parts, strict=True):
        error = "" if valuation.is_certain else f"+/- {amount(own['share_stderr'], size)}"
        volume = amount(abs(own["first_move"]), part.capacity, units.volume)
        is_idle = round(own["first_move"], wording.decimals(part.capacity)) == 0
        action = "do nothing" if is_idle else f"{part.actions[own['first_move'] < 0].name.lower()} {volume}"
        rows.append((name, amount(own["share"], size), error, f"alone {amount(own['alone'], size)}; {action}"))
    title = f"{labelled('Shares', units.currency)}, with each part's value alone and its move on {valuation.first_day}"
    sections = wording.summary(valuation, net).split("\n\n")
    sections.insert(2, f"{wording.columns(title, rows)}\n{valuation.on_limits()}".strip())
    return "\n\n".join(sections)

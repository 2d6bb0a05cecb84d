"""The terms of a battery: as they are written, and as the plain numbers that they come to."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from plfeedback_energy.contracts import sense
from plfeedback_energy.contracts.storage import Volume, remember_capacity
from plfeedback_energy.contracts.terms import Share, Terms, percentage

Market = Literal["real_time", "day_ahead"]

_Efficiency = Annotated[Share, Field(gt=0, le=1.0)]
_LEVELS = ("min_energy", "initial_energy", "final_energy")
_USUAL_HOURS = (0.05, 250.0)
_LOW_EFFICIENCY = 0.3


@dataclass(frozen=True, kw_only=True)
class BatteryContract:
    """A battery's terms in MW, MWh and money for each MWh. `docs/reference/contracts.md` explains each."""

    kind: ClassVar[str] = "battery"

    charge_power: float
    discharge_power: float
    energy: float
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    wear_cost: float = 0.0
    buy_fee: float = 0.0
    sell_fee: float = 0.0
    min_energy: float = 0.0
    initial_energy: float = 0.0
    final_energy: float | None = None
    final_value: float = 0.0
    max_daily_cycles: float | None = None
    max_cycles: float | None = None
    market: Market = "real_time"

    @property
    def daily_allowance(self) -> float:
        """The MWh that may be stored in a day."""
        return math.inf if self.max_daily_cycles is None else self.max_daily_cycles * self.energy

    @property
    def allowance(self) -> float:
        """The MWh that may be stored in the whole period."""
        return math.inf if self.max_cycles is None else self.max_cycles * self.energy

    def cost_of_storing(self, prices: Any) -> Any:
        """What one more MWh in the store costs at these prices, with losses and the fee."""
        return (prices + self.buy_fee) / self.charge_efficiency

    def gain_of_releasing(self, prices: Any) -> Any:
        """What one MWh from the store earns at these prices, after losses, wear and the fee."""
        return (prices - self.sell_fee - self.wear_cost) * self.discharge_efficiency

    def plain(self) -> dict[str, Any]:
        """Terms that give this contract again."""
        return {"kind": self.kind} | {name: value for name, value in asdict(self).items() if value is not None}


def _as_name(value: Any) -> Any:
    return value.lower().replace("-", "_").replace(" ", "_") if isinstance(value, str) else value


class BatteryTerms(Terms):
    """What a file may say. `power` and `efficiency` each stand for a pair."""

    kind: Literal["battery"]
    power: PositiveFloat | None = None
    charge_power: PositiveFloat | None = None
    discharge_power: PositiveFloat | None = None
    energy: Annotated[PositiveFloat, AfterValidator(remember_capacity)]
    efficiency: _Efficiency | None = None
    charge_efficiency: _Efficiency | None = None
    discharge_efficiency: _Efficiency | None = None
    wear_cost: NonNegativeFloat = 0.0
    buy_fee: NonNegativeFloat = 0.0
    sell_fee: NonNegativeFloat = 0.0
    min_energy: Volume = 0.0
    initial_energy: Volume = 0.0
    final_energy: Volume | None = None
    final_value: float = 0.0
    max_daily_cycles: NonNegativeFloat | None = None
    max_cycles: NonNegativeFloat | None = None
    market: Annotated[Market, BeforeValidator(_as_name)] = "real_time"

    def resolved(self) -> BatteryContract:
        each_way = math.sqrt(self.efficiency or 1.0)
        pairs: dict[str, Any] = {"charge_power": self.power, "discharge_power": self.power}
        pairs |= {"charge_efficiency": each_way, "discharge_efficiency": each_way}
        return BatteryContract(**pairs | self.model_dump(exclude={"kind", "power", "efficiency"}, exclude_none=True))

    def doubts(self, written: dict[str, Any]) -> Iterator[str]:
        """Valid terms that may not be what was meant. `written` shows which numbers had a % sign."""
        battery = self.resolved()
        yield from sense.about_grouping(written, ["power", "charge_power", "discharge_power", "energy", *_LEVELS])
        for name in _LEVELS:
            level = getattr(self, name) or 0
            if 0 < level <= 1 and self.energy >= 10 and percentage(written[name]) is None:
                yield (
                    f"{name} is {level:g} MWh, in a store of {self.energy:,.10g} MWh. For a share of it, write "
                    f"{100 * level:g}%."
                )
        for name in ("power", "charge_power", "discharge_power"):
            if (power := getattr(self, name)) and not _USUAL_HOURS[0] <= self.energy / power <= _USUAL_HOURS[1]:
                yield (
                    f"{name} is {power:,.10g} MW, which moves the energy of {self.energy:,.10g} MWh in "
                    f"{self.energy / power:,.4g} hours. Check that neither is in kW or kWh."
                )
        if (round_trip := battery.charge_efficiency * battery.discharge_efficiency) < _LOW_EFFICIENCY:
            yield f"The round trip's efficiency is {100 * round_trip:.3g}%. It is the share that is kept, and not lost."
        if self.final_value and self.final_energy is not None:
            yield "final_energy fixes what is left, so final_value only adds a constant. Remove one to avoid that."

    @model_validator(mode="after")
    def _one_way_to_say_each(self) -> Self:
        for both in ("power", "efficiency"):
            given = [name for name in (f"charge_{both}", f"discharge_{both}") if getattr(self, name) is not None]
            if given and getattr(self, both) is not None:
                raise ValueError(
                    f"{both} and {given[0]} are both given. Give {both} alone, or charge_{both} and discharge_{both}"
                )
        if self.power is None and None in (self.charge_power, self.discharge_power):
            missing = "discharge_power" if self.charge_power else "charge_power" if self.discharge_power else "power"
            raise ValueError(f"{missing} is missing or blank. Give power in MW, or charge_power and discharge_power")
        return self

    @model_validator(mode="after")
    def _levels_fit(self) -> Self:
        if self.min_energy >= self.energy:
            raise ValueError(
                f"min_energy ({self.min_energy:,.10g}) is not below energy ({self.energy:,.10g}). Lower it"
            )
        for name in ("initial_energy", "final_energy"):
            if (level := getattr(self, name)) is None:
                continue
            if level > self.energy:
                raise ValueError(
                    f"{name} ({level:,.10g}) is above energy ({self.energy:,.10g}). Lower it, or add its % sign"
                )
            # 10% of 3 is not quite 0.3.
            if level < self.min_energy * (1 - 1e-12):
                default = "" if name in self.model_fields_set else " by default"
                raise ValueError(
                    f"{name} ({level:,.10g}{default}) is below min_energy ({self.min_energy:,.10g}). Raise it"
                )
        needed = (self.final_energy or 0) - self.initial_energy
        if self.max_cycles is not None and needed > (self.max_cycles + 1e-12) * self.energy:
            raise ValueError(
                f"final_energy is {needed:,.10g} MWh above initial_energy, but max_cycles ({self.max_cycles:g}) lets "
                f"only {self.max_cycles * self.energy:,.10g} MWh be stored. Lower final_energy, or allow more cycles"
            )
        return self

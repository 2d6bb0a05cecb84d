"""Which inventories keep every later term within reach. With stepped rates they form a union of intervals."""

from collections.abc import Iterable
from datetime import date, timedelta
from typing import NamedTuple

from plfeedback import InputError
from plfeedback_energy.contract import Contract, span
from plfeedback_energy.rates import MARGIN, SLACK, Rate, bands

Intervals = list[tuple[float, float]]


class Bound(NamedTuple):
    level: float
    term: str


class Reach:
    """A contract's limits and rates on a grid of `steps` decisions."""

    def __init__(self, contract: Contract, steps: int) -> None:
        self.contract, self.steps = contract, steps
        days, ratchets = contract.days / steps, contract.ratchets
        self.injection = Rate(contract.injection, ratchets.injection == "step", days)
        self.withdrawal = Rate(contract.withdrawal, ratchets.withdrawal == "step", days)
        self._bands = bands(contract.capacity, self.injection, self.withdrawal)
        self._slack = SLACK * contract.capacity
        self.floors, self.ceilings = self._bounds()

    def day(self, step: int) -> date:
        """The day on which a decision falls."""
        return self.contract.start + timedelta(step * self.contract.days // self.steps)

    def _bounds(self) -> tuple[list[Bound], list[Bound]]:
        contract, last_step = self.contract, self.steps
        floors = [Bound(0.0, "an empty store")] * (last_step + 1)
        ceilings = [Bound(contract.capacity, "capacity")] * (last_step + 1)
        terms: list[tuple[str, Iterable[int], float | None, float | None]] = [
            ("initial_inventory", [0], contract.initial_inventory, contract.initial_inventory),
            ("final_inventory", [last_step], contract.final_inventory, contract.final_inventory),
        ]
        for index, limit in enumerate(contract.limits):
            first, last = ((day - contract.start).days * last_step for day in span(limit))
            # A limit between two decisions holds at both.
            held = range(max(first // contract.days, 0), min(-(-last // contract.days), last_step) + 1)
            terms.append((f"limits[{index}]", held, limit.min, limit.max))
        for term, steps, low, high in terms:
            for n in steps:
                if low is not None and low > floors[n].level:
                    floors[n] = Bound(low, term)
                if high is not None and high < ceilings[n].level:
                    ceilings[n] = Bound(high, term)
        return floors, ceilings

    def reachable(self, source: str) -> list[Intervals]:
        """For each date, the inventories that the start can reach within the limits. Refuses an impossible contract."""
        levels = [[(self.contract.initial_inventory, self.contract.initial_inventory)]]
        for n, (floor, ceiling) in enumerate(zip(self.floors, self.ceilings, strict=True)):
            if floor.level > ceiling.level:
                raise InputError(
                    f"{source}: on {self.day(n)}, {floor.term} asks for at least {floor.level:,.10g}, but "
                    f"{ceiling.term} allows at most {ceiling.level:,.10g}. Change one of them{self._grid_remedy()}."
                )
            if n:
                levels.append(self._within(self._successors(levels[-1]), floor.level, ceiling.level))
                if not levels[n]:
                    raise InputError(f"{source}: {self._out_of_reach(n, levels)}")
        return levels

    def viable(self) -> list[Intervals]:
        """For each date, the inventories from which every later term can be met."""
        levels = [[(self.floors[-1].level, self.ceilings[-1].level)]]
        for n in reversed(range(self.steps)):
            levels.append(self._within(self._predecessors(levels[-1]), self.floors[n].level, self.ceilings[n].level))
        return levels[::-1]

    def common(self, intervals: Intervals, others: Intervals) -> Intervals:
        """The inventories that are in both unions."""
        return [piece for other in others for piece in self._within(intervals, *other)]

    def _within(self, intervals: Intervals, low: float, high: float) -> Intervals:
        near = [(a, b) for a, b in intervals if a <= high + self._slack and b >= low - self._slack]
        return [(min(max(a, low), high), max(min(b, high), low)) for a, b in near]

    def _successors(self, intervals: Intervals) -> Intervals:
        pieces = [piece for band in self._bands for piece in self._within(intervals, *band)]
        return self._merged(
            (min(q - self.withdrawal.at(q) for q in ends), max(q + self.injection.at(q) for q in ends))
            for ends in pieces
        )

    def _predecessors(self, targets: Intervals) -> Intervals:
        found = []
        for band in self._bands:
            for low, high in targets:
                rising = self._not_negative(band, [q + self.injection.at(q) - low for q in band])
                falling = self._not_negative(band, [high - q + self.withdrawal.at(q) for q in band])
                if rising and falling:
                    found += self._within([rising], *falling)
        return self._merged(found)

    def _not_negative(self, band: tuple[float, float], at_ends: list[float]) -> tuple[float, float] | None:
        """The part of a band on which a straight line, given by its two ends, is not negative."""
        (low, high), (left, right) = band, at_ends
        if max(left, right) < -self._slack:
            return None
        if min(left, right) >= -self._slack:
            return band
        root = min(max(low + (high - low) * left / (left - right), low), high)
        return (root, high) if left < right else (low, root)

    def _merged(self, intervals: Iterable[tuple[float, float]]) -> Intervals:
        merged: Intervals = []
        for low, high in sorted(intervals):
            # The margin between two bands is no gap.
            if merged and low - merged[-1][1] <= MARGIN * self.contract.capacity + self._slack:
                merged[-1] = (merged[-1][0], max(merged[-1][1], high))
            else:
                merged.append((low, high))
        return merged

    def _out_of_reach(self, n: int, levels: list[Intervals]) -> str:
        options = self._successors(levels[n - 1])
        if options[0][0] > self.ceilings[n].level:
            side, bound, others, best = 0, self.ceilings[n], self.floors, options[0][0]
            wants, moving, change = "allows at most", "withdrawing", "Raise"
        elif options[-1][1] < self.floors[n].level:
            side, bound, others, best = -1, self.floors[n], self.ceilings, options[-1][1]
            wants, moving, change = "asks for at least", "injecting", "Lower"
        else:
            return f"the rates cannot land between {self.floors[n].term} and {self.ceilings[n].term} on {self.day(n)}."
        held = max(k for k in range(n) if k == 0 or levels[k][side][side] == others[k].level)
        origin = others[held].term if held else "initial_inventory"
        later = ""
        for k in range(n + 1, self.steps + 1):
            options = self._successors(self._within(options, 0, self.contract.capacity))
            if self._within(options, bound.level, bound.level):
                later = f", or move it to {self.day(k)} or later"
                break
        return (
            f"{bound.term} {wants} {bound.level:,.10g} on {self.day(n)}, but {moving} flat out from "
            f"{self.day(held)}, where {origin} holds the inventory to {levels[held][side][side]:,.10g}, reaches only "
            f"{best:,.7g}. {change} it{later}{self._grid_remedy()}."
        )

    def _grid_remedy(self) -> str:
        return "" if self.steps == self.contract.days else f", or try daily decisions in place of {self.steps} steps"

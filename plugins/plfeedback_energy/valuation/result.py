"""A valuation as plain data, and its files in a run's folder."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

from plfeedback import write_atomically
from plfeedback.toolkit import Finding, Journal

if TYPE_CHECKING:
    from plfeedback import Solution

_FILE, _STAGES_FILE = "valuation.json", "valuation_stages.json"


class Line(NamedTuple):
    label: str
    amount: float
    stderr: float | None
    source: str


@dataclass(frozen=True, kw_only=True)
class Valuation:
    """What `plfeedback value --json` prints for a storage or a swing, and what its `valuation.json` holds.

    Money is discounted to the valuation date. A key that ends in `_stderr` is the standard error of its stem.

    Attributes:
        value: The mean profit of the reported policy, on so many fresh `paths`, with its `stderr` and 95% `interval`.
        policy: Which policy is reported, `network` or `grid`.
        network_value: The network's own value.
        iterations: Those of the last training, which a reused network keeps.
        upper_bound: No policy earns more on average. It is a mean over so many `paired_paths`.
        optimum_between: From the low end of `interval`, or `intrinsic` if that is higher, to the high end of the
            bound's interval.
        grid_value: By dynamic programming. It is a cross-check, whose small error may have either sign.
        model_range: The values that the model's `doubts` allow, or null if it has none. `rival_values` has the value
            under each rival model, and `model_range_note` says what the range leaves out.
        intrinsic: The value of the best fixed schedule on today's curve, as solved by `intrinsic_method`.
        intrinsic_schedule: That schedule's move on each day.
        extrinsic: `value` less `intrinsic`.
        gain_over_rolling: The policy's profit less that of rolling intrinsic, both on the paths of the bound.
        rolling_intrinsic: `value` less that gain. Its schedule is solved again every `rolling_period` days.
        first_move: The injection or take on `first_day`, if spot equals the forward. A withdrawal is negative.
        deltas: By `YYYY-MM`, the gain if that month's prices rise by 1, on so many `risk_paths`.
        sensitivities: The derivative by each parameter of the model. The text multiplies it by 0.01 for a volatility
            or `spike_size`, and by 1 for the others, so it is only a first-order guide to a change of that size.
        hedges: The volume to sell of each product, named like `2024-04`, `2024-Q3`, `Winter 2024/25`, `Cal 2025` or
            `2024-04-15 to 2024-04-30`.
        hedge_products: Each product's `first_day`, `last_day` and `price`.
        profits: For `unhedged`, `hedged` and `rebalanced`: the `mean`, `deviation`, `quantile_5`, `share_losing`,
            `spread_paid` on hedges, and 101 `percentiles`. It is empty if prices are certain, and with `--quick`.
        rebalancing_period: In days: 7, or more for a contract of over a year.
        change: With `--start_from`, and otherwise null. `total` is `value` less `earlier_value`, each in money of its
            own date, and is `time` + `curve` + `rest`. `rest` is `terms` + `sampling` - `cash`. `terms` is the gain
            from editing the `changed_terms`. `sampling`, the only noisy part, is the change in the value's distance
            from the grid's. `cash` is what `gas_moved`, the net change in inventory, earned with its fees, if it was
            spread evenly over the days at the earlier forward prices. Buying makes it negative. `time` includes it.
        notes: What was decided in reading the files, and doubts about them or the result, with their `note_codes`.
    """

    value: float
    stderr: float
    interval: list[float]
    paths: int
    policy: Literal["network", "grid"] = "network"
    network_value: float | None = None
    network_value_stderr: float | None = None
    iterations: int
    intrinsic: float
    intrinsic_method: str
    extrinsic: float
    rolling_intrinsic: float | None = None
    rolling_intrinsic_stderr: float | None = None
    rolling_period: int | None = None
    gain_over_rolling: float | None = None
    gain_over_rolling_stderr: float | None = None
    upper_bound: float
    upper_bound_stderr: float
    grid_value: float
    paired_paths: int
    optimum_between: list[float]
    model_range: list[float] | None = None
    rival_values: dict[str, float] = field(default_factory=dict)
    model_range_note: str = ""
    first_day: str
    first_move: float
    deltas: dict[str, float]
    deltas_stderr: dict[str, float]
    sensitivities: dict[str, float]
    sensitivities_stderr: dict[str, float]
    risk_paths: int
    hedges: dict[str, float] = field(default_factory=dict)
    hedges_stderr: dict[str, float] = field(default_factory=dict)
    hedge_products: dict[str, dict[str, Any]] = field(default_factory=dict)
    profits: dict[str, dict[str, Any]] = field(default_factory=dict)
    rebalancing_period: int | None = None
    change: dict[str, Any] | None = None
    intrinsic_schedule: dict[str, float]
    notes: list[str]
    note_codes: list[str] = field(default_factory=list)

    @property
    def findings(self) -> list[Finding]:
        """A stored valuation may have notes without codes."""
        return [Finding(code, note) for note, code in zip_longest(self.notes, self.note_codes, fillvalue="other")]

    def with_notes(self, notes: list[Finding]) -> Self:
        return replace(self, notes=list(map(str, notes)), note_codes=[note.code for note in notes])

    @property
    def is_certain(self) -> bool:
        return self.paths == 1

    def lines(self) -> list[Line]:
        """The amounts of money, each with where it comes from."""
        intrinsic = Line("Intrinsic", self.intrinsic, None, f"the best fixed schedule, by {self.intrinsic_method}")
        if self.is_certain:
            return [Line("Value", self.value, None, "prices are certain"), intrinsic]
        paired = f"{self.paired_paths:,} paths"
        rolling = f"solved again every {self.rolling_period} days"
        policy = "the grid's policy" if self.policy == "grid" else "the learned network"
        values = [Line("Value", self.value, self.stderr, f"{policy}, on {self.paths:,} fresh paths")]
        if self.policy == "grid" and self.network_value is not None:
            source = "what `evaluate` uses"
            values.append(Line("Learned network", self.network_value, self.network_value_stderr, source))
        values += [
            Line("Upper bound", self.upper_bound, self.upper_bound_stderr, f"information relaxation, on {paired}"),
            Line("Grid value", self.grid_value, None, "dynamic programming, as a cross-check"),
            intrinsic,
            Line("Extrinsic", self.extrinsic, self.stderr, "value minus intrinsic"),
        ]
        if self.rolling_intrinsic is None or self.gain_over_rolling is None:
            return values
        return [
            *values,
            Line("Rolling intrinsic", self.rolling_intrinsic, self.rolling_intrinsic_stderr, rolling),
            Line("Gain over rolling", self.gain_over_rolling, self.gain_over_rolling_stderr, f"paired, on {paired}"),
        ]

    def save(self, solution: "Solution") -> None:
        if solution.run_dir is not None:
            write_atomically(solution.run_dir / _FILE, json.dumps(asdict(self), indent=2) + "\n")

    @classmethod
    def stored(cls, solution: "Solution") -> Self | None:
        """The valuation in a run's folder, unless it is missing, damaged, or of a policy that has trained on since."""
        if solution.run_dir is None or solution.estimate is None:
            return None
        try:
            valuation = cls(**json.loads((solution.run_dir / _FILE).read_text()))
        except (OSError, ValueError, TypeError):
            return None
        network_value = valuation.value if valuation.network_value is None else valuation.network_value
        current = (network_value, valuation.iterations) == (solution.estimate.value, solution.iterations)
        return valuation if current else None


class Stages:
    """Keeps the finished stages of an appraisal in the run's folder, since those of a long contract add up to minutes.

    A file that is damaged, or is of another policy or release, is ignored.
    """

    def __init__(self, solution: "Solution", announce: Callable[[str], None], *marks: str) -> None:
        assert solution.run_dir is not None
        assert solution.estimate is not None
        self._path, self.announce = solution.run_dir / _STAGES_FILE, announce
        subject = [version("plfeedback"), solution.iterations, solution.estimate.value, *marks]
        self._journal = Journal(self._path, subject)

    def run(self, title: str, compute: Callable[[], list[Any]]) -> list[Any]:
        """The plain data that a stage gave before. Failing that, it is announced, computed and kept."""

        def announced() -> list[Any]:
            self.announce(title)
            return compute()

        with self._journal.stage("valuation") as recall:
            return recall(title, announced)

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)

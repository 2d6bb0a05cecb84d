"""A portfolio as a control problem."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from torch import Tensor

from plfeedback import Exhibit, Gap, Recipe
from plfeedback_energy.contracts.portfolio import PortfolioContract
from plfeedback_energy.portfolio.joint import JointProblem
from plfeedback_energy.problem import ProblemFromFiles

if TYPE_CHECKING:
    from plfeedback import Solution

_EXAMPLES = Path(__file__).parent.parent / "data"


class Portfolio(JointProblem, ProblemFromFiles):
    """Run several gas stores and swings on one hub, under shared limits on the day's net move.

    The state is each part's volume, then the factors as for `storage`, and then the injections so far of each store
    that has `max_cycles`. The control is each part's injection or take.

    Args:
        contract: A YAML file of terms with `kind: portfolio`, or the terms themselves. By default, an example.
        curve: A file of forward prices, or rows of [first day, last day, price]. By default, TTF on 27 March 2024.
    """

    contract_kind = "portfolio"

    def __init__(
        self, contract: str | Path | dict[str, Any] | None = None, curve: str | Path | list[list[Any]] | None = None
    ) -> None:
        terms, forwards, source = self._read(
            _EXAMPLES / "portfolio.yaml" if contract is None else contract,
            _EXAMPLES / "ttf_2024-03-27.csv" if curve is None else curve,
            quiet=curve is None,
        )
        super().__init__(cast(PortfolioContract, terms), forwards, source)

    def recipe(self) -> Recipe:
        if not self.noise_dim:
            return Recipe(policy="joint_schedule", iterations=1, optimizer="adam", adaptive=False, engine="eager")
        years = round(self.horizon - self.start_time)
        options = {"cosines": min(16 * years, 96)} if years > 1 else {}
        return Recipe(
            policy="joint_levels",
            policy_options=options,
            iterations=1200,
            batch_size=128,
            learning_rate=2e-2,
            gradient="pathwise",
            skip_rules=["penalties"],
        )

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from plfeedback_energy.portfolio.exhibits import portfolio_exhibits  # Slow to import.

        return portfolio_exhibits(solution)

    def own_gap(self, solution: "Solution", *, at: Tensor | None, paths: int | None, seed: int) -> Gap | None:
        from plfeedback_energy.portfolio.appraisal import gap_of

        return gap_of(solution, paths, seed) if at is None and self.objective.is_mean else None

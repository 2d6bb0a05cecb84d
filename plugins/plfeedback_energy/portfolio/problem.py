"""A portfolio as a control problem."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from plfeedback import Exhibit, Gap, InputError, Recipe
from plfeedback.toolkit import Finding
from plfeedback_energy.contracts.portfolio import PortfolioContract
from plfeedback_energy.contracts.pricing import for_contract
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.curves import ForwardCurve, read_curve
from plfeedback_energy.notes import warn_of_doubts
from plfeedback_energy.portfolio.joint import JointProblem

if TYPE_CHECKING:
    from plfeedback import Solution

_EXAMPLES = Path(__file__).parent.parent / "data"


class Portfolio(JointProblem):
    """Run several gas stores and swings on one hub, under shared limits on the day's net move.

    The state is each part's volume, then the factors as for `storage`, and then the injections so far of each store
    that has `max_cycles`. The control is each part's injection or take.

    Args:
        contract: A YAML file of terms with `kind: portfolio`, or the terms themselves. By default, an example.
        curve: A file of forward prices, or rows of [first day, last day, price]. By default, TTF on 27 March 2024.
    """

    def __init__(
        self, contract: str | Path | dict[str, Any] | None = None, curve: str | Path | list[list[Any]] | None = None
    ) -> None:
        terms, source, doubts, self._stored_terms = read_contract(
            _EXAMPLES / "portfolio.yaml" if contract is None else contract
        )
        if not isinstance(terms, PortfolioContract):
            raise InputError(f"{source} is a {terms.kind} contract, not a portfolio. Use `plfeedback value`.")
        given = _EXAMPLES / "ttf_2024-03-27.csv" if curve is None else curve
        read = ForwardCurve.from_rows(given) if isinstance(given, list) else read_curve(Path(given))
        self.curve, about_both = for_contract(read, terms, source)
        self.notes_on_files: Sequence[Finding] = (*doubts, *about_both)
        warn_of_doubts(self.notes_on_files)
        super().__init__(terms, self.curve.prices(terms.first_day, terms.end), source)

    def arguments(self) -> dict[str, Any]:
        return {"contract": self._stored_terms, "curve": self.curve.rows()}

    def input_notes(self) -> Sequence[Finding]:
        return self.notes_on_files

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

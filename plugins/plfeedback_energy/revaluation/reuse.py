"""Values a contract with an earlier run's network, refitted to today, in place of a new training."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from plfeedback import Estimate, InputError, Policy, carry_over
from plfeedback.toolkit import SampleMean, sample_mean
from plfeedback_energy.notes import is_doubtful
from plfeedback_energy.problem import ContractProblem
from plfeedback_energy.revaluation.earlier import Earlier
from plfeedback_energy.revaluation.refit import points_a_date, realign, refit
from plfeedback_energy.target_levels import TargetLevels
from plfeedback_energy.valuation.appraisal import appraise, is_clear
from plfeedback_energy.valuation.benchmarks import Benchmarks, bound_paths
from plfeedback_energy.valuation.hedging import Hedger
from plfeedback_energy.valuation.policies import fresh_sample
from plfeedback_energy.valuation.result import Stages, Valuation
from plfeedback_energy.valuation.sample import Sample, draw_normals, follow

if TYPE_CHECKING:
    from plfeedback import Solution

_CHECK_PATHS, _VALUE_PATHS = 64, 256
_STREAM = 4


class _Unfit(Exception):
    """Says why the earlier network will not do."""


def revalue(
    earlier: Earlier,
    problem: ContractProblem,
    hedger: Hedger,
    seed: int,
    run_dir: Path | None,
    announce: Callable[[str], None],
) -> tuple["Solution", Valuation, Stages] | None:
    """None where `solve` is needed after all. Unless prices are certain, `earlier` then has a note on why."""
    if earlier.problem is None or not problem.noise_dim:
        return None
    try:
        with threadpool_limits(1):  # Torch's idle threads spin, and would starve the other processes.
            return _reused(earlier, earlier.problem, problem, hedger, seed, run_dir, announce)
    except _Unfit as why:
        earlier.note("not_reused", f"Its network was not reused, and a new one was trained. {why}")
        return None


def _reused(
    earlier: Earlier,
    then: ContractProblem,
    problem: ContractProblem,
    hedger: Hedger,
    seed: int,
    run_dir: Path | None,
    announce: Callable[[str], None],
) -> tuple["Solution", Valuation, Stages]:
    if earlier.network != "target_levels":
        raise _Unfit("It does not give target levels for each day.")
    # Where the grid's policy is the one reported, the network's shortfall costs nothing.
    deal, needs_network = problem.deal, earlier.valuation.get("policy") != "grid"
    benchmarks, leads = Benchmarks(deal, seed, bound_paths(deal, in_haste=True)), list[SampleMean]()
    grid = benchmarks.grid
    with benchmarks.in_background() as worked_out:
        taught = follow(deal, draw_normals(deal, points_a_date(deal.steps), seed, 0, _STREAM), grid.decide)

        def adapt(policy: Policy) -> None:
            assert isinstance(policy, TargetLevels)
            announce(f"Refitting the network of {earlier.folder}.")
            realign(policy, then.model.forwards)
            refit(policy, grid, taught)

        def assess(solution: "Solution") -> Estimate:
            """Some paths judge the network, and others give its value."""
            own = fresh_sample(solution).first(_CHECK_PATHS + _VALUE_PATHS)
            (profits,) = grid.variance_reduced([Sample(*(np.hstack(both) for both in zip(taught, own, strict=True)))])
            parts = np.split(profits, [taught.paths, taught.paths + min(_CHECK_PATHS, own.paths // 2)])
            by_grid, checked, value = map(sample_mean, parts)
            leads.append(by_grid.plus(checked._replace(value=-checked.value)))
            if needs_network and is_clear(leads[0], grid.value):
                raise _Unfit(f"Refitted, it was worth {leads[0].value:,.6g} less than the grid's policy.")
            paths, doubt = len(parts[-1]), value.doubt * is_doubtful(value, value.value)
            return Estimate(value.value, value.stderr, paths, deal.steps, replicates=paths, doubt=doubt)

        try:
            solution = carry_over(earlier.folder, problem, adapt=adapt, assess=assess, seed=seed, run_dir=run_dir)
        except InputError as error:  # If the cause is today's folder, training gives the same error.
            raise _Unfit(error) from None
        stages = Stages(solution, announce, "reused")
        return solution, appraise(solution, stages, worked_out, hedger, leads[0]), stages

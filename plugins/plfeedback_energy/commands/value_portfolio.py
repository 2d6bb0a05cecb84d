"""`plfeedback value`, for a portfolio of stores and swings."""

import argparse
import csv
import io
import sys
import warnings
from contextlib import nullcontext, redirect_stdout
from functools import partial
from typing import TYPE_CHECKING

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.commands.value_gas import curve_for, held_warnings, print_valuation, tell, written

if TYPE_CHECKING:
    from plfeedback.toolkit import Finding
    from plfeedback_energy.contracts.base import Contract
    from plfeedback_energy.portfolio.result import PortfolioValuation


def value_portfolio(parsed: argparse.Namespace, contract: "Contract", source: str, doubts: list["Finding"]) -> None:
    curve, on_files = curve_for(parsed, contract, source, doubts)

    from plfeedback import solve
    from plfeedback.toolkit import run_in_background
    from plfeedback_energy.portfolio.appraisal import appraise, benchmarks
    from plfeedback_energy.portfolio.problem import Portfolio
    from plfeedback_energy.portfolio.result import PortfolioValuation, summary
    from plfeedback_energy.prices.building import price_model
    from plfeedback_energy.valuation.hedging import Hedger
    from plfeedback_energy.valuation.result import Stages
    from plfeedback_energy.valuation.wording import all_notes

    with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):  # It has the same doubts.
        problem = Portfolio(parsed.contract, curve.rows())
    problem.notes_on_files = on_files
    if parsed.iterations is not None and not problem.noise_dim:
        raise InputError(f"{parsed.contract} has certain prices, so nothing is trained. Leave out --iterations.")
    work = partial(benchmarks, problem, parsed.seed)  # A resumed run may have kept its result.
    background = run_in_background(work) if problem.noise_dim and not parsed.resume else nullcontext(work)
    with redirect_stdout(sys.stderr), held_warnings() as shown, background as worked_out:
        solution = solve(
            problem,
            seed=parsed.seed,
            run_dir=parsed.run_dir,
            resume=parsed.resume,
            iterations=parsed.iterations,
            trainer=None if problem.noise_dim else {"enable_progress_bar": False},
        )
        stages, hedger = Stages(solution, tell), Hedger(contract, curve, price_model)
        valuation = PortfolioValuation.stored(solution) or appraise(solution, stages, worked_out, hedger)
        valuation = valuation.with_notes(all_notes(valuation, on_files, solution.notes))
        shown += solution.notes
        places = written(solution, valuation, stages, _as_csv(valuation))
    text = None if parsed.json else summary(valuation, problem.pool, problem.net)
    print_valuation(valuation, on_files, contract, places, text)


def _as_csv(valuation: "PortfolioValuation") -> str:
    schedules = [valuation.intrinsic_schedule, *(part["intrinsic_schedule"] for part in valuation.parts.values())]
    rows = [[day, *(f"{each[day]:.12g}" for each in schedules)] for day in valuation.intrinsic_schedule]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        [["date", "net injection", *valuation.parts], *rows]
    )
    return text.getvalue()

"""`plfeedback value`, for a portfolio of stores and swings."""

import argparse
import csv
import io
import json
import sys
import warnings
from contextlib import nullcontext, redirect_stdout
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.commands.value_gas import curve_for, held_warnings, tell

if TYPE_CHECKING:
    from plfeedback.toolkit import Finding
    from plfeedback_energy.contracts.base import Contract
    from plfeedback_energy.portfolio.result import PortfolioValuation


def value_portfolio(parsed: argparse.Namespace, contract: "Contract", source: str, doubts: list["Finding"]) -> None:
    curve, on_files = curve_for(parsed, contract, source, doubts)

    from plfeedback import report, solve, write_atomically
    from plfeedback.toolkit import print_notes, run_in_background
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
        assert solution.run_dir is not None
        stages, hedger = Stages(solution, tell), Hedger(contract, curve, price_model)
        valuation = PortfolioValuation.stored(solution) or appraise(solution, stages, worked_out, hedger)
        valuation = valuation.with_notes(all_notes(valuation, on_files, solution.notes))
        shown += solution.notes
        valuation.save(solution)
        stages.discard()
        write_atomically(schedule := solution.run_dir / "intrinsic_schedule.csv", _as_csv(valuation))
        tell("Writing the report.")
        page = report(solution)

    print_notes(valuation.notes[len(set(on_files)) :], sys.stderr)
    if parsed.json:
        places = {"units": contract.units.model_dump(), "run": str(solution.run_dir), "report": str(page)}
        print(json.dumps(asdict(valuation) | places))
    else:
        print(summary(valuation, problem.pool, problem.net))
        print(f"\nRun: {solution.run_dir}\nReport: {page}\nIntrinsic schedule: {schedule}")


def _as_csv(valuation: "PortfolioValuation") -> str:
    schedules = [valuation.intrinsic_schedule, *(part["intrinsic_schedule"] for part in valuation.parts.values())]
    rows = [[day, *(f"{each[day]:.12g}" for each in schedules)] for day in valuation.intrinsic_schedule]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        [["date", "net injection", *valuation.parts], *rows]
    )
    return text.getvalue()

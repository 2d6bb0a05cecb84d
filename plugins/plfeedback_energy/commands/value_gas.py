"""`plfeedback value`, for a storage or swing contract."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import asdict
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.commands.file_flags import file_options

if TYPE_CHECKING:
    from plfeedback import Solution
    from plfeedback.toolkit import Finding
    from plfeedback_energy.assets.inventory import Inventory
    from plfeedback_energy.contracts.base import Contract
    from plfeedback_energy.curves import ForwardCurve
    from plfeedback_energy.problem import ContractProblem
    from plfeedback_energy.valuation.hedging import Hedger
    from plfeedback_energy.valuation.result import Stages, Valuation


def curve_for(
    parsed: argparse.Namespace, contract: "Contract", source: str, doubts: list["Finding"]
) -> tuple["ForwardCurve", tuple["Finding", ...]]:
    """The command's curve in the contract's units, and the notes on both files, which are printed."""
    from plfeedback.toolkit import print_notes
    from plfeedback_energy.contracts.pricing import assumed_units, for_contract
    from plfeedback_energy.curves import read_curve
    from plfeedback_energy.curves.balance import with_balance

    if parsed.more:
        raise InputError(f"{source} is a {contract.kind} contract, which is valued on one curve. Give one file.")
    read = read_curve(parsed.curve, **file_options(parsed))
    if parsed.balance is not None:
        read = with_balance(read, parsed.balance, contract.first_day)
    curve, about_both = for_contract(read, contract, source)
    on_files = (*doubts, *curve.notes, *assumed_units(read, contract.units), *about_both)
    print_notes(on_files, sys.stderr)
    return curve, on_files


def value_gas(parsed: argparse.Namespace, contract: "Contract", source: str, doubts: list["Finding"]) -> None:
    idle = [f"--{name}" for name in ("run_dir", "resume", "iterations") if getattr(parsed, name) not in (None, False)]
    if parsed.quick and idle:
        raise InputError(f"--quick trains nothing, and writes no folder. Leave out {', '.join(idle)}.")
    # Mistakes in the files, and the notes on them, show before torch is imported.
    curve, on_files = curve_for(parsed, contract, source, doubts)

    from plfeedback_energy.prices.building import price_model
    from plfeedback_energy.revaluation.change import splitting
    from plfeedback_energy.revaluation.earlier import Earlier
    from plfeedback_energy.revaluation.reuse import revalue
    from plfeedback_energy.storage import Storage
    from plfeedback_energy.swing import Swing
    from plfeedback_energy.valuation.appraisal import appraise_quickly
    from plfeedback_energy.valuation.hedging import Hedger
    from plfeedback_energy.valuation.model_range import doubting
    from plfeedback_energy.valuation.wording import all_notes, summary

    problems = {each.contract_kind: each for each in (Storage, Swing)}
    with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):  # It has the same doubts.
        problem = problems[contract.kind](contract=parsed.contract, curve=curve.rows())
    problem.notes_on_files = on_files
    if parsed.iterations is not None and not problem.noise_dim:
        raise InputError(f"{parsed.contract} has certain prices, so nothing is trained. Leave out --iterations.")
    hedger = Hedger(contract, curve, price_model)
    earlier = None if parsed.start_from is None else Earlier(parsed.start_from, problem)
    with (
        redirect_stdout(sys.stderr),
        held_warnings() as shown,
        threadpool_limits(1, "blas"),  # NumPy's idle threads spin, and would starve the second process.
        splitting(earlier, problem) as with_change,
        doubting(contract.model, problem.deal_under) as with_range,
    ):
        if parsed.quick:
            solution, valuation, stages = None, appraise_quickly(problem.deal, hedger, parsed.seed), None
        else:
            carries_on = parsed.resume and (parsed.run_dir is None or (parsed.run_dir / "config.yaml").exists())
            reused = earlier and not carries_on and revalue(earlier, problem, hedger, parsed.seed, parsed.run_dir, tell)
            solution, valuation, stages = reused or _trained(parsed, problem, hedger)
        valuation = with_range(with_change(valuation))
        shown += solution.notes if solution else []
        valuation = valuation.with_notes(all_notes(valuation, on_files, shown))
        schedule = _as_csv(problem.asset, valuation.intrinsic_schedule)
        places = written(solution, valuation, stages, schedule) if solution and stages else {}
    print_valuation(valuation, on_files, contract, places, None if parsed.json else summary(valuation, problem.deal))


def print_valuation(
    valuation: "Valuation",
    on_files: tuple["Finding", ...],
    contract: "Contract",
    places: dict[str, str],
    text: str | None,
) -> None:
    """The notes that have not been shown, and then the `text` or, without one, the JSON."""
    from plfeedback.toolkit import print_notes

    print_notes(valuation.notes[len(set(on_files)) :], sys.stderr)
    if text is None:
        others = {"units": contract.units.model_dump(), "run": places.get("Run"), "report": places.get("Report")}
        print(json.dumps(asdict(valuation) | others))
    else:
        lines = "\n".join(f"{name}: {place}" for name, place in places.items())
        print(f"{text}\n\n{lines}".rstrip())


def written(solution: "Solution", valuation: "Valuation", stages: "Stages", schedule: str) -> dict[str, str]:
    """Completes the run's folder, and says where its parts are."""
    from plfeedback import report, write_atomically

    assert solution.run_dir is not None
    valuation.save(solution)
    stages.discard()
    write_atomically(path := solution.run_dir / "intrinsic_schedule.csv", schedule)
    tell("Writing the report.")
    return {"Run": str(solution.run_dir), "Report": str(report(solution)), "Intrinsic schedule": str(path)}


def _trained(
    parsed: argparse.Namespace, problem: "ContractProblem", hedger: "Hedger"
) -> tuple["Solution", "Valuation", "Stages"]:
    from plfeedback import solve
    from plfeedback_energy.valuation.appraisal import appraise
    from plfeedback_energy.valuation.benchmarks import Benchmarks
    from plfeedback_energy.valuation.result import Stages, Valuation

    iterations = parsed.iterations
    if parsed.start_from and parsed.resume and problem.noise_dim:  # A reused network's count is not the recipe's.
        with suppress(OSError, ValueError, LookupError, TypeError):
            iterations = json.loads((parsed.run_dir / "result.json").read_bytes())["iterations"]
    benchmarks = Benchmarks(problem.deal, parsed.seed)  # A resumed run may have kept what they show.
    starts_early = problem.noise_dim and not parsed.resume
    with benchmarks.in_background() if starts_early else nullcontext(lambda: benchmarks) as worked_out:
        solution = solve(
            problem,
            seed=parsed.seed,
            run_dir=parsed.run_dir,
            resume=parsed.resume,
            iterations=iterations,
            trainer=None if problem.noise_dim else {"enable_progress_bar": False},
        )
        stages = Stages(solution, tell)
        return solution, Valuation.stored(solution) or appraise(solution, stages, worked_out, hedger), stages


def tell(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """A list for the notes that the result will show in its own words. Any other warning is given afterwards."""
    shown: list[str] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=PLFeedbackWarning) as caught:
            yield shown
    finally:
        for each in caught:
            if str(each.message) not in shown:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def _as_csv(asset: "Inventory", moves: dict[str, float]) -> str:
    # Enough digits to show a level that stops a billionth of the capacity short of a step, and none of rounding.
    digits = 10 - math.ceil(math.log10(asset.capacity))
    levels = asset.levels_of(list(moves.values())).round(digits) + 0.0
    rows = [f"{day},{level:.12g},{move:.12g}\n" for (day, move), level in zip(moves.items(), levels, strict=False)]
    return "".join([f"date,{asset.level_name},{asset.move_name}\n".lower(), *rows])

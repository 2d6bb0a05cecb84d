"""`plfeedback backtest`, for storage and swing."""

import argparse
import hashlib
import json
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

from plfeedback import InputError, write_atomically
from plfeedback_energy.commands.backtest_folder import backtest_folder
from plfeedback_energy.commands.file_flags import FLAGS

if TYPE_CHECKING:
    from plfeedback.toolkit import Finding
    from plfeedback_energy.calibration.market import Market
    from plfeedback_energy.contracts.base import Contract
    from plfeedback_energy.replay.outcome import Outcome

_MOST_YEARS_FITTED = 50


def backtest_gas(
    parsed: argparse.Namespace, contract: "Contract", source: str, doubts: list["Finding"], command: str
) -> None:
    from plfeedback.toolkit import Finding, print_notes
    from plfeedback_energy.calibration.market import read_market
    from plfeedback_energy.replay.sessions import sessions_of
    from plfeedback_energy.replay.years import in_year

    if parsed.calibrate is not None and not 1 <= parsed.calibrate <= _MOST_YEARS_FITTED:
        raise InputError(f"--calibrate is {parsed.calibrate}. Give the years of earlier prices to fit, such as 3.")
    if getattr(contract, "index", None):
        raise InputError(f"{source} has an indexed strike, which a backtest cannot hedge. Give a strike in money.")
    # Mistakes in the files, and the notes on them, show before torch is imported.
    market = _in_units(read_market(*parsed.files, **{name: getattr(parsed, name) for name in FLAGS}), contract)
    print_notes(on_files := [*doubts, *market.notes, *_about_model(contract, source, parsed.calibrate)], sys.stderr)
    contracts = [in_year(contract, year) for year in parsed.years] if parsed.years else [contract]
    sessions = [sessions_of(market, each) for each in contracts]

    from plfeedback_energy.replay.outcome import replay
    from plfeedback_energy.replay.report import summary, write_run

    digest = hashlib.sha256(repr((market.curves, market.day_ahead, market.gas_days)).encode()).hexdigest()
    starts, outcomes = [str(each.start) for each in contracts], []
    asked = {"terms": contract.plain(), "prices": digest, "years": starts, "calibrate": parsed.calibrate}
    with backtest_folder(parsed, asked) as folder:
        for number, (each, its_sessions) in enumerate(zip(contracts, sessions, strict=True), 1):
            if not (outcome := _stored(kept := folder / "years" / f"{each.start.year}.json")):
                print(f"Replaying {each.first_day} to {each.end} ({number} of {len(contracts)}).", flush=True)
                outcome = replay(each, market, its_sessions, source, parsed.calibrate)
                kept.parent.mkdir(exist_ok=True)
                write_atomically(kept, json.dumps(asdict(outcome)))
            outcomes.append(outcome)
        on_years = list(dict.fromkeys(Finding(*note) for outcome in outcomes for note in outcome.notes))
        stored = write_run(outcomes, contract, [*on_files, *on_years], folder, command)
    print_notes(on_years, sys.stderr)
    places = (f"{name.capitalize()}: {stored[name]}" for name in ("run", "report", "ledger"))
    print(json.dumps(stored) if parsed.json else "\n".join([summary(outcomes, contract), "", *places]))


def _in_units(market: "Market", contract: "Contract") -> "Market":
    from plfeedback_energy.contracts.pricing import assumed_units
    from plfeedback_energy.curves import ForwardCurve

    one = ForwardCurve({contract.start: 1.0}, market.source, unit=market.unit)
    converted = one.in_units(contract.units.currency, contract.units.volume)
    factor, notes = converted.daily[contract.start], [*converted.notes, *assumed_units(one, contract.units)]
    curves = {day: {each: factor * price for each, price in curve.items()} for day, curve in market.curves.items()}
    day_ahead, gas_days, spot = (
        {day: factor * price for day, price in prices.items()}
        for prices in (market.day_ahead, market.gas_days, market.spot)
    )
    notes = [*market.notes, *notes]
    return replace(market, notes=notes, curves=curves, day_ahead=day_ahead, gas_days=gas_days, spot=spot)


def _about_model(contract: "Contract", source: str, fit_years: int | None) -> list["Finding"]:
    from plfeedback_energy.notes import about

    if fit_years:
        return [about(source, "model_chosen", "Its model gives way to that of --calibrate.")] * bool(contract.model)
    if not contract.model:
        certain = "It has no model, so the policy takes each day's curve for certain. --calibrate 3 fits one."
        return [about(source, "model_chosen", certain)]
    doubt = (
        "if its model was fitted to the prices that are replayed, the initial value and the policy have seen the "
        "future. --calibrate 3 fits one to the three years before."
    )
    return [about(source, "model_may_look_ahead", doubt)]


def _stored(path: Path) -> "Outcome | None":
    """A year that an earlier command finished. One that is damaged is replayed."""
    from plfeedback_energy.replay.outcome import Outcome

    try:
        return Outcome(**json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return None

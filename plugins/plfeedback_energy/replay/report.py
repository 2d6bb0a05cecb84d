"""A gas backtest's result: in words, as JSON, and as the files of its folder."""

import csv
import io
import json
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure

from plfeedback import Exhibit, Page, write_atomically
from plfeedback.toolkit import Finding, Rounded
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.exhibits.drawing import BLUE, GREY, ORANGE, dated, held, legend_above, panel, price_unit, styled
from plfeedback_energy.replay.book import Entry
from plfeedback_energy.replay.desk import STRATEGIES
from plfeedback_energy.replay.outcome import Outcome

_TITLES = dict(zip(STRATEGIES, ("Intrinsic", "Rolling intrinsic", "Unhedged", "Hedged"), strict=True))
_COLOURS = dict(zip(STRATEGIES, (GREY, ORANGE, "#9cc3e4", BLUE), strict=True))
_BY_YEAR = ("start", "end", "first_curve", "model", "initial_value", "initial_intrinsic", "strategies", "spreads")
_LUCK = "The initial value is a mean over all that prices might have done. Each profit is one draw."


def _figures(outcome: Outcome) -> dict[str, float]:
    return {"Initial value": outcome.initial_value} | {_TITLES[name]: outcome.strategies[name] for name in STRATEGIES}


def _table(outcomes: Sequence[Outcome]) -> dict[str, list[Any]]:
    """A row for each year, and one of totals if there are several."""
    rows = {each.start: _figures(each) for each in outcomes}
    titles = list(rows[outcomes[0].start])
    if len(rows) > 1:
        rows["Total"] = {title: sum(row[title] for row in rows.values()) for title in titles}
    precision = ".0f" if max(abs(amount) for row in rows.values() for amount in row.values()) >= 1e4 else ".2f"
    return {"Start": list(rows)} | {
        title: [Rounded(row[title], precision) for row in rows.values()] for title in titles
    }


def _heading(contract: Contract) -> str:
    return "Promised and realised" + f" ({contract.units.currency})" * bool(contract.units.currency)


def summary(outcomes: Sequence[Outcome], contract: Contract) -> str:
    (label, starts), *money = _table(outcomes).items()
    columns = [[title, *map(str, amounts)] for title, amounts in money]
    lines = [
        f"  {start:<10}" + "".join(column[row].rjust(max(map(len, column)) + 3) for column in columns)
        for row, start in enumerate([label, *starts])
    ]
    return "\n".join([_heading(contract), *lines, "", _LUCK])


def write_run(
    outcomes: Sequence[Outcome], contract: Contract, notes: list[Finding], folder: Path, command: str
) -> dict[str, Any]:
    """Write `ledger.csv`, `report.html` and, last, `result.json`. Returns what that holds."""
    ledger = csv.writer(text := io.StringIO(), lineterminator="\n")
    ledger.writerow(["year", "strategy", *Entry._fields])
    ledger.writerows([each.start[:4], *row] for each in outcomes for row in each.ledger)
    write_atomically(folder / "ledger.csv", text.getvalue())
    totals = {name: sum(getattr(each, name) for each in outcomes) for name in ("initial_value", "initial_intrinsic")}
    profits, spreads = (
        {name: sum(getattr(each, field)[name] for each in outcomes) for name in STRATEGIES}
        for field in ("strategies", "spreads")
    )
    table = _table(outcomes)
    page = Page(
        title=f"Backtest of a {contract.kind} contract",
        heading=f"Hedged profit, {outcomes[0].start} to {outcomes[-1].end}",
        answer=f"{table['Hedged'][-1]} {contract.units.currency}".strip(),
        details=[f"The initial value was {table['Initial value'][-1]}.", _LUCK],
        notes=notes,
        exhibits=[_promised(outcomes, contract), _inventory(outcomes, contract), *_models(outcomes)],
        command=command,
        config=yaml.safe_dump(contract.plain(), sort_keys=False),
        versions={"python": python_version()} | {name: version(name) for name in ("plfeedback", "scipy")},
    ).write(folder)
    stored = totals | {
        "strategies": profits,
        "spreads": spreads,
        "years": [{name: getattr(each, name) for name in _BY_YEAR} for each in outcomes],
        "units": contract.units.model_dump(),
        "notes": notes,
        "note_codes": [note.code for note in notes],
        "run": str(folder),
        "report": str(page),
        "ledger": str(folder / "ledger.csv"),
    }
    write_atomically(folder / "result.json", json.dumps(stored, indent=2) + "\n")
    return stored


def _promised(outcomes: Sequence[Outcome], contract: Contract) -> Exhibit:
    figure, axes = panel("Profit" + f" ({contract.units.currency})" * bool(contract.units.currency), 4.2)
    places, width = np.arange(len(outcomes)), 0.2
    for k, name in enumerate(STRATEGIES):
        profits = [each.strategies[name] for each in outcomes]
        axes.bar(places + (k - 1.5) * width, profits, width, color=_COLOURS[name], label=_TITLES[name])
    promised = [each.initial_value for each in outcomes]
    axes.hlines(promised, places - 2.2 * width, places + 2.2 * width, color="black", label="Initial value")
    axes.set_xticks(places, [each.start[:4] for each in outcomes], rotation=45 * (len(outcomes) > 15))
    legend_above(figure)
    caption = (
        "Intrinsic locks the first curve's best schedule, and rolling intrinsic trades it again whenever that gains. "
        "The policy moves the same gas with hedges and without. Each year's money is discounted to its own start."
    )
    return Exhibit(name="profits", title=_heading(contract), caption=caption, figure=figure, table=_table(outcomes))


def _inventory(outcomes: Sequence[Outcome], contract: Contract) -> Exhibit:
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    prices, levels = figure.subplots(2, sharex=True)
    level = "Inventory" if contract.kind == "storage" else "Volume taken"
    for axes, label, unit in ((prices, "Daily price", price_unit(contract)), (levels, level, contract.units.volume)):
        styled(axes, f"{label} ({unit})" if unit else label)
    for each in outcomes:
        days = np.arange(np.datetime64(each.start), np.datetime64(each.end) + 1)
        prices.step(days, held(np.array(each.prices)), where="post", color="black", lw=0.8)
        for name, title in (
            ("intrinsic", "Intrinsic"),
            ("rolling_intrinsic", "Rolling intrinsic"),
            ("hedged", "Policy"),
        ):
            levels.plot(
                days, each.levels[name], color=_COLOURS[name], lw=1, label=title if each is outcomes[0] else "_"
            )
    dated(levels)
    legend_above(figure)
    figure.align_ylabels()
    return Exhibit(name="inventory", title=f"Prices and {level.lower()}", figure=figure)


def _models(outcomes: Sequence[Outcome]) -> list[Exhibit]:
    names = dict.fromkeys(name for each in outcomes for name, value in each.model.items() if isinstance(value, float))
    table: dict[str, list[Any]] = {"First curve": [each.first_curve for each in outcomes]}
    table |= {name: [each.model.get(name) for each in outcomes] for name in names}
    return [Exhibit(name="models", title="The model of each year", table=table)] if names else []

"""`plfeedback calibrate`."""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.commands.file_flags import add_file_flags, file_options, iso_date

if TYPE_CHECKING:
    from plfeedback.toolkit import Finding
    from plfeedback_energy.calibration import Fit


def calibrate(args: list[str]) -> None:
    """Fit the price model to a history of curves, of day-ahead prices, or of both."""
    parsed = _parser().parse_args(args)

    from plfeedback.toolkit import print_notes
    from plfeedback_energy.calibration import fit_history, read_history
    from plfeedback_energy.calibration.diagnostics import comparison, remarks
    from plfeedback_energy.calibration.plot import save_plot
    from plfeedback_energy.notes import about, warn_of_doubts

    history = read_history(parsed.file, *filter(None, [parsed.other]), since=parsed.since, **file_options(parsed))
    fit = fit_history(history, seasonal=not parsed.no_seasonal, spikes=not parsed.no_spikes)
    first, last = history.steps.start[0], history.steps.end[-1]
    both = ", and the day-ahead prices with them" * (fit.doubts["fitted_to"] == "both")
    print(f"Fitted {len(history.returns):,} price moves from {first} to {last}{both}.", file=sys.stderr)
    if rows := comparison(history, fit):
        print(f"\n{_as_table(rows)}\n", file=sys.stderr)
    notes = [*fit.notes, *(about(history.source, "model_misfits", remark) for remark in remarks(history, fit))]
    print_notes(notes, sys.stderr)
    warn_of_doubts(note for note in fit.notes if note not in history.notes)

    plot = parsed.plot or Path(f"{parsed.file.stem}_fit.png")
    try:
        save_plot(history, fit, plot)
        print(f"The fit is plotted in {plot}.", file=sys.stderr)
    except InputError as error:
        if parsed.plot:
            raise
        warnings.warn(str(error), PLFeedbackWarning, stacklevel=1)  # A read-only folder should not cost the fit.
    print(_as_json(fit, rows, notes) if parsed.json else _as_model_block(fit))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="plfeedback calibrate", description=calibrate.__doc__, allow_abbrev=False)
    parser.add_argument(
        "file", type=Path, help="a CSV, TSV, xlsx or xls file of curves by trade date, or of spot prices"
    )
    parser.add_argument("other", type=Path, nargs="?", help="a second file, if curves and day-ahead prices are apart")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the model block")
    parser.add_argument("--plot", type=_image, metavar="PATH", help="a png, svg or pdf file (default: ./NAME_fit.png)")
    parser.add_argument("--since", type=iso_date, metavar="DATE", help="the first date to use")
    parser.add_argument("--no_seasonal", action="store_true", help="fit two factors, even if the data show a third")
    parser.add_argument("--no_spikes", action="store_true", help="fit no spikes, even if the data show them")
    add_file_flags(parser, as_of="the last date to use")
    return parser


def _image(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise argparse.ArgumentTypeError(f"{text!r} is not the name of an image. End it with .png, .svg or .pdf.")
    return Path(text)


def _as_json(fit: "Fit", rows: dict[str, dict[str, float]], notes: list["Finding"]) -> str:
    estimates = fit.factors._asdict() | {"spike_rate": 0.0, "spike_size": None, "spike_decay": None} | fit.parameters
    errors = {f"{name}_stderr": error for name, error in fit.stderr.items()}
    reasons = {name: getattr(fit, name) for name in ("unidentified", "seasonal_left_out", "spikes_left_out", "misfit")}
    block = {"model": fit.doubts["fitted"] | {"doubts": fit.doubts}, "volatilities": rows}
    said = {"notes": notes, "note_codes": [note.code for note in notes]}
    return json.dumps(estimates | errors | reasons | block | said, indent=2)


def _as_table(rows: dict[str, dict[str, float]]) -> str:
    names, width = next(iter(rows.values())), max(map(len, [title := "Volatility a year", *rows]))
    lines = [f"{label:<{width}}" + "".join(f"  {row[n]:>{len(n)}.0%}" for n in names) for label, row in rows.items()]
    return "\n".join([f"{title:<{width}}  {'  '.join(names)}", *lines])


def _as_model_block(fit: "Fit") -> str:
    lines = ["model:"]
    for name, value in fit.parameters.items():
        comments = [] if fit.stderr[name] is None else [f"standard error {fit.stderr[name]:.2g}"]
        if name in fit.unidentified:
            comments.append(f"NOT IDENTIFIED: {fit.unidentified[name]}")
        lines.append(f"  {f'{name}: {value:.4f}':<26}# {'; '.join(comments)}")
    lines.append(f"  {'doubts:':<26}# `value` turns these into a range of values")
    for key, doubt in fit.doubts.items():
        if key == "extremes":
            lines += [f"    {key}:", *(f"      - {_inline(each)}" for each in doubt)]
        elif key in ("error_correlations", "rivals"):
            lines += [f"    {key}:", *(f"      {name}: {_inline(each)}" for name, each in doubt.items())]
        else:
            lines.append(f"    {key}: {_inline(doubt)}")
    return "\n".join(lines)


def _inline(data: Any) -> str:
    """YAML on one line. No text here needs quotes."""
    return json.dumps(data).replace('"', "")

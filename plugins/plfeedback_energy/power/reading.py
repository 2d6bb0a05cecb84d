"""From files of power prices to one series."""

import csv
import gzip
from collections.abc import Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from plfeedback import InputError
from plfeedback_energy.curves.hints import Pairs
from plfeedback_energy.curves.text import decode, read_bytes
from plfeedback_energy.power.series import PriceSeries


def read_prices(
    files: str | Path | Sequence[str | Path],
    *,
    column: str | None = None,
    where: Pairs | None = None,
    timezone: str | None = None,
    forecast_column: str | None = None,
) -> PriceSeries:
    """Read the prices of one market from files with ISO times in their first column."""
    rows: list[list[str]] = []
    for path in [files] if isinstance(files, str | Path) else files:
        data = read_bytes(Path(path))
        text, _ = decode(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data, str(path))
        header, *body = filter(None, csv.reader(text.split("\n")))
        rows += body
    if where or not {column, forecast_column} <= {None, *header}:
        raise InputError(f"{path} has the columns {', '.join(header)}. Name one of them, and leave out --where.")

    def numbers(name: str) -> np.ndarray:
        index = header.index(name)
        return np.array([row[index] for row in rows], float)

    starts = np.array([row[0].removesuffix("Z") for row in rows], "datetime64[s]")
    steps = np.diff(starts).astype(np.int64) // 60
    prices = numbers(column or next(name for name in header[1:] if name != forecast_column))
    forecast = numbers(forecast_column) if forecast_column else None
    zone = ZoneInfo(timezone) if timezone else None
    return PriceSeries(starts, np.append(steps, steps[-1:]), prices, forecast, rows[0][0].endswith("Z"), zone)

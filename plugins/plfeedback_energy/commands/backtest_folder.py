"""The folder of a backtest, which remembers its inputs so that it can be resumed."""

import argparse
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from plfeedback import InputError, write_atomically

_MARKER = "backtest.json"


@contextmanager
def backtest_folder(parsed: argparse.Namespace, asked: dict[str, Any]) -> Iterator[Path]:
    """Claimed for a backtest of these inputs. Meanwhile, all that is printed goes to standard error."""
    from plfeedback.toolkit import claimed
    from plfeedback_energy.trading.market import BacktestFolder

    with (
        claimed(parsed.run_dir, "backtest", resume=parsed.resume, marker=_MARKER) as folder,
        redirect_stdout(sys.stderr),
    ):
        _keep_or_compare(folder, asked)
        write_atomically(folder / "config.yaml", BacktestFolder.config())
        yield folder


def _keep_or_compare(folder: Path, asked: dict[str, Any]) -> None:
    """Record what a new run is of. Refuse to resume one that is of something else."""
    if not (marker := folder / _MARKER).exists():
        return write_atomically(marker, json.dumps(asked, indent=2) + "\n")
    try:
        stored = dict(json.loads(marker.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{marker} is damaged, so the run cannot be resumed. Name another --run_dir.") from None
    if differing := [name for name in asked if stored.get(name) != asked[name]]:
        raise InputError(
            f"{folder} was started with other inputs: {', '.join(differing)}. Repeat its command to resume it, or name "
            "another --run_dir."
        )
    return None

"""Checks every kind of problem on a GPU against the CPU, and times an iteration on both.

It exits with 1 if they disagree, and with 2 if there is no such device. With --device cpu, eager PyTorch stands in
for the GPU, and is held against the fast path.
"""

import argparse
import logging
import math
import shutil
import statistics
import tempfile
import time
import traceback
import warnings
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import torch
from lightning.pytorch import Callback, Trainer

from plfeedback import PLFeedbackWarning, PolicyModule, TrajectoryDataModule, load, solve
from plfeedback.base.effort import default_effort
from plfeedback.lightning.trainer import TRAINER_DEFAULTS, quiet_lightning
from plfeedback.simulation.engine import Unsupported
from plfeedback.simulation.fast import FastEngine
from scripts.benchmarks.measuring import chosen_rows, hardware, header, row
from scripts.devices.kinds import KINDS

COST, GRADIENT = 1e-4, 1e-2
"""The relative differences allowed on the same weights and noise. Rounding may move a path across a kink."""
STANDARD_ERRORS, SHARE = 4.0, 0.02
"""Two trainings part ways by rounding. Their values may differ by this many errors, plus this share of the value."""
_TIMED, _COUNTED = range(9, 16), range(17, 24)
"""Iterations, clear of the checks that training makes at powers of two."""
_QUIET = {"enable_progress_bar": False, "logger": False}


class Side(NamedTuple):
    accelerator: str
    stands_in: bool = False

    def running(self):
        """A context in which a stand-in is refused the fast path, as a GPU is."""
        refusal = patch.object(FastEngine, "check_supports", side_effect=Unsupported("it stands in for a GPU"))
        return refusal if self.stands_in else nullcontext()

    def wait(self):
        if self.accelerator != "cpu":
            getattr(torch, self.accelerator).synchronize()


CPU = Side("cpu")


class FirstStep(Callback):
    """Keeps the loss and the gradient of a fit's first iteration."""

    loss = gradient = None

    def on_before_backward(self, trainer, module, loss):
        self.loss = loss.item() if self.loss is None else self.loss

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if self.gradient is None:
            self.gradient = torch.cat([p.grad.flatten() for p in module.parameters() if p.grad is not None]).cpu()


def trained(kind, side, folder, iterations, batch_size, *, start=None):
    """A run in a new folder, which carries on from a copy of the run `start`, if that is given."""
    (problem, settings), first = KINDS[kind](), FirstStep()
    if start:
        shutil.copytree(start, folder)
    settings |= {"iterations": iterations, "batch_size": batch_size}
    trainer = {"accelerator": side.accelerator, "callbacks": [first], **_QUIET}
    with side.running():
        return solve(problem, run_dir=folder, resume=bool(start), trainer=trainer, **settings), first


def apart(one, other):
    """The difference of two estimates, as a share of what is allowed."""
    allowed = STANDARD_ERRORS * math.hypot(one.stderr, other.stderr) + SHARE * abs(one.value)
    return abs(one.value - other.value) / (allowed or 1e-30)


def compared(kind, device, folder, iterations, batch_size):
    """The table's cells, and what disagrees."""
    runs = {side: folder / name for side, name in ((CPU, "cpu"), (device, "device"))}
    ours, theirs = (trained(kind, side, run, iterations, batch_size)[0].estimate for side, run in runs.items())

    def resumed(name, made_on, side):
        return trained(kind, side, folder / name, iterations + 2, batch_size, start=runs[made_on])

    (_, expected), (there, found) = resumed("stayed", CPU, CPU), resumed("went", CPU, device)
    back, opened = resumed("came", device, CPU)[0], load(runs[device], problem=KINDS[kind]()[0])
    cost = abs(found.loss - expected.loss) / (abs(expected.loss) or 1.0)
    gradient = ((found.gradient - expected.gradient).norm() / expected.gradient.norm().clamp(min=1e-30)).item()
    carried = [(ours, there.estimate), (theirs, back.estimate), (theirs, opened.evaluate())]
    carries = there.iterations == back.iterations == iterations + 2 and all(apart(*each) <= 1 for each in carried)
    passes = {"cost": cost <= COST, "gradient": gradient <= GRADIENT, "value": apart(ours, theirs) <= 1}
    values = (f"{each.value:.5g} ± {each.stderr:.1g}" for each in (ours, theirs))
    cells = [f"{cost:.0e}", f"{gradient:.0e}", *values, "yes" if carries else "no"]
    return cells, [name for name, holds in (passes | {"resuming": carries}).items() if not holds]


class Done(Exception):
    """Ends a fit without its closing checks."""


class Stopwatch(Callback):
    """Times some iterations, and then counts CUDA's waits in some more."""

    def __init__(self, side, warned):
        self._side, self._warned, self._counts = side, warned, side.accelerator == "cuda"
        self.milliseconds, self.waits = math.nan, []

    def on_train_batch_start(self, trainer, *_):
        step = trainer.global_step
        if step in (_TIMED.start, _TIMED.stop):
            self._side.wait()
            if step == _TIMED.stop:
                self.milliseconds = 1e3 * (time.perf_counter() - self._began) / len(_TIMED)
            self._began = time.perf_counter()
        if step - 1 in _COUNTED:
            self.waits.append([f"{w.filename}:{w.lineno}" for w in self._warned if "synchronizing" in str(w.message)])
        if step == (_COUNTED if self._counts else _TIMED).stop:
            raise Done
        if step in _COUNTED:
            torch.cuda.set_sync_debug_mode("warn")
            self._warned.clear()

    def on_exception(self, *_):
        if self._counts:
            torch.cuda.set_sync_debug_mode("default")


def timed(kind, side, batch_size):
    problem, settings = KINDS[kind]()
    with (
        side.running(),
        quiet_lightning(),
        warnings.catch_warnings(record=True, action="always") as warned,
        suppress(Done),
    ):
        watch = Stopwatch(side, warned)
        options = TRAINER_DEFAULTS | _QUIET | {"accelerator": side.accelerator, "enable_checkpointing": False}
        module = PolicyModule(problem, batch_size=batch_size, **settings)
        Trainer(max_steps=1000, callbacks=[watch], **options).fit(module, TrajectoryDataModule())
    return watch


def checked(kind, device, options):
    """Prints the kind's row. Says whether it agrees, and where the device was waited for."""
    with tempfile.TemporaryDirectory() as folder:
        cells, faults = compared(kind, device, Path(folder), options.iterations, options.batches[0])
    watches = [timed(kind, side, size) for size in options.batches for side in (CPU, device)]
    waits = watches[1].waits
    count = f"{statistics.median(map(len, waits)):g}" if waits else "not counted"
    verdict = f"**differs**: {', '.join(faults)}" if faults else "agrees"
    row(kind, *cells, count, *(f"{each.milliseconds:.1f}" for each in watches), verdict)
    return not faults, {place for each in waits for place in each}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="scripts/check_gpu", description=__doc__)
    parser.add_argument("--device", choices=["cuda", "mps", "cpu"], help="by default, the GPU that torch finds")
    parser.add_argument("--only", default="", help=f"a regular expression for the kinds: {', '.join(KINDS)}")
    parser.add_argument("--iterations", type=int, default=300, help="of each short training")
    parser.add_argument("--batches", type=int, nargs="+", default=[256, 16384], help="to time; the first also trains")
    options = parser.parse_args(arguments)
    kinds = chosen_rows(parser, options.only, KINDS)
    present = [name for name in ("cuda", "mps") if getattr(torch, name).is_available()]
    if (name := options.device or next(iter(present), None)) not in [*present, "cpu"]:
        print(
            f"Nothing was checked: torch {torch.__version__} finds no {name or 'CUDA or MPS'} device. If there is a "
            "GPU, install a build of torch for it into .venv. To try this check without one, pass --device cpu."
        )
        return 2
    device = Side(name, stands_in=name == "cpu")
    title = torch.cuda.get_device_name() if name == "cuda" else {"mps": "MPS", "cpu": "No GPU: eager PyTorch"}[name]
    print(f"{title}, against {hardware()}. Torch {torch.__version__}.")
    times = (f"{side} ms at {size:,}" for size in options.batches for side in ("CPU", "Device"))
    header("Kind", "Cost", "Gradient", "CPU's value", "Device's value", "Resumes", "Waits", *times, "Verdict")
    failed, places = [], set()
    effort = default_effort()
    with replace(effort, most_paths=min(effort.most_paths, 1 << 14), growth=1).by_default(), warnings.catch_warnings():
        warnings.simplefilter("ignore", PLFeedbackWarning)  # Short trainings are not meant to converge.
        for kind in kinds:
            try:
                agrees, waits = checked(kind, device, options)
            except Exception as error:  # The other kinds are still worth seeing.
                traceback.print_exc()
                row(kind, *[""] * (6 + 2 * len(options.batches)), f"**fails**: {type(error).__name__}")
                agrees, waits = False, set()
            failed, places = failed + [kind] * (not agrees), places | waits
    print("\nCost and Gradient are relative differences on the same weights and noise. Waits are per iteration.")
    if places:
        print("The device was waited for in:", *sorted(places), sep="\n- ")
    print(f"These do not agree: {', '.join(failed)}." if failed else "Every kind that was checked agrees.")
    return int(bool(failed))


if __name__ == "__main__":
    logging.getLogger("plfeedback").setLevel(logging.ERROR)  # Each run would say that a GPU has no fast path.
    raise SystemExit(main())

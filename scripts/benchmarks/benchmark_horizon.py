"""The processor's seconds in each phase of a run, as its steps grow. Exits 1 on a miss.

No phase, nor the memory, may grow faster than the steps. At 3,650 steps, the learned value and the gap together may
take no longer than the default training. That is slow, so --iterations cuts it short and scales its time up.
"""

import argparse
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import ExitStack
from importlib import import_module
from unittest.mock import patch

from scripts.benchmarks.measuring import (
    chosen_rows,
    hardware,
    header,
    in_fresh_process,
    peak_megabytes,
    processor_seconds,
    row,
)

PROBLEMS, STEPS, JUDGED_AT = ("Reservoir", "Room"), (365, 3650, 8760), 3650
LEEWAY, NEGLIGIBLE = 1.3, 1.0
"""For the noise of a timing: a factor, and seconds."""
PHASES = {
    "Checks": (
        "lightning.callbacks:measure_untrained",
        "lightning.callbacks:final_diagnostics",
        "solving.solve:assess_grid",
    ),
    "Tracing": ("simulation.fast.engine:checked_trace",),
    "Training": ("solving.solve:_fit",),
    "Evaluation": ("analysis.solution:monte_carlo_value", "analysis.solution:narrower"),
    "Learned value": ("analysis.assessment:learned_value",),
    "Gap": ("analysis.solution:gap_of",),
    "Report": ("reports.writing:report",),
}


class Clock:
    """Gives each second to the innermost phase that is under way."""

    def __init__(self):
        self.seconds, self._open, self._since = Counter(), ["Other"], processor_seconds()

    def timed(self, phase, function):
        def call(*args, **kwargs):
            self._settle()
            self._open.append(phase)
            try:
                return function(*args, **kwargs)
            finally:
                self._settle()
                self._open.pop()

        return call

    def _settle(self):
        before, self._since = self._since, processor_seconds()
        self.seconds[self._open[-1]] += self._since - before


def measure(name, steps, iterations):
    from lightning.pytorch.callbacks import LambdaCallback

    from plfeedback import solve
    from plfeedback.model.recipe import declared
    from plfeedback.reports import writing
    from scripts.references import long_horizons

    warnings.simplefilter("ignore")
    clock, marks = Clock(), []

    def mark(*_):
        marks.append(processor_seconds())

    trainer = {"callbacks": [LambdaCallback(on_train_batch_start=mark, on_train_batch_end=mark)]}
    with ExitStack() as patches, tempfile.TemporaryDirectory() as folder:
        for phase, places in PHASES.items():
            for module, function in (place.split(":") for place in places):
                owner = import_module(f"plfeedback.{module}")
                patches.enter_context(patch.object(owner, function, clock.timed(phase, getattr(owner, function))))
        problem = getattr(long_horizons, name)(steps)
        solution = solve(problem, run_dir=folder, iterations=iterations, gap=True, trainer=trainer)
        writing.report(solution)
        gap = solution.gap()
    quickest = min(end - start for start, end in zip(marks[::2], marks[1::2], strict=True))
    in_full = quickest * declared("default")["iterations"] if iterations else clock.seconds["Training"]
    share = f"{gap.value / solution.estimate.value:.2%}, {'proven' if gap.proven else 'estimated'}"
    return clock.seconds, in_full, peak_megabytes(), share


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the problems")
    parser.add_argument("--steps", nargs="+", type=int, default=STEPS)
    parser.add_argument("--iterations", type=int)
    options, all_met = parser.parse_args(), True
    print(hardware())
    header("Problem", "Steps", *PHASES, "Default training", "Peak MB", "Gap's share", "Missed")
    for name in chosen_rows(parser, options.only, PROBLEMS):
        first = None
        for steps in sorted(options.steps):
            seconds, in_full, megabytes, share = in_fresh_process(measure, name, steps, options.iterations)
            used = {phase: seconds[phase] for phase in PHASES} | {"memory": megabytes}
            first = first or {each: max(amount, NEGLIGIBLE) / steps for each, amount in used.items()}
            missed = [f"growth of {each.lower()}" for each in used if used[each] > LEEWAY * first[each] * steps]
            missed += ["slow gap"] * (steps == JUDGED_AT and seconds["Learned value"] + seconds["Gap"] > in_full)
            times = [f"{seconds[phase]:.1f}" for phase in PHASES]
            row(name, f"{steps:,}", *times, f"{in_full:,.0f}", f"{megabytes:,.0f}", share, ", ".join(missed))
            all_met &= not missed
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())

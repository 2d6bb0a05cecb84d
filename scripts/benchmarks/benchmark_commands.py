"""Times whole commands with their defaults, from the prompt to the report, against another checkout.

The two run in turns, and each command's median ratio counts. Exits 1 unless the geometric mean is 1.8 and none is under
1.3, with values as good and intervals and ranges as narrow. Make the other with `git worktree add ../before COMMIT`.
"""

import argparse
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scripts.benchmarks.measuring import environment_of, hardware, header, row
from scripts.references.storage_cases import PUBLISHED

COMMANDS = {
    "radial": (-1, 2e-4),
    "hjb": (-1, 2e-4),
    "storage": (+1, 4e-4),
    "lost_sales": (-1, 5e-4),
    "max_call": (+1, 5e-4),
    "reorder": (-1, 2e-4),
    "pendulum": (-1, 2e-2),
    "value": (+1, 4e-4),
}
"""Each with the sign of a better value, and the share by which values differ from seed to seed."""
LEAST_MEAN_RATIO, LEAST_RATIO, LEAST_QUICK_RATIO, QUICK_WITHIN = 1.8, 1.3, 5.0, 1e-3
# A standard error from 32 replicates is itself uncertain by 13%.
MOST_WIDTH_RATIO = 1.4


def arguments(name, seed):
    command = ["value", "contract.yaml", "curve.csv"] if name == "value" else ["fit", "--problem", name]
    return [*command, "--seed", str(seed)]


def run(checkout, args):
    """The command's JSON, with its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        environment = environment_of(checkout, folder)
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        terms, rows = PUBLISHED["A"]
        Path(folder, "contract.yaml").write_text(json.dumps(terms))
        Path(folder, "curve.csv").write_text("start,end,price\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows))
        command = [sys.executable, "-m", "plfeedback", *args, "--json"]
        began = time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - began
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed in {checkout}:\n{done.stderr}")
    return json.loads(done.stdout) | {"seconds": seconds}


def width(result, key):
    low, high = result[key] or (0, 0)
    return high - low


def misses(name, pairs):
    """The targets that a command's pairs of results do not meet."""
    (sign, share), (ours, theirs) = COMMANDS[name], zip(*pairs, strict=True)
    lead = statistics.fmean(sign * (a["value"] - b["value"]) for a, b in pairs)
    doubt = math.hypot(*(each["stderr"] for pair in pairs for each in pair)) / len(pairs)
    checks = {"time": ratio(pairs) >= LEAST_RATIO, "value": lead >= -max(2 * doubt, share * abs(theirs[0]["value"]))}
    for key in ("interval", "optimum_between"):
        own, other = (statistics.median(width(each, key) for each in side) for side in (ours, theirs))
        checks[key] = own <= MOST_WIDTH_RATIO * other or not other
    return [f"{name}: {target}" for target, is_met in checks.items() if not is_met]


def ratio(pairs):
    return statistics.median(b["seconds"] / a["seconds"] for a, b in pairs)


def show(name, seed, pair):
    times, values = (
        [f"{each[key]:,.{digits}}" for each in pair] for key, digits in (("seconds", "1f"), ("value", "7g"))
    )
    widths = [f"{width(each, key):,.3g}" for key in ("interval", "optimum_between") for each in pair]
    row(name, seed, *times, f"{ratio([pair]):.2f}", *values, *widths)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--commands", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options = parser.parse_args()
    checkouts, ratios, missed = [Path(__file__).parents[2].resolve(), options.other.resolve()], [], []
    for checkout in checkouts:  # Compiles the kernel and Python's bytecode, as only a first run has to.
        run(checkout, ["fit", "--problem", "radial", "--time_steps", "2", "--iterations", "2"])
    print(hardware())
    pairs_of_columns = [each for name in ("Value", "Interval", "Range") for each in (name, "Other's")]
    header("Command", "Seed", "Seconds", "Other's", "Ratio", *pairs_of_columns)
    for name in options.commands:
        pairs = []
        for seed in options.seeds:
            pairs.append(pair := [run(checkout, arguments(name, seed)) for checkout in checkouts])
            show(name, seed, pair)
        ratios.append(ratio(pairs))
        missed += misses(name, pairs)
        if name == "value":
            quick, full = run(checkouts[0], [*arguments(name, seed), "--quick"]), pair[1]
            show("value --quick", seed, [quick, full])
            missed += ["value --quick: time"] * (ratio([(quick, full)]) < LEAST_QUICK_RATIO)
            missed += ["value --quick: value"] * (abs(quick["value"] / full["value"] - 1) > QUICK_WITHIN)
    print(f"\nThe geometric mean of the ratios is {(mean := statistics.geometric_mean(ratios)):.2f}.")
    for each in (missed := missed + ["the geometric mean"] * (mean < LEAST_MEAN_RATIO)):
        print(f"Missed: {each}.", file=sys.stderr)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())

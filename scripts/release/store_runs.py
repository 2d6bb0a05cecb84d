"""Stores one tiny run of every kind in tests/runs, with what this release gives for each. It replaces nothing.

Usage: python scripts/release/store_runs.py SUFFIX
"""

import json
import shutil
import signal
import sys
import tempfile
from contextlib import chdir, suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path

import numpy as np
import torch
import yaml
from torch.optim.optimizer import register_optimizer_step_post_hook

from plfeedback import Family, InputError, load, solve
from plfeedback.cli.main import main
from plfeedback.model.sources import named
from plfeedback.runs.upgrade import FORMAT
from plfeedback_benchmarks.traders import Traders
from plfeedback_finance.max_call import MaxCall
from plfeedback_finance.merton import Merton
from plfeedback_inventory.lost_sales import LostSales

STORED = Path(__file__).resolve().parents[2] / "tests" / "runs" / f"format_{FORMAT}"
OWN = Path(__file__).resolve().with_name("stored_problems.py")
TINY = {"iterations": 120, "batch_size": 64, "policy_options": {"width": 4, "cosines": 2}}
# Nothing is read from these when a run opens. They are large, or they name the machine.
LEFT_OUT = ["events.*", "report.html", "figures", "tables", ".*", "__pycache__"]

CURVE = "start,end,price\n2025-03-01,2025-03-31,30\n2025-04-01,2025-04-30,31.5\n"
TERMS = "valuation_date: 2025-03-01\nstart: 2025-03-28\nend: 2025-04-05\nunits: {volume: MWh, currency: EUR}\n"
SWING = """kind: swing
strike: 30
daily_max: 10
total_min: 20
total_max: 50
model: {mean_reversion: 9, short_vol: 1.2}
"""
THREE_FACTORS = """capacity: 100
injection: 30
withdrawal: 50
injection_cost: 0.1
model: {mean_reversion: 9, short_vol: 1.2, long_vol: 0.3, correlation: 0.2, seasonal_vol: 0.2}
"""
INDEXED = """kind: swing
strike: {index: month_ahead, premium: 0.2, fixings: {2025-03: 29.5}}
daily_max: 10
total_max: 50
bid_offer: 0.1
model: {mean_reversion: 9, short_vol: 1.2, spike_rate: 12, spike_size: 0.2, spike_decay: 200}
"""
PORTFOLIO = """kind: portfolio
withdrawal: 50
contracts:
  - {name: store, capacity: 100, injection: 30, withdrawal: 50}
  - {name: supply, kind: swing, strike: 30, daily_max: 10, total_min: 20}
model: {mean_reversion: 9, short_vol: 1.2}
"""


def own_problem(name, *arguments):
    """By its file, so that the run keeps a copy. Of a module in a package it would keep only the name."""
    return named(f"{OWN}:{name}")(*arguments)


def trained(problem, **settings):
    solve(problem, run_dir="run", gap=True, **TINY | settings)


def valued(terms):
    Path("contract.yaml").write_text(TERMS + terms)
    Path("curve.csv").write_text(CURVE)
    if main(["value", "contract.yaml", "curve.csv", "--run_dir", "run", "--iterations", "120"]):
        raise SystemExit("The contract could not be valued.")


def terminated(problem, after, **settings):
    steps = count(1)
    hook = register_optimizer_step_post_hook(lambda *_: next(steps) == after and signal.raise_signal(signal.SIGTERM))
    with hook, suppress(SystemExit):
        trained(problem, **settings)


KINDS = {
    "stopping": lambda: trained(MaxCall(assets=2, dates=3)),
    "stationary": lambda: trained(LostSales(lead_time=2, mean_demand=2.0)),
    "population": lambda: trained(Traders(competitive=True), time_steps=3),
    "constraints": lambda: trained(own_problem("Landing")),
    "memory": lambda: trained(own_problem("Blurred")),
    "family": lambda: trained(Merton(), time_steps=3, vary={"risk_aversion": (2, 8)}),
    "recorded": lambda: trained(own_problem("Tracking", np.random.default_rng(0).normal(0, 0.5, (100, 3, 1)).round(2))),
    "choices": lambda: trained(own_problem("Repair")),
    "allocation": lambda: trained(own_problem("Pumps"), time_steps=3, scheme="euler"),
    "starts": lambda: trained(own_problem("Wells"), starts=3),
    "swing": lambda: valued(SWING),
    "three_factors": lambda: valued(THREE_FACTORS),
    "indexed_with_spikes": lambda: valued(INDEXED),
    "portfolio": lambda: valued(PORTFOLIO),
    "unfinished": lambda: terminated(Merton(), after=130, time_steps=3, iterations=200),
}


def points_of(solution):
    """On a few dates, states that span the controls that the policy gives there."""
    paths = solution.simulate(512)
    dates = torch.linspace(0, len(paths.controls) - 1, 4).long().unique()
    chosen = paths.controls[dates, :, 0].argsort(dim=1, stable=True)[:, [0, 16, 170, 340, -17, -1]]
    return paths.times[dates].repeat_interleave(6), paths.states[dates[:, None], chosen].flatten(0, 1)


def controls_of(solution):
    """A policy that remembers is instead followed along a few `paths`, with what it observes on every date."""
    try:
        t, x = points_of(solution)
        return {"t": t.tolist(), "x": x.tolist(), "controls": solution.policy(t, x).tolist()}
    except InputError:
        times, states, controls, _ = solution.simulate(6)
    t, x = times[:-1].repeat_interleave(6), torch.cat([*map(solution.problem.observed_state, times, states[:-1])])
    return {"paths": 6, "t": t.tolist(), "x": x.tolist(), "controls": controls.flatten(0, 1).tolist()}


def record_of(run):
    """What a run gives when it is opened, or a family's middle member. A gap that it lacks is measured in a copy."""
    shutil.copytree(run, "opened")
    own = yaml.safe_load(Path("opened/config.yaml").read_text())["problem"]["name"]
    solution = load("opened", problem=f"opened/{own}" if ":" in own else None)
    member = {name: sum(ends) / 2 for name, ends in solution.ranges.items()} if isinstance(solution, Family) else None
    solution = solution.at(**member) if member else solution
    record = {"member": member} | controls_of(solution)
    t, x = torch.tensor(record["t"]), torch.tensor(record["x"])
    record |= {"iterations": solution.iterations, "value": asdict(solution.evaluate(paths=4096, control_variate=False))}
    record["learned_values"] = solution.value(t, x).tolist() if (run / "value.pt").exists() else None
    try:
        return record | {"gap": asdict(solution.gap())}
    except InputError:
        return record | {"gap": None}


def store(name, train):
    run, record = STORED / name, STORED / f"{name}.json"
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        if not run.exists():
            train()
            repeated = ["previous.ckpt"] if Path("run/result.json").exists() else []
            shutil.copytree("run", run, ignore=shutil.ignore_patterns(*LEFT_OUT, *repeated))
        if not record.exists():
            lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record_of(run).items()]
            record.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    torch.set_num_threads(1)
    for kind, train in KINDS.items():
        store(kind + sys.argv[1], train)
    for config in sorted(STORED.glob("*/config.yaml")):
        store(config.parent.name, None)

"""One small problem of every kind, and of every way to train it: what is given to a `PolicyModule` or to `solve`."""

import numpy as np

from plfeedback.base import registry
from scripts.release.stored_problems import Blurred, Landing, Pumps, Repair, Tracking


def shipped(name, **arguments):
    return registry.load("problem", name)(**arguments)


def _shocks():
    return np.random.default_rng(0).normal(0, 0.5, (2000, 3, 1))


_DAYS = {"start": "2024-10-01", "end": "2024-10-05", "model": {"mean_reversion": 7, "short_vol": 1}}
_STORE = {"capacity": 30, "injection": 10, "withdrawal": 20}
# With empty stores, the value would be nearly zero, and mostly rounding.
_PORTFOLIO = {"kind": "portfolio", "contracts": [_STORE | {"initial_inventory": 10}] * 2, "injection": 15}

KINDS = {
    "diffusion": lambda: (shipped("radial"), {"time_steps": 4}),
    "allocation": lambda: (Pumps(), {"time_steps": 3, "scheme": "euler"}),
    "discrete": lambda: (shipped("storage", contract=_DAYS | _STORE), {}),
    "portfolio": lambda: (shipped("portfolio", contract=_DAYS | _PORTFOLIO), {}),
    "stationary": lambda: (shipped("backlog"), {"time_steps": 8}),
    "stopping": lambda: (shipped("max_call", assets=2, dates=3), {}),
    "choices": lambda: (Repair(), {}),
    "whole_numbers": lambda: (shipped("lost_sales", lead_time=2, mean_demand=2.0), {"time_steps": 8}),
    "stationary_choices": lambda: (shipped("reorder"), {"time_steps": 8}),
    "windows": lambda: (shipped("merton"), {"time_steps": 4, "gradient": "lookahead"}),
    "recorded": lambda: (Tracking(_shocks()), {}),
    "risk": lambda: (shipped("hedging"), {"time_steps": 4}),
    "shortfall": lambda: (shipped("merton"), {"time_steps": 3, "objective": "expected_shortfall:0.9"}),
    "constraints": lambda: (Landing(), {}),
    "always": lambda: (shipped("epidemic"), {"time_steps": 6}),
    "priced_lookahead": lambda: (Landing(), {"gradient": "lookahead"}),
    "memory": lambda: (Blurred(), {}),
    "memory_choices": lambda: (shipped("tiger"), {"time_steps": 8}),
    "family": lambda: (shipped("merton"), {"time_steps": 3, "vary": {"risk_aversion": (2, 8)}}),
    "planner": lambda: (shipped("traders"), {"time_steps": 3}),
    "equilibrium": lambda: (shipped("traders", competitive=True), {"time_steps": 3}),
}

"""A battery that trades at known prices, in PyPSA. Reads a case as JSON, and prints its profit and CPU seconds."""

import json
import logging
import sys
import time

import pandas as pd
import pypsa


def profit(terms, prices, hours):
    network = pypsa.Network()
    network.set_snapshots(range(len(prices)))
    network.snapshot_weightings = network.snapshot_weightings * hours
    power = terms["discharge_power"]
    network.add("Bus", "grid")
    network.add("Generator", "market", bus="grid", p_nom=10 * power, p_min_pu=-1, marginal_cost=pd.Series(prices))
    network.add(
        "StorageUnit",
        "battery",
        bus="grid",
        p_nom=power,
        p_min_pu=-terms["charge_power"] / power,
        max_hours=terms["energy"] / power,
        efficiency_store=terms["charge_efficiency"],
        efficiency_dispatch=terms["discharge_efficiency"],
        marginal_cost=terms["wear_cost"],
        state_of_charge_initial=terms["initial_energy"],
    )
    network.optimize(solver_name="highs", log_to_console=False, progress=False)
    return -network.objective


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    case, started = json.load(sys.stdin), time.process_time()
    print(json.dumps([profit(**case), time.process_time() - started, pypsa.__version__]))

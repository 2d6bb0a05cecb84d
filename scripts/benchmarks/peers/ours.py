"""Our side of `benchmark_peers.py`. The effort is `iterations`, and every other setting is a default."""

import tempfile
from datetime import date, timedelta

import numpy as np

from scripts.benchmarks.peers.jobs import serve
from scripts.references.shortfalls import LinearQuadratic


def trained(job, problem):
    from lightning.pytorch import Callback

    from plfeedback import solve

    class Stopwatch(Callback):
        def on_fit_end(self, *_):
            job.stop()

    job.start()
    with tempfile.TemporaryDirectory() as folder:
        options = {"callbacks": [Stopwatch()], "enable_progress_bar": False}
        solution = solve(problem(), iterations=job.effort, seed=job.seed, run_dir=folder, trainer=options)
        job.returned()
    return solution


def contract(case):
    """What builds the problem."""
    from plfeedback_energy.storage import Storage
    from plfeedback_energy.swing import Swing

    terms, first = case["terms"], date.fromisoformat(case["terms"]["start"])
    rows = [[*[str(first + timedelta(day))] * 2, price] for day, price in enumerate(case["forwards"])]
    return lambda: (Swing if terms.get("kind") == "swing" else Storage)(contract=terms, curve=rows)


def follow(job, model, decide):
    fresh = job.fresh()
    if fresh.shape[2] < len(model.factor_names):  # A long factor with no vol.
        fresh = np.insert(fresh, 1, 0, axis=2)
    held, moves = np.full(fresh.shape[1], float(job.case["terms"].get("initial_inventory", 0))), []
    for day, factors in enumerate(fresh):
        moves.append(decide(day, held, factors, 0 * held))
        held = held + moves[-1]
    job.hand_in(moves)


def network(job):
    from plfeedback_energy.valuation.policies import learned

    solution = trained(job, contract(job.case))
    follow(job, solution.problem.model, learned(solution))


def quick(job):
    """The steps of `value --quick`, which has no effort to set."""
    from threadpoolctl import threadpool_limits

    from plfeedback_energy.prices.building import price_model
    from plfeedback_energy.valuation.appraisal import appraise_quickly
    from plfeedback_energy.valuation.grid import grid_of
    from plfeedback_energy.valuation.hedging import Hedger

    build = contract(job.case)
    job.start()
    with threadpool_limits(1, "blas"):
        grid = grid_of((problem := build()).deal)
        job.stop()
        appraise_quickly(problem.deal, Hedger(problem.contract, problem.curve, price_model), job.seed)
    job.returned()
    job.found["value"] = grid.value
    follow(job, problem.model, grid.decide)


def max_call(job):
    from plfeedback_finance.max_call import MaxCall

    estimate = trained(job, lambda: MaxCall(**job.case)).evaluate(paths=1 << 21)
    job.found |= {"value": estimate.value, "stderr": estimate.stderr}


def regulator(job):
    import torch

    from scripts.references.known_optima import Regulator

    solution, judge = trained(job, lambda: Regulator(*np.shape(job.case["b"]))), LinearQuadratic(**job.case)
    paths = judge.follow(job.fresh(), lambda step, x: solution.policy(step * judge.dt, torch.tensor(x)).numpy())
    job.hand_in([u for _, u in paths])


if __name__ == "__main__":
    serve(network, quick, max_call, regulator)

"""Times a whole training iteration in plfeedback, plain PyTorch, torch.compile and JAX.

All use the same network, scheme, batch, threads and optimiser (Adam), and must compute the same loss.
Exits 1 if a target is missed. JAX comes with `pip install -e ".[jax]"`.
"""

import argparse
import importlib.util
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from itertools import pairwise, product

import numpy as np

from scripts.benchmarks.measuring import hardware, header, in_fresh_process, peak_megabytes, row

PROBLEMS = ("radial", "hjb", "storage")
PEERS = ("torch", "torch.compile", "jax")
SECONDS = 2.0
LEAST_RATIOS, MOST_GROWTH, MOST_MEGABYTES = {"torch": 6, "jax": 4}, 11, 2000
LEAST_BY_CASE = {("radial", 256): {"jax": 2.5}}
LEAST_SHARES = {("radial", 1024): 0.45, ("storage", 1024): 0.55}
"""Of the sgemm rate."""
# Fixed, so that a recipe with a smaller network does not flatter the ratios. That of radial is the paper's.
NETWORKS = {
    "radial": {"policy": "time_state", "policy_options": {"width": 20, "depth": 3, "skip": False, "cosines": 0}},
    "storage": {"policy_options": {"width": 32}},
}


def module_for(name, **settings):
    from plfeedback import PolicyModule
    from plfeedback.base import registry

    return PolicyModule(registry.load("problem", name)(), **NETWORKS.get(name, {}), **settings)


def make_case(name):
    """The network and tables of a problem as arrays, some paths, and their mean cost on the fast path."""
    import torch

    module = module_for(name, engine="fast")
    simulator, policy, problem = module.simulator, module.policy, module.simulator.problem
    batch = simulator.on_device(simulator.path_source().batch(256, (0,)))
    if name == "storage":
        policy.set_input_scale(torch.tensor([0.0, 30.0]), torch.tensor([0.3, 2.0]), keep_function=False)
    layers = [layer.detach().numpy() for layer in policy.layers]
    case = {
        "layers": layers,
        "skip": policy.skip,
        "x": batch.initial.numpy(),
        "noise": batch.noise.contiguous().numpy(),
    }
    case |= {"shift": policy.input_shift.numpy(), "gain": policy.input_gain.numpy(), "unit": policy.output_unit.numpy()}
    if name == "storage":
        elapsed, model, dt = np.arange(365)[:, None] / 365, problem.model.parameters, problem.grid.dt
        rates = problem.asset.move_range[1], -problem.asset.move_range[0]
        tables = {
            "time": np.hstack([2 * elapsed - 1, np.cos(np.pi * elapsed * np.arange(1, policy.cosines + 1))]),
            "forward": problem.forwards,
            "spot": problem.forwards.numpy() * np.exp([-model.covariance(t).sum() / 2 for t in elapsed[:, 0]]),
            "low": policy.ranges[:, 0],
            "high": policy.ranges[:, 1],
            "vols": np.diag(model.noise_loadings(dt)),
            "terms": [*rates, np.exp(-model.mean_reversion * dt), model.mean_reversion * dt / rates[1]],
        }
        case |= {key: np.asarray(table, dtype=np.float32) for key, table in tables.items()}
    # Multiply-adds that differ between paths. Forwards and backwards make three passes over them.
    shared = (1 + policy.cosines) * len(layers[0]) + sum(map(len, layers))
    calls = simulator.grid.steps * (2 if module.settings.scheme == "platen" else 1)
    flops = 6 * calls * (sum(layer.size for layer in layers) - shared)
    return case | {"loss": simulator.mean_cost(batch).item(), "flops": flops, "steps": simulator.grid.steps}


def enough(stamps):
    return len(stamps) > 5 and stamps[-1] - stamps[2] > SECONDS


def summary(stamps):
    """Median seconds an iteration, and peak memory."""
    return statistics.median(after - before for before, after in pairwise(stamps[2:])), peak_megabytes()


def time_plfeedback(name, cases):
    """Through `solve`, with its Trainer, logger, checkpoints and Sobol noise."""
    from lightning.pytorch import Callback

    from plfeedback import solve
    from plfeedback.base import registry

    class Measured(Exception):
        pass

    class Stopwatch(Callback):
        def on_train_batch_start(self, *_):
            stamps.append(time.perf_counter())
            if enough(stamps):
                raise Measured

    results = []
    for settings in cases:
        stamps = []
        with tempfile.TemporaryDirectory() as folder:
            trainer = {"callbacks": [Stopwatch()], "enable_progress_bar": False}
            problem = registry.load("problem", name)()
            settings = NETWORKS.get(name, {}) | settings
            try:
                solve(problem, engine="fast", iterations=10**6, run_dir=folder, trainer=trainer, **settings)
            except Measured:
                results.append(summary(stamps))
    return results


def time_peer(peer, name, case, batches, variant):
    from_module = importlib.import_module(f"scripts.benchmarks.peers.{'jax_scan' if peer == 'jax' else 'plain_torch'}")
    mean_cost, iteration = from_module.build(name, case, variant)
    results = []
    np.testing.assert_allclose(mean_cost(case["x"], case["noise"]), case["loss"], rtol=1e-4, err_msg=f"{peer}'s loss")
    for paths in batches:
        stamps = [time.perf_counter()]
        while not enough(stamps):
            iteration(paths)
            stamps.append(time.perf_counter())
        results.append(summary(stamps))
    return results


def sgemm_rate():
    """The better of torch's and numpy's float32 matrix products, in operations a second."""
    import torch

    def rate(matrix):
        stamps = [time.perf_counter()]
        for _ in range(12):
            matrix @ matrix
            stamps.append(time.perf_counter())
        return 2 * len(matrix) ** 3 / min(after - before for before, after in pairwise(stamps))

    matrix = torch.randn(2048, 2048)
    return max(rate(matrix), rate(matrix.numpy()))


def reported(misses):
    for miss in misses:
        print(f"Missed: {miss}", file=sys.stderr)
    return not misses


def rounds_of(name, batches, peers, rounds):
    """For each contender and batch, the summary of each round. Taking turns spreads the machine's load over all."""
    case, found = in_fresh_process(make_case, name), defaultdict(list)
    for _ in range(rounds):
        keys = list(product(("adam", "soap"), batches))
        settings = [{"batch_size": paths, "optimizer": optimizer} for optimizer, paths in keys]
        for key, timing in zip(keys, in_fresh_process(time_plfeedback, name, settings), strict=True):
            found[key].append(timing)
        for peer in peers:
            # JAX gets the better of storing each step and recomputing it.
            variants = (False, True) if peer == "jax" else (peer == "torch.compile",)
            timings = [in_fresh_process(time_peer, peer, name, case, batches, variant) for variant in variants]
            for paths, options in zip(batches, zip(*timings, strict=True), strict=True):
                found[peer, paths].append(min(options))
    return case["flops"], found


def compare(problems, batches, peers, rounds):
    rate, misses = in_fresh_process(sgemm_rate), []
    print(f"{hardware()}; sgemm {rate / 1e9:.0f} GFLOP/s. A peer's cell is its time over plfeedback's.")
    header("Problem", "Batch", "Milliseconds", "With SOAP", "Share of sgemm", *peers, "Peak MB")
    for name in problems:
        flops, found = rounds_of(name, batches, peers, rounds)
        for paths in batches:
            ours, soap, *theirs = (
                statistics.median(timing[0] for timing in found[each, paths]) for each in ("adam", "soap", *peers)
            )
            ratios = {peer: seconds / ours for peer, seconds in zip(peers, theirs, strict=True)}
            memory = max(timing[1] for timing in found["adam", paths])
            share, least = flops * paths / ours / rate, LEAST_SHARES.get((name, paths), 0)
            times = f"{1e3 * ours:.1f}", f"{1e3 * soap:.1f}", f"{share:.0%}"
            misses += [f"{least:.0%} of the sgemm rate on {name}, batch {paths}"] * (share < least)
            row(name, f"{paths:,}", *times, *(f"{ratio:.1f}" for ratio in ratios.values()), f"{memory:,.0f}")
            needed = dict.fromkeys(peers, 1) | (LEAST_RATIOS if paths == 1024 else {})
            needed |= LEAST_BY_CASE.get((name, paths), {})
            misses += [f"{needed[p]} times {p} on {name}, batch {paths}" for p in peers if ratios[p] < needed[p]]
            misses += [f"memory on {name}, batch {paths}"] * (memory > MOST_MEGABYTES)
    return reported(misses)


def scaling(problems):
    """Ten times the paths, or the steps, must take no more than about ten times as long."""
    header("Problem", "Default, ms", "10 times the paths", "10 times the steps", "Peak MB")
    misses = []
    for name in problems:
        default = module_for(name).settings
        cases = [{}, *({key: 10 * getattr(default, key)} for key in ("batch_size", "time_steps"))]
        (base, *others), memory = zip(*in_fresh_process(time_plfeedback, name, cases), strict=True)
        row(name, f"{1e3 * base:.1f}", *(f"{other / base:.1f}" for other in others), f"{max(memory):,.0f}")
        misses += [f"scaling on {name}"] * (max(others) / base > MOST_GROWTH or max(memory) > MOST_MEGABYTES)
    return reported(misses)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--batches", nargs="*", type=int, default=[256, 1024, 16_384])
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--no_scaling", action="store_true")
    options = parser.parse_args()
    peers = [peer for peer in options.peers if peer != "jax" or importlib.util.find_spec("jax")]
    if len(peers) < len(options.peers):
        print("JAX is not installed, and is left out.")
    met = not options.batches or compare(options.problems, sorted(options.batches), peers, options.rounds)
    return 0 if (options.no_scaling or scaling(options.problems)) and met else 1


if __name__ == "__main__":
    sys.exit(main())

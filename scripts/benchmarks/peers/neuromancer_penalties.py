"""Two constrained problems in Neuromancer, by penalties. Prints a JSON list, with a result for each weight.

It needs Neuromancer and not plfeedback, so it may run in an environment of its own. The settings are those of
Neuromancer's examples/control/Part_3_ref_tracking_ODE.py: two layers of 32 with GELU, AdamW at 0.002, and up to 100
epochs of 10 batches of 200 paths. That example and Part_2_stabilize_ODE.py weigh their constraints by 10 or 20.
As there, costs and penalties are means over the steps. The policy also reads the time, since the horizon is fixed.
"""

import argparse
import json
import math
import sys
import time
from contextlib import redirect_stdout

import torch
from neuromancer.constraint import variable
from neuromancer.dataset import DictDataset
from neuromancer.loss import PenaltyLoss
from neuromancer.modules import blocks
from neuromancer.problem import Problem
from neuromancer.system import Node, System
from neuromancer.trainer import Trainer
from torch.utils.data import DataLoader

LAYERS = {"outsize": 1, "hsizes": [32, 32], "nonlin": torch.nn.GELU}
BATCHES = 10


def times(paths, steps):
    return torch.linspace(-1, 1, steps).expand(paths, steps)[..., None]


class Walk:
    steps, batch, fresh_paths = 20, 200, 1 << 18

    def data(self, paths):
        return {"x": torch.ones(paths, 1, 1), "t": times(paths, self.steps), "z": torch.randn(paths, self.steps, 1)}

    def nodes(self):
        step = Node(lambda x, u, z: x + 0.05 * u + 0.05**0.5 * z, ["x", "u", "z"], ["x"], name="step")
        return [Node(blocks.MLP(insize=2, **LAYERS), ["x", "t"], ["u"], name="policy"), step]

    def loss(self, weight):
        spread = torch.mean(variable("x")[:, [-1], :] ** 2, dim=0, keepdim=True)
        return PenaltyLoss([(variable("u") ** 2).minimize()], [weight * (spread < 0.2)])

    def outcomes(self, paths):
        return 0.05 * paths["u"].square().sum((1, 2)), paths["x"][:, -1, 0] ** 2


class Epidemic:
    """With no noise, every path is the same. So a batch is one path."""

    steps, batch, fresh_paths = 100, 1, 2

    def data(self, paths):
        return {"x": torch.tensor([0.99, 0.01]).expand(paths, 1, 2), "t": times(paths, self.steps)}

    def nodes(self):
        def step(x, u):
            susceptible, infected = x.unbind(1)
            cases = susceptible * (1 - torch.exp(-0.5 * (1 - u[:, 0]) * infected))
            return torch.stack([susceptible - cases, math.exp(-0.25) * infected + cases], 1)

        policy = Node(blocks.MLP_bounds(insize=3, min=0.0, max=0.5, **LAYERS), ["x", "t"], ["u"], name="policy")
        return [policy, Node(step, ["x", "u"], ["x"], name="step")]

    def loss(self, weight):
        return PenaltyLoss([variable("u").minimize()], [weight * (variable("x")[:, 1:, [1]] < 0.1)])

    def outcomes(self, paths):
        return paths["u"].sum((1, 2)), paths["x"][..., 1].amax(1)


def solve(case, weight, seed):
    def loader(name, batch):
        data = DictDataset(case.data(BATCHES * case.batch), name=name)
        return DataLoader(data, batch_size=batch, collate_fn=data.collate_fn)

    torch.manual_seed(seed)
    start, system = time.process_time(), System(case.nodes(), nsteps=case.steps, name="loop")
    problem, data = Problem([system], case.loss(weight)), (loader("train", case.batch), loader("dev", 1 << 20))
    optimizer = torch.optim.AdamW(problem.parameters(), lr=0.002)
    problem.load_state_dict(Trainer(problem, *data, optimizer=optimizer, epochs=100, warmup=50).train())
    seconds = time.process_time() - start
    with torch.no_grad():
        costs, levels = (each.double() for each in case.outcomes(system(case.data(case.fresh_paths))))
    found = {"seconds": seconds}
    for name, values in (("cost", costs), ("level", levels)):
        found |= {name: values.mean().item(), f"{name}_stderr": values.std().item() / len(values) ** 0.5}
    return found


if __name__ == "__main__":
    cases = {"expectation": Walk, "epidemic": Epidemic}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--weights", type=float, nargs="+", default=[10.0])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with redirect_stdout(sys.stderr):
        results = [solve(cases[options.case](), weight, options.seed) for weight in options.weights]
    print(json.dumps(results))

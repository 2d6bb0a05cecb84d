"""A regulator in Neuromancer, built as its control examples are: an MLP with GELU in a `System`, AdamW and `Trainer`.

The examples keep one small sample and a constant rate. Here the sample is large, and a callback lowers the rate along a
cosine, which comes far closer in the same time. The effort is the number of steps of the optimiser.
"""

import torch
from neuromancer.callbacks import Callback
from neuromancer.constraint import variable
from neuromancer.dataset import DictDataset
from neuromancer.loss import PenaltyLoss
from neuromancer.modules import blocks
from neuromancer.problem import Problem
from neuromancer.system import Node, System
from neuromancer.trainer import Trainer
from torch.utils.data import DataLoader

from scripts.benchmarks.peers.jobs import serve
from scripts.references.shortfalls import LinearQuadratic

BATCH, MOST_BATCHES, RATE = 256, 250, 0.02


class Decay(Callback):
    def __init__(self, optimizer, steps):
        self.schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def end_batch(self, trainer, output):
        self.schedule.step()


def regulator(job):
    job.start()
    torch.manual_seed(job.seed)
    model = LinearQuadratic(**job.case)
    a, b, steps, dt = torch.tensor(model.a).float(), torch.tensor(model.b).float(), model.steps, model.dt
    times = torch.linspace(-1, 1, steps)

    def loader(name, paths, batch):
        x, z = 1 + 0.5 * torch.randn(paths, 1, len(a)), 0.5 * dt**0.5 * torch.randn(paths, steps, len(a))
        data = DictDataset({"x": x, "z": z, "t": times.expand(paths, steps)[..., None]}, name=name)
        return DataLoader(data, batch_size=batch, collate_fn=data.collate_fn, shuffle=name == "train")

    network = blocks.MLP(len(a) + 1, b.shape[1], hsizes=[32, 32], nonlin=torch.nn.GELU, linear_map=torch.nn.Linear)
    policy = Node(network, ["x", "t"], ["u"], name="policy")
    plant = Node(lambda x, u, z: x @ a.T + u @ b.T + z, ["x", "u", "z"], ["x"], name="plant")
    x, u = variable("x"), variable("u")
    # An objective is a mean over its entries, so each weight has their number.
    costs = [
        (x[:, :-1, :] ** 2).minimize(weight=dt * steps * len(a), name="states"),
        (u**2).minimize(weight=0.5 * dt * steps * b.shape[1], name="controls"),
        (x[:, [-1], :] ** 2).minimize(weight=float(len(a)), name="end"),
    ]
    problem = Problem([System([policy, plant], nsteps=steps, name="loop")], PenaltyLoss(costs, []))
    batches = min(job.effort, MOST_BATCHES)
    optimizer, epochs = torch.optim.AdamW(problem.parameters(), lr=RATE), job.effort // batches
    data = loader("train", BATCH * batches, BATCH), loader("dev", 4096, 4096)
    decay = Decay(optimizer, job.effort)
    Trainer(problem, *data, optimizer=optimizer, callback=decay, epochs=epochs, warmup=epochs).train()
    job.stop()

    @torch.no_grad()
    def control(step, states):
        return network(torch.tensor(states).float(), times[step].expand(len(states), 1)).numpy()

    job.hand_in([u for _, u in model.follow(job.fresh(), control)])


if __name__ == "__main__":
    serve(regulator)

"""There is no GPU to test on. These find tensors that are made on the wrong device without one."""

from functools import partial

import pytest
import torch
from lightning.pytorch import Trainer
from torch._subclasses.fake_tensor import FakeTensorMode

from plfeedback import Box, DiffusionProblem, PolicyModule, TrajectoryDataModule
from plfeedback.analysis.estimate import across_grids
from plfeedback.base import registry
from plfeedback.schemes.euler import Euler
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import grid_of, rollout
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Transition
from tests.lightning.pretend_device import DEVICE, AnyDevice, Leaving, pretending
from tests.problems import Reset
from tests.support import QUIET, Regulator, idle, uncontrolled, variant

CASES = [(name, {}) for name in registry.names("problem")]
CASES += [("radial", {"policy": name, "scheme": "euler"}) for name in ("per_step", "lipschitz")]
CASES += [("storage", {"preset": "paper"})]
THREE_DAYS = {"start": "2024-10-01", "end": "2024-10-04", "model": {"mean_reversion": 7, "short_vol": 1}}
STORES = {"kind": "portfolio", "contracts": [{"capacity": 30, "injection": 10, "withdrawal": 20}] * 2, "injection": 15}
SHORT = {"hydrothermal": {"months": 3}, "portfolio": {"contract": THREE_DAYS | STORES}}


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_a_step_of_training_stays_on_the_device_of_the_weights(name, settings):
    problem = registry.load("problem", name)(**SHORT.get(name, {}))
    module = PolicyModule(problem, **settings, time_steps={"swing": 31, "reservoir": 12}.get(name, 3))
    batch = module.simulator.path_source().batch(4, (0,))
    vars(module.problem)["noise_law"] = None  # A law needs values. The whole run below has one.
    simulator = Simulator(module.problem, module.scheme, module.policy.to("meta"), module.settings.time_steps, "eager")
    simulator.coupling.train_on(batch)
    # Fake tensors refuse to mix devices in any operation, as a GPU does. Plain meta tensors let some pass.
    with FakeTensorMode(allow_non_fake_inputs=True):
        cost = simulator.mean_cost(batch)
    assert cost.device.type == "meta"


def test_the_pretend_device_refuses_float64_and_tensors_of_the_cpu():
    with pretending():
        with pytest.raises(TypeError, match="no float64"):
            torch.ones(2, device=DEVICE).double()
        with pytest.raises(RuntimeError, match="one device"):
            torch.ones(2, device=DEVICE) + torch.ones(2)


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (variant(controls=Box(-1, 1), terminal_cost=lambda self, x: (2 * x[:, 0]).exp()), {"objective": "mean"}),
        (registry.load("problem", "hedging")(), {"scheduler": "plateau"}),
        (registry.load("problem", "lost_sales")(lead_time=1), {}),
        (Reset(), {}),
    ],
)
@pytest.mark.slow
def test_a_whole_run_needs_no_float64_on_its_device(problem, settings, monkeypatch):
    monkeypatch.setattr("plfeedback.formulations.diffusion.across_grids", partial(across_grids, scrambles=range(2)))

    def figures(device):
        scheme = "euler" if isinstance(problem, DiffusionProblem) else None
        module = PolicyModule(problem, scheme=scheme, time_steps=2, batch_size=64, engine="eager", **settings)
        options = {
            "accelerator": AnyDevice(),
            "enable_checkpointing": False,
            "inference_mode": False,
            "num_sanity_val_steps": 0,
        }
        Trainer(
            max_steps=26 if "scheduler" in settings else 4,
            limit_val_batches=2,
            strategy=Leaving(device),
            **options,
            **QUIET,
        ).fit(module, TrajectoryDataModule())
        solution = module.solution()
        assert solution.simulate(2).states.device == device
        found = [solution.evaluate(paths=8).value]
        if isinstance(problem, Regulator):
            found.append(solution.gap(paths=16).value)
            assert found[-1] > 0.01 * found[0]  # Four iterations leave the policy far from optimal.
        return found

    with pretending():
        elsewhere = figures(DEVICE)
    # The gap is a difference of values, from a short fit that magnifies rounding.
    assert elsewhere == pytest.approx(figures(torch.device("cpu")), abs=0.01 * abs(elsewhere[0]))


def test_many_small_costs_are_not_rounded_away_without_float64():
    problem = uncontrolled(running_cost=lambda self, t, x, u: torch.where(t == 0, 1e9, 1.0).expand(len(x)))
    with pretending():
        batch = Batch(torch.zeros(1, 1, device=DEVICE), torch.zeros(256, 1, 0, device=DEVICE))
        total = rollout(Transition(problem, Euler(), idle), batch, grid_of(problem, 256)).costs.item()
    assert total == pytest.approx((1e9 + 255) / 256, abs=0.25)

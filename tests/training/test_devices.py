"""There is no GPU to test on. These find tensors that are made on the wrong device without one."""

import pytest
from torch._subclasses.fake_tensor import FakeTensorMode

from plfeedback import PolicyModule, registry
from plfeedback.simulation.simulator import Simulator

CASES = [(name, {}) for name in registry.names("problem")]
CASES += [("radial", {"policy": name, "scheme": "euler"}) for name in ("per_step", "lipschitz")]
CASES += [("storage", {"preset": "paper"})]


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_a_step_of_training_stays_on_the_device_of_the_weights(name, settings):
    module = PolicyModule(registry.load("problem", name)(), **settings, time_steps=31 if name == "swing" else 3)
    batch = module.simulator.sampler().batch(4, (0,))
    simulator = Simulator(module.problem, module.scheme, module.policy.to("meta"), module.settings.time_steps, "eager")
    # Fake tensors refuse to mix devices in any operation, as a GPU does. Plain meta tensors let some pass.
    with FakeTensorMode(allow_non_fake_inputs=True):
        cost = simulator.mean_cost(batch)
    assert cost.device.type == "meta"

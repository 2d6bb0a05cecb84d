"""Under mixed precision, nothing but the policy computes in half precision."""

import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from plfeedback import PolicyModule
from plfeedback.learning.baseline import prepare
from scripts.devices.kinds import KINDS
from tests.support import variant

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")


class HalfResults(TorchDispatchMode):
    """Records where results in half precision arise. A backward pass only mirrors what led to it."""

    def __init__(self):
        super().__init__()
        self.in_the_policy, self.elsewhere = 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if getattr(result, "dtype", None) in (torch.float16, torch.bfloat16):
            frame, places = sys._getframe(1), []
            while frame:
                places.append((frame.f_globals.get("__name__", ""), frame.f_code.co_name))
                frame = frame.f_back
            if any(name.startswith("plfeedback.policies") or call == "_engine_run_backward" for name, call in places):
                self.in_the_policy += 1
            else:
                self.elsewhere.add((str(func), next(each for each in places if not each[0].startswith("torch"))))
        return result


@pytest.fixture(autouse=True)
def float32_costs(monkeypatch):
    """As on a GPU. Autocast leaves the CPU's float64 alone, which would hide a fault."""
    for name, module in list(sys.modules.items()):
        if name.startswith("plfeedback.") and "cost_dtype" in vars(module) and "constraints" not in name:
            monkeypatch.setattr(module, "cost_dtype", lambda dtype, device: dtype)


def loss_under(half, problem, **settings):
    state = PolicyModule(problem, engine="eager", **settings).training_state
    prepare(state, lambda: None)
    with HalfResults() as results, torch.autocast("cpu", half, enabled=half is not None):
        return state.loss(state.pilot.first(64)), results


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["diffusion", "stationary", "stopping", "choices", "risk", "constraints", "memory_choices", "planner"]
)
def test_no_kind_sums_a_cost_in_half_precision(kind):
    problem, settings = KINDS[kind]()
    loss, results = loss_under(torch.bfloat16, problem, **settings)
    assert not results.elsewhere
    assert loss.isfinite()


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_the_products_in_a_users_cost_keep_their_digits(half):
    def cost(self, x):
        return (1000.3 + 0 * x) @ x.new_full((1,), 1000.3)

    problem = variant(terminal_cost=cost, running_cost=lambda self, t, x, u: 0 * u[:, 0])
    loss, results = loss_under(half, problem, time_steps=2, scheme="euler")
    assert loss.item() == pytest.approx(1000.3**2, rel=1e-6)
    assert results.in_the_policy
    assert not results.elsewhere

import numpy as np
import onnxruntime
import pytest
import torch

from plfeedback import Box, InputError, Simplex
from plfeedback_benchmarks.radial import Radial
from plfeedback_energy.storage import Storage
from tests.support import quick, variant

STEPPED = {"start": "2024-04-01", "end": "2024-04-09", "capacity": 100, "injection": [[0, 60], [50, 20]]}
STEPPED |= {"withdrawal": [[0, 10], [50, 50]], "ratchets": "step", "final_inventory": 0, "injection_cost": 0.1}
STEPPED |= {"valuation_date": "2024-03-01", "model": {"mean_reversion": 9, "short_vol": 2}}

CASES = {
    "ball": (Radial(), {}),
    "moving box, per step": (variant(admissible=lambda self, t, x: Box(-x.abs() - t, t.exp())), {"policy": "per_step"}),
    "simplex": (variant(controls=Simplex(2), drift=lambda self, t, x, u: u[:, :1] - 2 * u[:, 1:]), {}),
    "storage": (Storage(STEPPED), {}),
}
SLOW = ("moving box, per step", "storage")


@pytest.mark.parametrize("case", [pytest.param(each, marks=[pytest.mark.slow] * (each in SLOW)) for each in CASES])
def test_exported_policies_match_the_live_one_for_any_batch_and_mixed_times(case):
    problem, settings = CASES[case]
    solution = quick(problem, 20, **settings)
    solution.export("policy.onnx")
    solution.export("policy.pt2")
    session, program = onnxruntime.InferenceSession("policy.onnx"), torch.export.load("policy.pt2").module()
    assert [(i.name, i.shape) for i in session.get_inputs()] == [("t", ["batch"]), ("x", ["batch", problem.state_dim])]
    paths = solution.simulate(5)
    t, x = paths.times[:-1].repeat_interleave(5), paths.states[:-1].flatten(0, 1)
    expected = paths.controls.flatten(0, 1)
    for rows in (slice(17, 18), slice(0, None, 20), slice(None)):
        inputs = t[rows].contiguous(), x[rows].contiguous()
        (from_onnx,) = session.run(["u"], {"t": inputs[0].numpy(), "x": inputs[1].numpy()})
        assert from_onnx.dtype == np.float32
        for controls in (torch.from_numpy(from_onnx), program(*inputs), solution.policy(*inputs)):
            torch.testing.assert_close(controls, expected[rows], rtol=1e-4, atol=1e-4)


def test_what_cannot_be_exported_is_refused():
    solution = quick(variant(features=lambda self, t, x: x if t < 0.5 else -x), 2)
    with pytest.raises(InputError, match=r"End it in \.onnx"):
        solution.export("policy.txt")
    with pytest.raises(InputError, match=r"torch\.where for an if"):
        solution.export("policy.onnx")

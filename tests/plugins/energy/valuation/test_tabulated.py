import json
from unittest.mock import patch

import numpy as np
import onnxruntime
import pytest
import torch

from plfeedback import PLFeedbackWarning, load
from plfeedback_energy.valuation import tabulated
from plfeedback_energy.valuation.grid import grid_of
from plfeedback_energy.valuation.sample import draw_normals, follow
from tests.plugins.energy.support import day, files, printed, rate

CURVE = [[day(20), day(29), 20.0], [day(30), day(39), 22.0]]
STORE = {"valuation_date": day(0), "start": day(20), "end": day(40), "capacity": 100, "final_inventory": 0}
STEPPED = STORE | {"injection": [[0, 15], [60, 10]], "withdrawal": [[0, 10], [30, 20]], "ratchets": "step"}
STEPPED |= {"injection_cost": 0.2, "model": {"mean_reversion": 30, "short_vol": 1.2, "long_vol": 0.3}}
CYCLED = STORE | {"injection": [[0, 30]], "withdrawal": [[0, 30]], "max_cycles": 1.2}
CYCLED |= {"model": {"mean_reversion": 100, "short_vol": 2}}
OUTSIDE = np.array([-1, 0, 19, 19.9, 40, 41, 400], np.float32) / 365


@pytest.fixture(scope="module", params=[STEPPED, CYCLED], ids=["stepped", "max_cycles"])
def run(request, tmp_path_factory):
    """The network is hardly trained, so the grid's policy is reported."""
    folder = tmp_path_factory.mktemp("exported")
    command = ["value", *files(folder, request.param, CURVE), "--iterations", 1, "--json", "--run_dir", folder / "run"]
    with patch("plfeedback.report"):  # No test here reads it.
        return request.param, json.loads(printed(*command))


def test_the_onnx_file_keeps_every_limit_and_earns_the_reported_value(run):
    terms, result = run
    assert result["network_value"] < 0.98 * result["value"]
    assert "--network" in printed("export", result["run"], "policy.onnx")
    problem, session = load(result["run"]).problem, onnxruntime.InferenceSession("policy.onnx")
    levels, injected = np.zeros((2, 256))

    def served(step, held, factors, so_far):
        nonlocal levels, injected
        x = np.column_stack([held, factors, so_far])[:, : problem.state_dim].astype(np.float32)
        moves = session.run(None, {"t": np.full(len(x), (20 + step) / 365, np.float32), "x": x})[0][:, 0].astype(float)
        for level, move in zip(x[:, 0], moves, strict=True):
            assert -rate(terms["withdrawal"], level) <= move <= rate(terms["injection"], level)
        levels, injected = levels + moves, injected + moves.clip(min=0)
        assert -1e-4 < levels.min() <= levels.max() < 100 + 1e-4
        return moves

    sample = follow(problem.deal, draw_normals(problem.deal, len(levels), 7), served)
    assert np.abs(levels).max() < 1e-4
    assert injected.max() < 100 * terms.get("max_cycles", np.inf) + 1e-4
    assert grid_of(problem.deal).variance_reduced([sample])[0].mean() == pytest.approx(result["value"], rel=1e-3)
    x = np.float32([[40, -1, 0, 0][: problem.state_dim]] * len(OUTSIDE))
    assert not session.run(None, {"t": OUTSIDE, "x": x})[0].any()


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
@pytest.mark.parametrize("run", [STEPPED], ids=["stepped"], indirect=True)
def test_the_network_can_still_be_exported_and_is_idle_outside_the_contract(run):
    solution = load(run[1]["run"])
    assert "--network" not in printed("export", run[1]["run"], "network.pt2", "--network")
    network, x = torch.export.load("network.pt2").module(), torch.tensor([[5.0, -1, 0]] * len(OUTSIDE))
    times = torch.linspace(20, 39, len(x)) / 365
    torch.testing.assert_close(network(times, x), solution.policy(times, x))
    assert network(times, x).all()
    assert not network(torch.from_numpy(OUTSIDE), x).any()


@pytest.mark.parametrize("run", [STEPPED], ids=["stepped"], indirect=True)
def test_a_table_that_loses_much_of_the_value_says_so(run, monkeypatch):
    solution = load(run[1]["run"])
    monkeypatch.setattr(tabulated, "_MOST_TERMS", 1)
    with pytest.warns(PLFeedbackWarning, match="less than the reported"):
        solution.problem.own_policy(solution)

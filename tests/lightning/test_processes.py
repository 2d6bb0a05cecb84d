"""Real processes: killed, and several at once."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from plfeedback import load
from plfeedback.runs.folder import read_checkpoint

ENVIRONMENT = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
FIT = ["-m", "plfeedback", "fit", "--problem", "radial", "--time_steps", "2", "--batch_size", "64", "--json"]
FIT += ["--gap", "false", "--report", "false", "--run_dir", "run", "--resume"]
# Lightning builds this callback in every process.
WITNESS = """
import os, time, torch
from pathlib import Path
from lightning.pytorch import Callback


class Witness(Callback):
    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        if str(trainer.global_step) == os.environ.get("WAIT_AT") and trainer.is_global_zero:
            Path("waiting").touch()
            while Path("waiting").exists():
                time.sleep(0.01)
        self.starts = batch.initial
        if os.environ.get("ROUNDS_OTHERWISE") and not trainer.is_global_zero:
            value = (module.gradient_estimator.state_dict().get("critic") or {}).get("value", {})
            for weights in [*module.parameters(), *([value["last"]] if value else [])]:
                weights.data.mul_(1 + 1e-6)

    def on_train_end(self, trainer, module):
        seen = {"weights": module.state_dict(), "starts": self.starts, "engine": module.simulator.engine}
        seen["estimator"] = module.gradient_estimator.state_dict()
        torch.save(seen, f"rank{trainer.global_rank}.pt")
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "witness.py").write_text(WITNESS)
    started, search_path = [], os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))

    def launch(*arguments, before=(), **environment):
        started.append(
            subprocess.Popen(
                [sys.executable, *before, *FIT, "--trainer.callbacks+=witness.Witness", *arguments],
                env=os.environ | ENVIRONMENT | {"PYTHONPATH": search_path} | environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        )
        return started[-1]

    yield launch
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


def output(process):
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return out


def stopped(process, number):
    """Signal a process where its witness waits. Returns its exit code and the iteration that it saved."""
    deadline = time.monotonic() + 240
    while not Path("waiting").exists():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    process.send_signal(number)
    time.sleep(0.1)
    Path("waiting").unlink()
    assert "Traceback" not in process.communicate(timeout=120)[1]
    return process.returncode, read_checkpoint(Path("run/checkpoints/last.ckpt"))["global_step"]


@pytest.mark.slow
def test_a_killed_run_ends_on_the_same_weights(start):
    short = ("--iterations", "150")
    alone = json.loads(output(start(*short, "--run_dir", "alone")))
    weights = torch.load("rank0.pt")["weights"]
    assert stopped(start(*short, WAIT_AT="37"), signal.SIGINT) == (130, 37)
    assert stopped(start(*short, WAIT_AT="112"), signal.SIGTERM) == (143, 112)
    assert stopped(start(*short, WAIT_AT="140"), signal.SIGKILL)[0] == -signal.SIGKILL
    assert json.loads(output(start(*short))) == alone | {"run": "run"}
    torch.testing.assert_close(torch.load("rank0.pt")["weights"], weights, rtol=0, atol=0)


@pytest.mark.slow
def test_two_processes_on_one_node_or_on_two_train_the_same_policy(start):
    shared = ("--iterations", "120", "--scheduler", "plateau", "--trainer.strategy", "ddp")
    assert stopped(start(*shared, "--trainer.devices", "2", WAIT_AT="53"), signal.SIGTERM) == (143, 53)
    one_node = json.loads(output(start(*shared, "--trainer.devices", "2")))
    first, second = (torch.load(f"rank{rank}.pt") for rank in range(2))
    assert first["engine"] == second["engine"] == "fast"
    assert not torch.isin(first["starts"], second["starts"]).any()
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert len(list(Path("run").glob("events.*"))) == 2  # One writer, started twice.

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nnodes=2", "--master_addr=127.0.0.1", f"--master_port={port}"]
    flags = (*shared, "--trainer.num_nodes", "2", "--run_dir", "nodes")
    # The second node's steps round otherwise, as another processor's would.
    nodes = [start(*flags, before=[*torchrun, f"--node_rank={rank}"], ROUNDS_OTHERWISE="1") for rank in range(2)]
    assert json.loads(output(nodes[0])) == one_node | {"run": "nodes"}
    assert output(nodes[1]) == ""
    for rank in range(2):
        torch.testing.assert_close(torch.load(f"rank{rank}.pt")["weights"], first["weights"], rtol=0, atol=0)

    assert load("nodes").evaluate(paths=one_node["paths"]).value == pytest.approx(one_node["value"], rel=1e-9)


@pytest.mark.slow
def test_two_processes_look_ahead_into_one_value_and_resume(start):
    shared = ("--problem", "reorder", "--time_steps", "16", "--iterations", "30")
    shared += ("--trainer.strategy", "ddp", "--trainer.devices", "2")
    assert stopped(start(*shared, WAIT_AT="13"), signal.SIGTERM) == (143, 13)
    output(start(*shared, ROUNDS_OTHERWISE="1"))
    first, second = (torch.load(f"rank{rank}.pt") for rank in range(2))
    assert first["estimator"]["calls"] == 30
    values = [each["estimator"]["critic"]["value"] for each in (first, second)]
    assert values[0]["last"].any()
    torch.testing.assert_close((first["weights"], values[0]), (second["weights"], values[1]), rtol=0, atol=0)


BAND = """
from plfeedback import Always, Box, DiscreteProblem, Fixed


class Band(DiscreteProblem):
    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 2
    controls, initial = Box(0.0, 1e-6), Fixed([0.0])

    def step(self, t, dt, x, u, z):
        return x + u + z

    def stage_cost(self, t, dt, x, u):
        return u[:, 0]

    def side_constraints(self):
        return {str(slope): Always(lambda t, x, slope=slope: 20 + slope * x[:, 0]) for slope in (-1, 1)}
"""


def test_the_worst_margin_is_that_of_every_process(start, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "band.py").write_text(BAND)
    fitted = start("--problem", "band:Band", "--iterations", "2", "--trainer.devices", "2")
    shared, alone = json.loads(output(fitted))["constraints"], load("run").evaluate_constraints(paths=1 << 20)
    assert {name: each["worst_margin"] for name, each in shared.items()} == pytest.approx(
        {name: each.worst_margin for name, each in alone.items()}
    )

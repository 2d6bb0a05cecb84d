"""The whole feedback as a file that runs without plfeedback."""

import copy
import io
import logging
import operator
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.node import map_aggregate

from plfeedback.base.errors import InputError, first_line
from plfeedback.model.conversion import converted
from plfeedback.model.policy import Policy, memory_width
from plfeedback.model.problem import hides_state
from plfeedback.policies.scaled import on_observations
from plfeedback.policies.sight import observed
from plfeedback.simulation.simulator import Simulator

# A prime, so that a multiple of it in the traced graph can only come from the batch.
_TRACED_ROWS = 1531


def check_suffix(suffix: str) -> None:
    if suffix.lower() not in (".onnx", ".pt2"):
        raise InputError(f"The file's name ends in {suffix!r}. End it in .onnx, or in .pt2 for torch.export.")


def exported(simulator: Simulator, policy: Policy, suffix: str) -> bytes:
    """The policy with inputs `t` `(batch,)` and `x` `(batch, state)`, in float32, for any batch size.

    One that remembers also takes `memory` `(batch, width)`, and gives `next_memory` after `u`. Under hidden state,
    `x` is what is observed.
    """
    simulator.coupling.update()
    problem = converted(simulator.problem, torch.float32, torch.device("cpu"))
    policy = copy.deepcopy(policy, {id(simulator.problem): problem})
    policy.to("cpu", torch.float32).requires_grad_(False)
    width, policy = memory_width(policy), on_observations(policy)
    inputs, outputs = (["t", "x", "memory"], ["u", "next_memory"]) if width else (["t", "x"], ["u"])

    def example(rows: int) -> tuple[Tensor, ...]:
        z = torch.randn(rows, problem.initial.noise_dim, generator=torch.Generator().manual_seed(0))
        t, x = torch.linspace(simulator.grid.start, simulator.grid.end, rows), problem.initial.transform(z)
        x = (observed(problem, t[0], x) if hides_state(problem) else x).contiguous()
        return (t, x, (torch.arange(rows * width) % 2).view(rows, width).float())[: len(inputs)]

    def one_row(t: Tensor, *row: Tensor) -> Any:
        """A problem's methods take one time, so each row is a batch of its own."""
        x, *memory = (each.unsqueeze(0) for each in row)
        u = policy(t, x, *memory)
        return (u.squeeze(0), policy._remember(t, x, u, memory[0]).squeeze(0)) if width else u.squeeze(0)

    def feedback(*place: Tensor) -> Any:
        return torch.vmap(one_row)(*place)

    quiet, buffer = logging.root.manager.disable, io.BytesIO()
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            module = (_WithMemory if width else _AnyBatch)(make_fx(feedback)(*example(_TRACED_ROWS))).eval()
            torch.testing.assert_close(module(*example(5)), feedback(*example(5)), equal_nan=True)
            batch = torch.export.Dim.DYNAMIC
            program = torch.export.export(module, example(37), dynamic_shapes=({0: batch},) * len(inputs))
            if suffix.lower() == ".pt2":
                torch.export.save(program, buffer)
                return buffer.getvalue()
            model = torch.onnx.export(program, input_names=inputs, output_names=outputs, verbose=False)
            assert model is not None
            return _with_named_batch(model.model_proto).SerializeToString()
    except Exception as error:
        reason, methods = (
            first_line(error),
            "features, admissible, costs and margins" if width else "features and admissible",
        )
        raise InputError(
            f"The policy cannot be exported: {reason}\nWrite {type(problem).__name__}'s "
            f"{methods} with torch operations alone: torch.where for an if, and torch.exp for math.exp."
        ) from error
    finally:
        logging.disable(quiet)


def _with_named_batch(model: Any) -> Any:
    graph = model.graph
    traced = graph.input[0].type.tensor_type.shape.dim[0].dim_param
    for value in (*graph.input, *graph.output, *graph.value_info):
        for axis in value.type.tensor_type.shape.dim:
            if axis.dim_param == traced:
                axis.dim_param = "batch"
    return model


class _AnyBatch(nn.Module):
    """Frees a traced graph of its batch size, which `vmap` writes into it as a number."""

    def __init__(self, traced: GraphModule) -> None:
        super().__init__()
        graph = traced.graph
        with graph.inserting_after(graph.find_nodes(op="placeholder")[-1]):
            rows = graph.call_function(torch.ops.aten.sym_size.int, (graph.find_nodes(op="placeholder")[0], 0))

        def freed(arg: Any) -> Any:
            if type(arg) is int and arg > 0 and arg % _TRACED_ROWS == 0:
                return graph.call_function(operator.mul, (rows, arg // _TRACED_ROWS))
            return arg

        for node in list(graph.nodes):
            with graph.inserting_before(node):
                node.args = map_aggregate(node.args, freed)
        traced.recompile()
        self.traced = traced

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.traced(t, x)


class _WithMemory(_AnyBatch):
    def forward(self, t: Tensor, x: Tensor, memory: Tensor) -> Any:  # type: ignore[override]
        return self.traced(t, x, memory)

"""The whole feedback as a file that runs without plfeedback."""

import copy
import io
import logging
import warnings

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx

from plfeedback.core.conversion import converted
from plfeedback.core.policy import Policy
from plfeedback.errors import InputError
from plfeedback.simulation.simulator import Simulator


def exported(simulator: Simulator, suffix: str) -> bytes:
    """The policy with inputs `t` `(batch,)` and `x` `(batch, state)`, in float32, for any batch size."""
    if suffix.lower() not in (".onnx", ".pt2"):
        raise InputError(f"The file's name ends in {suffix!r}. End it in .onnx, or in .pt2 for torch.export.")
    assert isinstance(simulator.policy, Policy)
    problem = converted(simulator.problem, torch.float32, torch.device("cpu"))
    policy = copy.deepcopy(simulator.policy, {id(simulator.problem): problem})
    policy.to("cpu", torch.float32).requires_grad_(False)
    # A batch size that no other axis has, so that tracing does not tie them together.
    rows = 1009
    x = problem.initial.transform(torch.ones(rows, problem.initial.noise_dim)).contiguous()
    example = (torch.full((rows,), simulator.grid.start), x)

    def feedback(t: Tensor, x: Tensor) -> Tensor:
        # A problem's methods take one time, so each row is a batch of its own.
        return torch.vmap(lambda time, state: policy(time, state.unsqueeze(0)).squeeze(0))(t, x)

    quiet, buffer = logging.root.manager.disable, io.BytesIO()
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            graph = make_fx(feedback, tracing_mode="symbolic", _allow_non_fake_inputs=True)(*example)
            batch = torch.export.Dim("batch")
            program = torch.export.export(_Feedback(graph).eval(), example, dynamic_shapes=({0: batch}, {0: batch}))
            if suffix.lower() == ".pt2":
                torch.export.save(program, buffer)
                return buffer.getvalue()
            model = torch.onnx.export(program, input_names=["t", "x"], output_names=["u"], verbose=False)
            assert model is not None
            model.rename_axes({str(model.model.graph.inputs[0].shape[0]): "batch"})  # type: ignore[index]
            return model.model_proto.SerializeToString()
    except Exception as error:
        raise InputError(
            f"The policy cannot be exported: {str(error).strip().splitlines()[0]}\nWrite {type(problem).__name__}'s "
            "features and admissible with torch operations alone: torch.where for an if, and torch.exp for math.exp."
        ) from error
    finally:
        logging.disable(quiet)


class _Feedback(nn.Module):
    def __init__(self, graph: nn.Module) -> None:
        super().__init__()
        self.graph = graph

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.graph(t, x)

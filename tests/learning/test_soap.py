import copy

import pytest
import torch
from pytorch_optimizer import SOAP

from plfeedback.learning.soap import MatrixSOAP, descend
from plfeedback.simulation.engine import with_gradients
from plfeedback.simulation.fast import soap as fast


def test_plain_products_take_the_steps_of_the_librarys_soap():
    def trained(kind):
        generator = torch.Generator().manual_seed(0)
        shapes = [(4, 4), (3, 4, 5), (5,), (6, 12)]
        weights = [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]
        optimizer = kind(weights, lr=0.05, precondition_frequency=5, max_precondition_dim=8)
        for _ in range(12):
            for each in weights:
                each.grad = each + torch.randn(each.shape, generator=generator, dtype=torch.float64)
            optimizer.step()
        return weights

    torch.testing.assert_close(trained(MatrixSOAP), trained(SOAP), atol=1e-4, rtol=0)


def test_a_decomposition_that_fails_in_silence_is_repeated_in_float64(monkeypatch):
    def eigh(matrix, usual=torch.linalg.eigh):
        values, vectors = usual(matrix)
        return values, vectors if matrix.dtype == torch.float64 else vectors * torch.nan

    monkeypatch.setattr(torch.linalg, "eigh", eigh)
    basis, left_out = MatrixSOAP.get_orthogonal_matrix([torch.diag(torch.tensor([1.0, 3.0])), []])
    torch.testing.assert_close(basis.abs(), torch.tensor([[0.0, 1.0], [1.0, 0.0]]))
    assert left_out == []


SHAPES = [(4, 4), (21, 19), (3, 4, 5), (1, 7), (5,), (), (6, 40), (40, 2, 3)]


def step_with_noise(optimizer, seed):
    generator = torch.Generator().manual_seed(seed)
    for each in optimizer.param_groups[0]["params"]:
        each.grad = each.detach() + torch.randn(each.shape, generator=generator, dtype=each.dtype)
    optimizer.step()


def warmed_up(shapes=SHAPES, dtype=torch.float32, **options):
    """Past the steps whose moments have a low rank, and so no one basis."""
    generator = torch.Generator().manual_seed(0)
    weights = [torch.randn(shape, generator=generator, dtype=dtype).requires_grad_() for shape in shapes]
    optimizer = MatrixSOAP(weights, **{"lr": 0.02, "precondition_frequency": 4, "max_precondition_dim": 32} | options)
    for seed in range(20):
        step_with_noise(optimizer, seed)
    return optimizer


def twin_of(optimizer, *, is_compiled):
    twin = MatrixSOAP(copy.deepcopy(optimizer.param_groups[0]["params"]), maximize=optimizer.maximize)
    twin.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    twin.is_compiled = is_compiled
    return twin


def after_more_steps(optimizer):
    for seed in range(20, 30):
        step_with_noise(optimizer, seed)
    return optimizer.param_groups[0]["params"]


@pytest.mark.parametrize(
    "options",
    [{}, {"weight_decay": 0.5, "shampoo_beta": 0.8, "correct_bias": False, "precondition_1d": True, "eps": 0.1}],
)
def test_the_kernel_takes_the_eager_steps(options, monkeypatch):
    eager = warmed_up(**options)
    compiled, expected = twin_of(eager, is_compiled=True), after_more_steps(eager)
    monkeypatch.delattr("plfeedback.learning.soap._eager_step")
    torch.testing.assert_close(after_more_steps(compiled), expected, atol=2e-5, rtol=0)
    ours, theirs = compiled.state_dict(), eager.state_dict()
    assert ours["param_groups"] == theirs["param_groups"]
    for state in (*ours["state"].values(), *theirs["state"].values()):  # A direction's sign is free.
        state["Q"] = [torch.as_tensor(basis).abs() for basis in state["Q"]]
    torch.testing.assert_close(ours["state"], theirs["state"], atol=2e-3, rtol=1e-3)


def test_compiled_steps_resume_exactly():
    first = twin_of(warmed_up(), is_compiled=True)
    step_with_noise(first, 0)
    second = twin_of(first, is_compiled=True)
    torch.testing.assert_close(after_more_steps(second), after_more_steps(first), atol=0, rtol=0)


@pytest.mark.parametrize("size", [0.0, 1e-20, 1.0, 1e8])
def test_the_kernels_bases_stay_orthogonal_under_gradients_of_low_rank(size):
    weights = torch.zeros(18, 5)
    optimizer = MatrixSOAP([weights], precondition_frequency=2)
    optimizer.is_compiled = True
    for _ in range(6):
        weights.grad = size * torch.arange(18.0).outer(torch.tensor([0.0, 1, 0, 1, 2]))
        optimizer.step()
    assert weights.isfinite().all()
    for basis in optimizer.state[weights]["Q"]:
        torch.testing.assert_close(basis.T @ basis, torch.eye(len(basis)))


@pytest.mark.parametrize(
    "options",
    [{"dtype": torch.float64}, {"shapes": [(2, 2), (2, 2, 2, 2)]}]
    + [{name: True, "shapes": [(3, 4)]} for name in ("maximize", "merge_dims", "normalize_gradient")],
)
def test_what_the_kernel_lacks_is_done_eagerly(options):
    eager = warmed_up(**options)
    compiled = twin_of(eager, is_compiled=True)
    torch.testing.assert_close(after_more_steps(compiled), after_more_steps(eager))


def test_a_state_of_another_size_never_reaches_the_kernel():
    optimizer = warmed_up([(3, 4)])
    (state,) = optimizer.state.values()
    state["exp_avg_sq"] = state["exp_avg_sq"][:1].clone()
    assert not fast.compiled_step(optimizer.param_groups, optimizer.state)


def test_the_optimisers_hooks_run_once_a_step():
    SOAP([torch.zeros(1)])  # Torch wraps a class's step when it is first used.
    optimizer, calls = warmed_up([(2, 2)]), []
    optimizer.register_step_post_hook(lambda *_: calls.append(1))
    step_with_noise(optimizer, 0)
    assert calls == [1]


def test_a_descent_on_known_gradients_is_that_by_autograd():
    def descended(is_known):
        target = torch.arange(6.0).reshape(2, 3)
        weights, other = torch.zeros(2, 3, requires_grad=True), torch.ones(2, requires_grad=True)

        def loss(_):
            value = (weights - target).square().sum()
            known = [other.detach().clone(), 2 * (weights.detach() - target)]
            return with_gradients(value.detach(), [other, weights], known) if is_known else value

        descend([weights], loss, 30, 0.1)
        assert other.grad is None
        return weights

    torch.testing.assert_close(descended(True), descended(False), atol=0, rtol=0)

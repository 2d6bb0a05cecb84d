import torch
from pytorch_optimizer import SOAP

from plfeedback.learning.soap import MatrixSOAP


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

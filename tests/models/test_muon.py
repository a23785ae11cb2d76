import numpy as np
import pytest
import torch

from models.muon import Muon, orthogonalised


def by_singular_values(matrix, iterations):
    """The same iteration on each singular value by itself."""
    left, values, right = np.linalg.svd(matrix.double().numpy(), full_matrices=False)
    values = values / np.sqrt((values**2).sum())
    for _ in range(iterations):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    return torch.from_numpy(left * values @ right).float()


@pytest.mark.parametrize("shape", [(3, 4, 9), (2, 9, 4)])
def test_each_matrix_of_a_stack_keeps_its_singular_vectors_and_gets_values_near_one(shape):
    torch.manual_seed(0)
    stack = torch.randn(shape) * torch.logspace(-3, 3, shape[0])[:, None, None]
    found = orthogonalised(stack, 4)
    torch.testing.assert_close(found, torch.stack([by_singular_values(x, 4) for x in stack]), atol=1e-4, rtol=1e-3)
    assert (torch.linalg.svdvals(found) - 1).abs().max() < 0.35
    assert not orthogonalised(torch.zeros(shape), 4).any()


def test_matrices_follow_their_orthogonalised_momentum_and_the_rest_follow_adamw():
    torch.manual_seed(0)
    matrix, table = torch.randn(4, 9, requires_grad=True), torch.randn(4, 9, requires_grad=True)
    twin, expected, momentum = table.detach().clone().requires_grad_(), matrix.detach().clone(), 0
    muon = Muon([{"params": [matrix, table], "names": ["layer.weight", "embedding"]}], 0.02, weight_decay=0.5)
    adamw = torch.optim.AdamW([twin], 0.02, weight_decay=0.5)
    for _ in range(5):
        matrix.grad = table.grad = twin.grad = gradient = torch.randn(4, 9)
        muon.step()
        adamw.step()
        momentum = 0.9 * momentum + gradient
        expected = 0.99 * expected - 0.02 * 0.15 * 3 * by_singular_values(gradient + 0.9 * momentum, 4)
    torch.testing.assert_close(table, twin)
    torch.testing.assert_close(matrix, expected)

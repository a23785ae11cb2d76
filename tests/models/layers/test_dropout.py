import pytest
import torch

from models.layers.dropout import Dropout


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_drops_its_share_independently_and_keeps_the_mean(dtype):
    torch.manual_seed(0)
    x = torch.ones(40_001, 5, dtype=dtype)
    y = Dropout(0.3)(x)
    assert y.dtype == dtype
    dropped = (y == 0).flatten()
    assert dropped.float().mean() == pytest.approx(0.3, abs=0.005)
    assert (dropped[1:] & dropped[:-1]).float().mean() == pytest.approx(0.09, abs=0.005)
    assert y.float().mean() == pytest.approx(1, abs=0.01)
    assert torch.equal(Dropout(0.3).eval()(x), x)


def test_both_derivatives_pass_through_the_same_mask():
    torch.manual_seed(0)
    x = torch.ones(101, requires_grad=True)
    y = Dropout(0.25)(x)
    (first,) = torch.autograd.grad(y.square().sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x)
    assert 0 < y.count_nonzero() < 101
    torch.testing.assert_close((first, second), (2 * y.square(),) * 2)

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from models.layers.learned_walk import LearnedWalk


def links_and_features(share, dtype=torch.float64):
    """Which of 9 nodes' links are kept (none of the last node's), their weights, and features."""
    torch.manual_seed(0)
    kept = torch.rand(9, 9) < share
    kept[-1] = False
    return kept, *(torch.randn(size, dtype=dtype, requires_grad=True) for size in [(9, 9), (9, 2, 2)])


@pytest.mark.parametrize(("share", "sparse"), [(0, True), (0.15, True), (0.9, False)])
def test_the_product_and_both_derivatives_are_those_of_the_dense_matrix(share, sparse):
    kept, weights, x = links_and_features(share)

    def two_hops(weights, x):
        walk = LearnedWalk(weights * kept)
        assert (walk._sparse is not None) == sparse
        return walk(walk(x))

    assert_close(two_hops(weights, x), torch.einsum("ij,jk,kbc->ibc", weights * kept, weights * kept, x))
    assert gradcheck(two_hops, (weights, x), fast_mode=True)
    assert gradgradcheck(two_hops, (weights, x), fast_mode=True)
    assert gradcheck(lambda x: two_hops(weights.detach(), x), (x,), fast_mode=True)


def test_under_autocast_the_product_is_in_half_precision_and_the_links_learn():
    kept, weights, x = links_and_features(0.15, torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        product = LearnedWalk(weights * kept)(x.bfloat16())
    assert product.dtype == torch.bfloat16
    product.sum().backward()
    assert_close(weights.grad, kept * x.sum((1, 2)), rtol=0.02, atol=0.02)

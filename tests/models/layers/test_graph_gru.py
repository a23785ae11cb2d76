import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from torch.testing import assert_close

from models.layers.diffusion import SparseSupport
from models.layers.graph_gru import GraphEncoder
from models.layers.graph_signal import SparseDiffusion


def last_state(states):
    return states[-1].diffusion.restore(states[-1].value)


@pytest.mark.parametrize(
    ("walks", "hops"), [([0, 1], 3), ([0, 0], 2), ([0, 1], 0)], ids=["directed", "undirected", "no hops"]
)
def test_sparse_supports_give_the_states_and_both_derivatives_of_dense_ones(walks, hops):
    torch.manual_seed(0)
    dense = torch.randn(2, 5, 5).double() * (torch.rand(2, 5, 5) < 0.6)
    dense[:, [0, 2, 4]] *= torch.tensor([[0, 0, 1], [1, 0, 0]])[..., None]  # nodes without links
    sparse = [SparseSupport.of(*each.nonzero(as_tuple=True), each[each != 0], 5) for each in dense]
    dense, sparse = ([supports[walk] for walk in walks] for supports in (dense, sparse))
    encoder = GraphEncoder(inputs=3, hidden=2, layers=2, supports=2, hops=hops).double()
    history = torch.randn(3, 2, 5, 3).double().requires_grad_()
    names, weights = zip(*encoder.named_parameters(), strict=True)

    def state(history, *weights):
        return last_state(functional_call(encoder, dict(zip(names, weights, strict=True)), (history, sparse)))

    assert isinstance(encoder(history, sparse)[0].diffusion, SparseDiffusion)
    assert_close(state(history, *weights), last_state(encoder(history, dense)))
    assert gradcheck(state, (history, *weights), fast_mode=True)
    assert gradgradcheck(state, (history, *weights), fast_mode=True)

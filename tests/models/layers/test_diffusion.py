import numpy as np
import pytest
import torch

from datamodules.batch import Edges
from datamodules.graph import Graph
from models.layers.diffusion import DiffusionConvolution, SparseSupport, propagate, random_walks


def scattered(nodes, edges):
    """Random directed links. The last node is isolated."""
    rng = np.random.default_rng(0)
    return Graph.from_edges(nodes, *rng.integers(nodes - 1, size=(2, edges)), rng.uniform(0.1, 1, edges))


def transitions(graph, self_loops=True):
    links = graph.dense().double() + self_loops * torch.eye(graph.num_nodes)
    return [(matrix / matrix.sum(1, keepdim=True)).nan_to_num() for matrix in (links, links.T)]


GRAPHS = {"sparse": scattered(20, 30), "undirected": scattered(20, 20).undirected(), "dense": scattered(5, 20)}


@pytest.mark.parametrize("self_loops", [True, False])
@pytest.mark.parametrize("kind", GRAPHS)
def test_random_walks_are_the_links_over_their_degrees(kind, self_loops):
    graph = Edges.of(GRAPHS[kind])
    forward, backward = walks = random_walks(graph, self_loops)
    for walk, expected in zip(walks, transitions(graph, self_loops), strict=True):
        torch.testing.assert_close(propagate(walk, torch.eye(graph.num_nodes)), expected.float())
    assert isinstance(forward, SparseSupport) == (kind != "dense")
    assert (forward is backward) == (kind == "undirected")


def test_links_both_ways_with_unequal_weights_are_directed():
    graph = Edges.of(Graph.from_edges(9, [0, 1], [1, 0], [1.0, 3.0]))
    forward, backward = (propagate(walk, torch.eye(9)) for walk in random_walks(graph))
    assert (forward[0, 1], backward[0, 1]) == (0.5, 0.75)


@pytest.mark.parametrize("graph", [Graph.empty(9), Graph.from_edges(9, [0, 0], [1, 2], [1.0, -2.0])])
def test_no_links_and_weights_that_cancel_stay_finite(graph):
    for self_loops in (True, False):
        for walk in random_walks(Edges.of(graph), self_loops):
            assert propagate(walk, torch.ones(9, 2)).abs().max() <= 1


@pytest.mark.parametrize("kind", GRAPHS)
def test_the_convolution_and_two_derivatives_equal_those_of_matrix_powers(kind):
    torch.manual_seed(0)
    graph = Edges.of(GRAPHS[kind])
    layer = DiffusionConvolution(2, 3, supports=3, hops=2).double()
    x = torch.randn(graph.num_nodes, 2, 4, 2, dtype=torch.double, requires_grad=True)
    learned = torch.rand(graph.num_nodes, graph.num_nodes, dtype=torch.double).div(graph.num_nodes).requires_grad_()
    powers = [torch.linalg.matrix_power(matrix, z) for matrix in (*transitions(graph), learned) for z in (1, 2)]
    plain = torch.cat([x, *(torch.einsum("ij,jtbc->itbc", power, x) for power in powers)], -1)

    def with_derivatives(output):
        inputs = [x, learned, layer.weight, layer.bias]
        first = torch.autograd.grad(output.sin().sum(), inputs, create_graph=True)
        return output, first, torch.autograd.grad(sum(each.square().sum() for each in first), inputs)

    found = with_derivatives(layer(x, [*random_walks(graph), learned]))
    torch.testing.assert_close(found, with_derivatives(plain @ layer.weight.T + layer.bias), rtol=1e-4, atol=1e-4)


def test_the_convolution_trains_in_bfloat16():
    torch.manual_seed(0)
    layer, walks = DiffusionConvolution(4, 4, supports=2, hops=2), random_walks(Edges.of(GRAPHS["sparse"]))
    x = torch.randn(20, 3, 4, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = layer(x, walks)
    assert mixed.dtype == torch.bfloat16
    gradients = [torch.autograd.grad(y.float().square().mean(), [x, layer.weight]) for y in (mixed, layer(x, walks))]
    torch.testing.assert_close(*gradients, rtol=0.05, atol=0.003)

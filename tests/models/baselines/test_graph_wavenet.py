import pytest
import torch
from torch.func import functional_call
from torch.nn import functional

from datamodules.batch import Edges
from datamodules.errors import UserError
from models.baselines.graph_wavenet import GraphWaveNet
from models.layers.wavenet import WaveNet
from tests.support import built, tiny_graph, tiny_series

GRAPH = Edges.of(tiny_graph())


def small(layers):
    torch.manual_seed(0)
    sizes = {"width": 4, "skip_width": 16, "end_width": 16, "blocks": 2, "embedding": 3, "dropout": 0.0}
    return WaveNet(5, 2, 3, 2, layers=layers, **sizes).double()


def plainly(network, x):
    """The paper's network with whole padding, real convolutions, matrix powers and skips at every step."""
    links = GRAPH.dense().double() + torch.eye(5)
    source, target = network.embeddings
    supports = [a / a.sum(1, keepdim=True) for a in (links, links.T)] + [(source @ target.T).relu().softmax(1)]
    x = network.start(functional.pad(x, (0, 0, 0, 0, max(0, network.receptive_field - x.shape[1]), 0)))
    skip = network.skip.bias

    def convolve(taps, x, dilation):
        kernel = torch.stack(taps.weight.chunk(2, dim=1), dim=-1)[..., None]
        return functional.conv2d(x.movedim(-1, 1), kernel, taps.bias, dilation=(dilation, 1)).movedim(1, -1)

    for i, (layer, to_skip) in enumerate(zip(network.temporal, network.skip.weight.split(4, dim=1), strict=True)):
        gated = convolve(layer.filter, x, layer.dilation).tanh() * convolve(layer.gate, x, layer.dilation).sigmoid()
        skip = skip + (gated @ to_skip.T)[:, -1]
        if i < len(network.spatial):
            mix, norm = network.spatial[i].convolution, network.spatial[i].norm
            terms = [torch.einsum("ij,jtbc->itbc", a.matrix_power(z), gated) for a in supports for z in (1, 2)]
            x = torch.cat([gated, *terms], -1) @ mix.weight.T + mix.bias + x[:, layer.dilation :]
            x = norm(x.flatten(0, 2)).view(x.shape)
    return torch.einsum("nbhc->bhnc", network.end(skip).unflatten(-1, (3, 2)))


@pytest.mark.parametrize(("layers", "steps"), [(2, 1), (2, 6), (2, 7), (2, 12), (3, 3), (3, 12)])
def test_forecasts_equal_the_plain_calculation(layers, steps):
    network, x = small(layers), torch.randn(5, steps, 3, 2, dtype=torch.double)
    network(x, GRAPH)  # moves the running statistics
    network.eval()
    torch.testing.assert_close(network(x, GRAPH), plainly(network, x))


def test_gradients_in_training_equal_the_plain_calculation():
    network, x = small(2), torch.randn(5, 6, 3, 2, dtype=torch.double)
    outputs = network(x, GRAPH), plainly(network, x)
    gradients = [torch.autograd.grad(y.square().sum(), list(network.parameters())) for y in outputs]
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-5)


def test_gradients_belong_to_the_weights_that_maml_substitutes():
    network, other, x = small(2), small(2), torch.randn(5, 6, 3, 2, dtype=torch.double)
    weights = dict(other.named_parameters())
    for weight in weights.values():
        weight.data *= 1.5
    outputs = functional_call(network, weights, (x, GRAPH)), other(x, GRAPH)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), list(weights.values())) for y in outputs))


def test_has_the_authors_parameters_on_metr_la_less_those_without_effect():
    model, _ = built(GraphWaveNet(), tiny_series(nodes=207), horizon=12)
    unused_residuals, last_graph_layer, further_skip_biases = 8 * (32 * 32 + 32), 224 * 32 + 32 + 2 * 32, 7 * 256
    assert model.trainable_parameters == 309_400 - unused_residuals - last_graph_layer - further_skip_biases


@pytest.mark.parametrize(("history", "reach"), [(1, 13), (13, 13), (14, 29), (30, 61)])
def test_grows_until_it_reads_the_whole_history(history, reach):
    model, _ = built(GraphWaveNet(width=2, skip_width=2, end_width=2), history=history)
    assert model.network.receptive_field == reach


@pytest.mark.parametrize("setting", [{"layers": 0}, {"embedding": -1}, {"dropout": 1.0}])
def test_refuses_impossible_settings(setting):
    with pytest.raises(UserError, match=next(iter(setting))):
        GraphWaveNet(**setting)

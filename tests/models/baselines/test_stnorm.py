import pytest
import torch
from torch.nn import functional

from models.baselines.stnorm import NormalisedConvolution, SpatialNorm, STNorm, TemporalNorm
from tests.support import built, tiny_series


def test_size_on_metr_la():
    model, _ = built(STNorm(width=32, blocks=4, layers=2, time_of_day=True), tiny_series(nodes=207), horizon=12)
    unread_last_residual = 32 * 32 + 32
    assert model.trainable_parameters == 223_756 - unread_last_residual


def test_a_layer_convolves_its_input_with_both_normalised_copies():
    torch.manual_seed(0)
    layer = NormalisedConvolution(3, 2, [TemporalNorm(5, 3), SpatialNorm(3)])
    x = torch.randn(6, 4, 5, 3)  # time, batch, node, width
    over_time = (x - x.mean((0, 1))) / (x.var((0, 1), correction=0) + 1e-5).sqrt()
    over_nodes = (x - x.mean(2, keepdim=True)) / (x.var(2, keepdim=True) + 1e-5).sqrt()
    image = torch.cat([x, over_time, over_nodes], -1).permute(1, 3, 2, 0)
    kernel = layer.taps.weight.view(6, 2, 9).mT[:, :, None]
    signal, gate = functional.conv2d(image, kernel, layer.taps.bias, dilation=2).permute(3, 0, 2, 1).chunk(2, -1)
    torch.testing.assert_close(layer(x), signal.tanh() * gate.sigmoid())


def test_one_node_is_its_own_mean():
    assert SpatialNorm(3)(torch.randn(2, 2, 1, 3)).eq(0).all()


@pytest.mark.parametrize("history", [1, 4, 9])
def test_any_history_is_padded_or_cut_to_the_receptive_field(history):
    model, batch = built(STNorm(width=4, layers=2), history=history, horizon=2)
    forecast = model.eval()(batch)
    batch.history[:, :-4] += 100
    assert forecast.shape == batch.target.shape
    assert torch.equal(model(batch), forecast)

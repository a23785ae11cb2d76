from itertools import product

import pytest
import torch
from torch.nn import functional

from datamodules.errors import UserError
from models.baselines.colagnn import ColaGNN, LocationAttention
from models.baselines.epignn import EpiGNN, RegionGraph
from models.losses import Quantile
from tests.support import built, data_module, tiny_series


def randomised(layer):
    torch.manual_seed(0)
    for weight in layer.requires_grad_(False).parameters():
        weight.normal_(std=0.5)
    return layer


@pytest.mark.parametrize(("model", "size"), [(ColaGNN, 4_272), (EpiGNN, 16_875 - 47 * 47)])
def test_size_on_japan(model, size):
    """EpiGNN's published count includes a matrix for mobility data, which the flu data does not have."""
    assert built(model(), tiny_series(nodes=47), history=20)[0].trainable_parameters == size


def test_location_attention_pair_by_pair():
    layer, state, geography = randomised(LocationAttention(3, 4)), torch.randn(3, 4), torch.rand(3, 3)
    attention = torch.zeros(3, 3)
    for i, j in product(range(3), repeat=2):
        inner = layer.receiver.weight @ state[i] + layer.sender.weight @ state[j] + layer.sender.bias
        attention[i, j] = layer.score @ functional.elu(inner) + layer.score_bias[0]
    attention /= attention.square().sum(0).sqrt()
    gate = torch.sigmoid(attention @ layer.gate + layer.gate_bias)
    torch.testing.assert_close(layer(state[None], geography)[0], torch.lerp(attention, geography, gate))


def test_region_graph_pair_by_pair():
    layer, features = randomised(RegionGraph(3, 4)), torch.randn(3, 4)
    borders, degree = torch.tensor([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]]), [2, 2, 1]
    first, second, links = layer.first(features).tanh(), layer.second(features).tanh(), torch.zeros(3, 3)
    for i, j in product(range(3), repeat=2):
        links[i, j] = max(0, torch.tanh(first[i] @ second[j] - second[i] @ first[j]))
        links[i, j] += torch.sigmoid(layer.degree_gate[i, j] * degree[i] * degree[j]) * borders[i, j]
    torch.testing.assert_close(layer(features[None], borders)[0], links / links.sum(1, keepdim=True))


def test_the_range_comes_from_training_steps_and_scales_the_loss():
    series = tiny_series(gaps=0.1)
    series.values[:, 1] = 7  # a constant node
    series.values[-20:, 0] = 1000  # in the target
    model, data = ColaGNN(), data_module(series)
    model.attach(data)
    seen = data.train_windows().observations()[1][:, 0]
    seen = seen[~seen.isnan()]
    assert model.lowest[:2, 0].tolist() == [seen.min(), 7]
    assert model.span[:2, 0].tolist() == [seen.max() - seen.min(), model.std]
    batch = data.train_windows().sample(4)
    assert model.task_loss(batch.target + 0.25 * model.span, batch) == pytest.approx(0.25)


@pytest.mark.parametrize(("model", "least"), [(ColaGNN, 2), (EpiGNN, 9)])
def test_the_shortest_history_works_and_a_shorter_one_names_it(model, least):
    for history in (least, least + 1):
        fitted, batch = built(model(loss=Quantile()), tiny_series(channels=2), history=history, horizon=3)
        assert fitted.losses(batch)["loss"].isfinite()
    with pytest.raises(UserError, match=f"data.history {least} or more"):
        built(model(), history=least - 1)


def test_autoregression_cannot_outreach_the_history():
    with pytest.raises(UserError, match="give 0 to 12"):
        built(EpiGNN(autoregressive=13))

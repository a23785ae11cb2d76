from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from datamodules.graph import Graph
from datamodules.windows.loaders import Shuffled
from datamodules.windows.node_samples import POSITION, NodeSamples
from models.hybrid import Hybrid
from models.training.shifts import SimulatedShifts
from tests.support import built, data_module, tiny_series


def random_graph(nodes, edges):
    rng = np.random.default_rng(0)
    return Graph.from_edges(nodes, *rng.integers(nodes, size=(2, edges)), rng.random(edges) + 0.1)


def test_a_drawn_node_is_forecast_as_in_the_whole_graph():
    series, rng = tiny_series(steps=24 * 7 * 12, nodes=60), np.random.default_rng(0)
    rain = pd.DataFrame(rng.random(series.values.shape[:2]), series.times, list(series.nodes))
    rain = rain.rename_axis("time").melt(var_name="node", value_name="rain", ignore_index=False).reset_index()
    data = data_module(series, graph=random_graph(60, 90), horizon=2, covariates=rain)
    (model := Hybrid(without=["network"], screen=False)).attach(data)
    torch.manual_seed(0)
    for weight in (model.network.output.weight, model.network.node_embedding):
        torch.nn.init.normal_(weight, std=0.2)
    windows, origins = data.train_windows(), np.array([400, 901, 402])
    whole, sample = windows.batch(origins), NodeSamples(windows, 5).batch(origins, rng)
    drawn, position = sample.target_mask[0, 0, :, 0], sample.extras[POSITION][0]
    assert "rain" in sample.covariates
    assert drawn.sum() == 5 < len(sample.nodes) < 30
    assert torch.equal(sample.target, whole.target[:, :, position])
    torch.testing.assert_close(model.eval()(sample)[:, :, drawn], model(whole)[:, :, position[drawn]])


def test_a_hub_brings_only_some_of_its_neighbours_and_others_each_time():
    star = Graph.from_edges(200, np.zeros(199), np.arange(1, 200))
    windows = data_module(tiny_series(nodes=200), graph=star).train_windows()
    batches = [NodeSamples(windows, 1).batch(windows.origins[:1], np.random.default_rng(i)) for i in range(600)]
    of_hub = [each.nodes for each in batches if each.target_mask[0, 0, 0]]
    assert len(set(of_hub)) == len(of_hub) > 1
    assert {len(each.nodes) for each in batches} == {2, 13}


def test_an_epoch_draws_each_node_about_once_for_each_window_and_the_ranks_draw_their_own():
    windows = data_module(tiny_series(steps=60, nodes=40)).train_windows()
    first, again, second = (
        list(Shuffled(windows, 8, lambda: 0, rank, 2, samples=NodeSamples(windows, 4))) for rank in (0, 0, 1)
    )
    assert sum(int(each.target_mask.sum()) for each in first + second) == 40 * (
        len(windows) + 8
    )  # the last 8 come twice
    assert [each.nodes for each in first] == [each.nodes for each in again] != [each.nodes for each in second]


@pytest.mark.parametrize("signed", [False, True])
def test_neither_the_default_model_nor_its_training_batch_grows_with_a_large_graph(signed):
    sizes = []
    for nodes in (1500, 6000):
        series = tiny_series(steps=60, nodes=nodes, frequency="D")
        series = replace(series, values=series.values - 50 * signed)
        (model := Hybrid()).attach(data := data_module(series, graph=random_graph(nodes, nodes)))
        batch = SimulatedShifts().transform(next(iter(data.train_dataloader())), model, np.random.default_rng(0))
        model.losses(batch)["loss"].backward()
        assert model.network.output.weight.grad.any()
        sizes.append((model.trainable_parameters, len(batch.nodes)))
    assert sizes[0][0] == sizes[1][0]
    assert max(sizes[0][1], sizes[1][1]) < 450


@pytest.mark.long
def test_a_forecast_does_not_depend_on_the_blocks_that_it_is_made_in(monkeypatch):
    model, batch = built(Hybrid(), tiny_series(nodes=300), windows=3)
    torch.nn.init.normal_(model.eval().network.output.weight, std=0.2)
    whole = model(batch)
    monkeypatch.setattr("models.hybrid._VALUES_AT_ONCE", 1)
    torch.testing.assert_close(model(batch), whole)

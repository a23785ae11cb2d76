from dataclasses import replace

import numpy as np
import pytest
import torch

from datamodules.errors import UserError
from models.baselines.fc import FC
from models.baselines.gat import GAT
from models.baselines.gcn import GCN
from models.baselines.neural_ode import NeuralODE
from models.baselines.seq2seq import Seq2Seq
from models.baselines.transformer import Transformer
from models.losses import Quantile
from tests.support import built, tiny_series


def counts():
    """Cumulative counts in two channels, of which one node reports nothing."""
    series = tiny_series(channels=2)
    values = series.values.cumsum(0) * np.array([1, 10, 100, 0, 1], np.float32)[:, None]
    return replace(series, values=values)


@pytest.mark.parametrize("kind", [FC, Seq2Seq, Transformer, NeuralODE, GCN, GAT])
def test_on_increments_the_level_only_shifts_the_ordered_quantiles(kind):
    model, batch = built(kind(width=8, increments=True, scaling="node", loss=Quantile()), counts(), horizon=3)
    forecast, raised = (model.forecast(replace(batch, history=batch.history + x)).quantiles for x in (0, 4096))
    assert (forecast.diff(dim=-1) > 0).all()
    torch.testing.assert_close(raised, forecast + 4096, rtol=1e-5, atol=0.1)
    model.losses(batch)["loss"].backward()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())


def test_a_silent_network_continues_at_each_nodes_mean_increment_of_the_training_steps():
    series = counts()
    model, batch = built(FC(increments=True, scaling="node", loss=Quantile()), series, horizon=3)
    for weight in model.parameters():
        weight.data.zero_()
    increments = torch.from_numpy(series.values[: round(0.6 * len(series))]).diff(dim=0)
    expected = batch.history[:, -1:] + increments.mean(0) * torch.arange(1, 4)[:, None, None]
    torch.testing.assert_close(model.forecast(batch).point, expected)

    spread = increments.std(0, correction=0).maximum(0.01 * increments.std((0, 1), correction=0))
    pinball = 0.5 * ((batch.target - expected).abs() / spread).mean()  # the levels average to a half
    torch.testing.assert_close(model.losses(batch)["loss"], pinball, rtol=1e-3, atol=0)


def test_scaling_by_the_window_makes_the_forecast_follow_any_shift_and_stretch():
    model, batch = built(FC(scaling="window"), horizon=3)
    torch.testing.assert_close(model(replace(batch, history=3 * batch.history + 7)), 3 * model(batch) + 7)


@pytest.mark.parametrize("block", [1, 2, 5])
def test_the_window_slides_over_the_networks_own_forecasts(block):
    model, _ = built(FC(block=block), history=4, horizon=9)
    ramp = torch.arange(4.0)[None, :, None]
    future = model.slide(lambda window: window[:, :1] + 4 + torch.arange(block), ramp)
    assert future.flatten().tolist() == list(range(4, 13))


@pytest.mark.parametrize(("kind", "reached"), [(GCN, [1, 2]), (GAT, [1, 2]), (FC, [1])])
def test_one_layer_hears_a_node_along_its_links_alone(kind, reached):
    model, batch = built(kind(width=8, layers=1), windows=2)
    history = batch.history.clone()
    history[1, :, 1] += 5
    changed = (model(replace(batch, history=history)) != model(batch))[:, 0, :, 0]
    assert changed.nonzero().tolist() == [[1, node] for node in reached]


def test_refuses_wrong_settings():
    for kind in (GAT, Transformer):
        with pytest.raises(UserError, match="3 heads cannot share a width of 64"):
            kind(heads=3)
    with pytest.raises(UserError, match="has no increments"):
        built(FC(increments=True), history=1)

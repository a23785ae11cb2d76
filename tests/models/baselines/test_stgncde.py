import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from datamodules.errors import UserError
from models.baselines.stgncde import STGNCDE
from models.layers.spline import SplineSlopes
from tests.support import built, tiny_series


def test_size_on_metr_la():
    model, _ = built(STGNCDE(), tiny_series(nodes=207), horizon=12)
    unread_second_embedding = 207 * 10
    assert model.trainable_parameters == 374_904 - unread_second_embedding


@pytest.mark.parametrize("steps", [2, 3, 12])
def test_the_spline_passes_over_missing_steps(steps):
    rng = np.random.default_rng(0)
    values, observed = rng.normal(size=(20, steps)).astype(np.float32), rng.random((20, steps)) < 0.6
    slopes = SplineSlopes(steps, 2)(torch.tensor(values), torch.tensor(observed))
    observed[:, [0, -1]] = True
    for row, kept, found in zip(values, observed, slopes.T, strict=True):
        spline = CubicSpline(np.flatnonzero(kept), row[kept], bc_type="natural")
        np.testing.assert_allclose(found, spline(np.arange(2 * steps - 1) / 2, 1), atol=1e-4)


@torch.no_grad()
def test_the_forecast_solves_both_equations():
    torch.manual_seed(0)
    model, batch = built(STGNCDE(width=3, field_width=4, embedding_width=2), history=4, horizon=2, windows=1)
    g, values = model.spatial, model.scale(batch.history)[0]
    g.bias_pool.normal_()
    times = np.broadcast_to(np.arange(4.0)[:, None, None], values.shape)
    path = CubicSpline(np.arange(4), np.concatenate([times, values], -1), bc_type="natural")
    adjacency = torch.softmax(torch.relu(g.embedding @ g.embedding.T), 1)

    def field(time, flat):
        h, z = torch.tensor(flat).float().view(5, 6).chunk(2, 1)
        f = model.temporal_outer(model.temporal(h)).tanh().view(5, 2, 3)
        dh = torch.einsum("nc,nch->nh", torch.tensor(path(time, 1)).float(), f)
        own = g.inner(z).relu()
        mixed = torch.einsum("ni,ne,eio->no", torch.cat([own, adjacency @ own], 1), g.embedding, g.weight_pool)
        matrix = g.outer(mixed + g.embedding @ g.bias_pool).tanh().view(5, 3, 3)
        return torch.cat([dh, torch.einsum("nh,nhz->nz", dh, matrix)], 1).flatten()

    start = model.start(torch.tensor(path(0)).float())
    end = torch.tensor(solve_ivp(field, (0, 3), start.flatten(), rtol=1e-5).y[:, -1]).float().view(5, 6)
    torch.testing.assert_close(model.scale(model(batch))[0, ..., 0].T, model.output(end[:, 3:]), atol=3e-3, rtol=0)


def test_recomputing_the_field_changes_no_gradient(monkeypatch):
    model, batch = built(STGNCDE(width=3, field_width=4), history=3)
    kept = torch.autograd.grad(model.losses(batch)["loss"], list(model.parameters()))
    monkeypatch.setattr("models.baselines.stgncde._MOST_KEPT", 0)
    torch.testing.assert_close(torch.autograd.grad(model.losses(batch)["loss"], list(model.parameters())), kept)


def test_one_step_is_no_path():
    with pytest.raises(UserError, match="history 2 or more"):
        built(STGNCDE(), history=1)

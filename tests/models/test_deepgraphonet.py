from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.interpolate import BarycentricInterpolator
from torch_geometric.nn import SAGEConv

from datamodules.batch import Edges
from datamodules.errors import UserError
from models.baselines.deeponet import DeepONet
from models.deepgraphonet import DeepGraphONet
from models.layers.sage import MeanSAGE
from models.layers.sampling import interpolation_weights, random_samples
from models.losses import Quantile
from tests.support import built, data_module, tiny_graph, tiny_series

PAPER = {"residual": False, "relative": False, "interpolation": None}
FORMS = [{}, {"resolution_independent": True}, PAPER, {**PAPER, "resolution_independent": True}]
every_form = pytest.mark.parametrize("form", FORMS)


def small(kind=DeepGraphONet, series=None, **settings):
    torch.manual_seed(0)
    model, batch = built(kind(width=8, basis=6, **settings), series or tiny_series(channels=2), horizon=4)
    return model.eval().requires_grad_(False), batch.inputs()


def asking(batch, *times):
    return replace(batch, query_times=torch.tensor(times).expand(len(batch), -1))


@pytest.mark.parametrize("nodes", [3, 30])
def test_the_layer_equals_the_stock_one(nodes):
    graph, ours, stock = Edges.of(tiny_graph(nodes)), MeanSAGE(3, 4), SAGEConv(3, 4, node_dim=0)
    stock.load_state_dict(ours.state_dict())
    x = torch.randn(nodes, 2, 3, requires_grad=True)
    found, expected = ours(x, graph), stock(x, graph.index)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in (found, expected)))


def test_the_papers_form_follows_equations_8_to_10():
    model, batch = small(series=tiny_series(), layers=3, **PAPER)
    links = batch.graph.dense().T > 0
    mean = links / links.sum(1, keepdim=True).clamp(min=1)
    x = model.scale(batch.history[0])[..., 0].T
    for depth, layer in enumerate(model.branch.layers):
        x = x.relu() if depth else x
        x = x @ layer.lin_r.weight.T + mean @ x @ layer.lin_l.weight.T + layer.lin_l.bias
    basis = model.trunk(torch.tensor([2 * 1.5 / 4 - 1])) / 6**0.5
    torch.testing.assert_close(model(asking(batch, 1.5))[0, 0, :, 0], model.unscale(x @ basis))


@every_form
def test_renumbering_the_nodes_renumbers_the_forecast(form):
    model, batch = small(**form)
    order = np.array([3, 0, 4, 2, 1])
    moved = replace(batch, history=batch.history[:, :, order], graph=Edges.of(tiny_graph().select_nodes(order)))
    torch.testing.assert_close(model(moved), model(batch)[:, :, order])
    assert not torch.allclose(model(replace(moved, graph=batch.graph)), model(moved))


@every_form
def test_the_branch_runs_once_however_many_times_are_queried(form):
    model, batch = small(**form)
    calls = []
    model.branch.register_forward_hook(lambda module, inputs, output: calls.append(output.shape))
    whole, dense = model(batch), model(asking(batch, *(step / 100 for step in range(1, 401))))
    assert calls == [calls[0]] * 2
    torch.testing.assert_close(dense[:, 99::100], whole)


def test_each_window_may_ask_for_its_own_times():
    model, batch = small()
    times = torch.rand(len(batch), 2) * 4
    torch.testing.assert_close(model(replace(batch, query_times=times))[3], model(asking(batch, *times[3].tolist()))[3])
    torch.testing.assert_close(model(asking(batch, 0.0)), batch.history[:, -1:])


@pytest.mark.parametrize("time", [4.01, -1.0])
def test_a_query_outside_the_horizon_is_refused(time):
    model, batch = small()
    with pytest.raises(UserError, match="outside the 4 steps"):
        model(asking(batch, 1.0, time))


@pytest.mark.parametrize(("kind", "reached"), [(DeepGraphONet, [0, 1, 2]), (DeepONet, [0])])
def test_a_reading_travels_one_link_a_layer_and_none_without_the_graph(kind, reached):
    model, batch = small(kind, layers=1)
    history = batch.history.clone()
    history[:, 3, 0] += 5
    changed = model(replace(batch, history=history)) != model(batch)
    assert changed.any(dim=(0, 1, 3)).nonzero()[:, 0].tolist() == reached


@pytest.mark.parametrize("degree", [1, 3, 5])
def test_interpolation_is_exact_for_polynomials_and_matches_scipy(degree):
    times = torch.tensor([[-9.0, -8.5, -6, -4.2, -3, -1.1, -0.4, 0]], dtype=torch.float64)
    wanted = torch.arange(-11.0, 1, dtype=torch.float64)[None]
    weights = interpolation_weights(times, wanted, degree)[0]
    torch.testing.assert_close(weights @ (times[0] + 2) ** degree, (wanted[0].clamp(min=-9) + 2) ** degree)
    near = slice(3 - degree // 2, 5 + degree // 2)  # the samples around -4
    expected = BarycentricInterpolator(times[0, near], times[0, near].sin())(-4)
    assert weights[7] @ times[0].sin() == pytest.approx(expected)


def test_scoring_reads_a_repeatable_random_half_with_the_last_sample():
    model, batch = small(resolution_independent=True)
    chosen = random_samples(batch, 6, repeatable=True)
    assert (chosen[:, -1] == 11).all()
    assert (chosen.diff() > 0).all()
    assert len(chosen.unique(dim=0)) > len(batch) // 2
    assert torch.equal(random_samples(batch.select(slice(2, 3)), 6, repeatable=True)[0], chosen[2])
    one = batch.select(slice(1))
    half = replace(one, history=one.history[:, chosen[0]], history_times=one.history_times[:, chosen[0]])
    torch.testing.assert_close(model(half), model(one))


@pytest.mark.parametrize("form", FORMS[1::2])
@pytest.mark.parametrize("samples", [2, 12, 40])
def test_any_number_of_samples_is_read_at_its_times(form, samples):
    model, batch = small(**form)
    history = 50 + 5 * torch.randn(len(batch), samples, 5, 2)
    wide, narrow = (
        model(replace(batch, history=history, history_times=torch.linspace(start, 0, samples).expand(len(batch), -1)))
        for start in (-10.5, -3.5)
    )
    assert wide.isfinite().all()
    assert not torch.allclose(wide, narrow)


@every_form
def test_quantiles_are_given_at_any_time(form):
    model, batch = small(loss=Quantile(), **form)
    assert model.forecast(asking(batch, 0.5, 1, 1.5, 2, 2.5)).quantiles.shape == (len(batch), 5, 5, 2, 3)


@every_form
def test_one_step_of_constant_history_is_enough(form):
    series = tiny_series()
    model, batch = built(DeepGraphONet(**form), replace(series, values=series.values * 0 + 3), history=1)
    assert model(batch).isfinite().all()


def test_it_learns_a_wave_between_the_steps_that_it_was_trained_at():
    def wave(steps):
        return np.sin(steps[..., None, None] * 0.45 + np.arange(5)[:, None]).astype(np.float32)

    torch.manual_seed(0)
    model, data = (
        DeepGraphONet(layers=1, width=16, basis=8),
        data_module(replace(tiny_series(), values=wave(np.arange(168))), horizon=6),
    )
    model.attach(data)
    batch, optimizer = data.train_windows().sample(32), torch.optim.Adam(model.parameters(), 0.01)
    for step in range(200):
        optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / 200)
        optimizer.zero_grad()
        model.losses(batch)["loss"].backward()
        optimizer.step()
    later, between = data.domain_windows("overall").sample(16), np.arange(0.5, 6)
    errors = model(asking(later, *between.tolist())).detach().numpy() - wave(later.origin.numpy()[:, None] + between)
    assert np.abs(errors).mean() < 0.04  # the nearest step's true value is 0.14 off


def test_a_forecast_moves_with_the_level_and_a_shock_cannot_swamp_the_features():
    model, batch = small(level=False)
    torch.testing.assert_close(model(replace(batch, history=batch.history + 7)), model(batch) + 7)
    shock = torch.zeros_like(batch.history).index_fill(1, torch.tensor(0), 1e4)
    assert model.frame(shock, batch.history[:, -1:])[0].abs().max() == 5

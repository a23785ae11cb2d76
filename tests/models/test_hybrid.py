from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import pytest
import torch

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.splits.seasons import Seasons
from datamodules.splits.weekday_weekend import WeekdayWeekend
from models.baselines.naive import Persistence
from models.baselines.seasonal_median import SeasonalMedian
from models.hybrid import Hybrid
from models.layers.local_features import Group
from models.layers.log_scale import LogScale, fit_log_scale
from models.rdgcn import RDGCN
from models.sirgcn import SIRGCN
from tests.support import built, data_module, metrics_of, tiny_series, write_files

WEEKS = 24 * 7 * 10


def stirred(model):
    """The model with a correction that is not zero."""
    torch.manual_seed(0)
    torch.nn.init.normal_(model.correction.decoder.weight, std=0.05)
    return model.eval()


def with_values(change, **shape):
    series = tiny_series(**shape)
    return replace(series, values=np.asarray(change(series.values), np.float32))


def undated(series):
    return replace(series, times=pd.RangeIndex(len(series)), frequency=1.0)


def lags_of(model):
    return {each.name: each.lags for each in model.features.lags}


@pytest.mark.parametrize(
    ("prior", "alone"),
    [("persistence", Persistence), ("rdgcn", RDGCN), ("sirgcn", SIRGCN), ("seasonal", SeasonalMedian)],
)
def test_it_starts_as_its_prior_and_trains_it(prior, alone):
    model, batch = built(Hybrid(prior), horizon=3)
    other, _ = built(alone(), horizon=3)
    torch.testing.assert_close(model(batch.inputs()), other(batch.inputs()), rtol=0, atol=0)
    model.losses(batch)["loss"].backward()
    assert all(weight.grad is not None for weight in model.parameters())
    assert all(w.grad.any() for name, w in model.named_parameters() if not name.startswith("correction"))


def test_the_scale_is_logarithmic_for_counts_and_linear_for_additive_noise():
    rng = np.random.default_rng(0)
    level = np.exp(rng.uniform(0, 8, 4000))
    pairs = [np.stack([rng.poisson(level * rng.lognormal(0, 0.2, 4000)), rng.normal(level - 300)], 1) for _ in range(2)]
    found = fit_log_scale(*torch.tensor(np.array(pairs), dtype=torch.float32))
    scale = LogScale(found)
    growth = scale.spread(torch.tensor(2000.0)) / scale.spread(torch.tensor(200.0))
    assert growth[0] > 8
    assert growth[1] < 1.01
    x = torch.tensor([[-40.0, -40.0], [0.0, 0.0], [500.0, 500.0]])
    distance = torch.zeros(3, 2, requires_grad=True)
    torch.testing.assert_close(scale(scale.move(x, distance + 2)) - scale(x), distance + 2, atol=1e-3, rtol=0)
    torch.testing.assert_close(torch.autograd.grad(scale.move(x, distance).sum(), distance)[0], scale.spread(x))
    assert scale.move(x, distance + 1e30).isfinite().all()


def test_cycles_are_found_in_the_training_data():
    assert lags_of(built(Hybrid())[0]) == {"lags_day": [24, 48, 72, 96]}
    assert lags_of(built(Hybrid(), tiny_series(steps=330), horizon=30)[0]) == {"lags_day": list(range(48, 198, 24))}
    assert lags_of(built(Hybrid(), undated(tiny_series(steps=400)))[0]) == {"lags_period": [24, 48, 72, 96]}
    noise = with_values(lambda x: np.random.default_rng(0).normal(size=x.shape), nodes=40)
    assert lags_of(built(Hybrid(), noise)[0]) == lags_of(built(Hybrid(), undated(noise))[0]) == {}


def test_no_statistic_depends_on_a_target_domain_that_histories_may_read():
    series = tiny_series(steps=300, frequency="7D")
    spring_fall = np.isin(series.times.month, [3, 4, 5, 9, 10, 11])[:, None, None]
    changed = replace(series, values=np.where(spring_fall, -7 * series.values, series.values))
    first, second = (built(Hybrid(), each, split=Seasons())[0].info.statistics for each in (series, changed))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_a_forecast_reads_nothing_after_its_origin():
    series = tiny_series(steps=WEEKS)
    model = stirred(built(Hybrid(), series, horizon=30)[0])
    later = replace(series, values=np.where(np.arange(WEEKS)[:, None, None] > 1500, np.float32(0), series.values))
    forecasts = []
    for each in (series, later):
        model.attach(data := data_module(each, horizon=30))
        forecasts.append(model(data.domain_windows("overall").batch(np.array([1500])).inputs()))
    assert lags_of(model).keys() == {"lags_day", "lags_week"}
    torch.testing.assert_close(*forecasts, rtol=0, atol=0)


def test_without_node_weights_it_is_level_free_and_runs_on_any_graph():
    model, batch = built(Hybrid(node_weights=False, without=["lags", "log_scale"]))
    before = stirred(model)(batch)
    assert (before - batch.history[:, -1:]).abs().mean() > 0.1
    torch.testing.assert_close(model(replace(batch, history=batch.history + 30)), before + 30, atol=0.01, rtol=0)
    model.attach(other := data_module(tiny_series(nodes=9)))
    assert model.forecast(other.train_windows().sample(2)).point.shape == (2, 1, 9, 1)
    with pytest.raises(UserError, match="belong to the nodes"):
        built(Hybrid())[0].attach(other)


def test_a_node_hears_its_neighbours_and_without_the_network_mean_nobody_else():
    path = Graph.from_edges(5, np.arange(4), np.arange(1, 5), np.ones(4))
    model, batch = built(Hybrid(without=["network"]), graph=path)
    history = batch.history.clone()
    history[:, -1, 2] += 5
    moved = stirred(model)(replace(batch, history=history)) != model(batch)
    assert moved.all(0).flatten().tolist() == moved.any(0).flatten().tolist() == [False, True, True, True, False]


def test_what_training_remembers_is_ignored_out_of_its_range_and_on_unseen_days():
    model, batch = built(Hybrid(), tiny_series(steps=WEEKS), split=WeekdayWeekend())
    stirred(model)
    saturday = batch.query_calendar.clone()
    saturday[..., 1] = 5
    batches = [batch, replace(batch, history=batch.history + 100), replace(batch, query_calendar=saturday)]
    before = [model(each) for each in batches]
    model.features.even_weeks += 9
    assert [torch.equal(model(each), old) for each, old in zip(batches, before, strict=True)] == [False, True, True]


def test_training_reads_the_profile_of_the_weeks_that_do_not_hold_the_target():
    model, batch = built(Hybrid(without=["lags", "median"]), tiny_series(steps=WEEKS), windows=20)
    model.features.even_weeks.fill_(1000)
    model.features.odd_weeks.fill_(0)
    towards = model.features(batch).moves[-2][0, 0, :, 0]
    shown = towards != 0
    assert shown.sum() > 10
    assert torch.equal((towards > 0)[shown], ((batch.origin + 1) // 168 % 2 == 1)[shown])


@pytest.mark.parametrize("group", get_args(Group)[:-1])
def test_each_group_of_features_can_be_left_out(group):
    series = tiny_series(steps=WEEKS, channels=2)
    model, batch = built(Hybrid(without=[group]), series, horizon=2)
    assert model.trainable_parameters < built(Hybrid(), series, horizon=2)[0].trainable_parameters
    assert model(batch).shape == batch.target.shape


def test_the_loss_is_a_weighted_mean_and_a_sample_estimates_it():
    model, batch = built(Hybrid(balance=1, sample=10**6), tiny_series(gaps=0.2), windows=40, horizon=2)
    last = batch.history[:, -1:]
    expected = ((last - batch.target).abs() / model.features.scale.spread(last))[batch.target_mask].mean()
    torch.testing.assert_close(model.losses(batch)["loss"], expected)
    model.sample = 50
    torch.manual_seed(0)
    sampled = torch.stack([model.losses(batch)["loss"] for _ in range(20)])
    assert sampled.std() > 0
    torch.testing.assert_close(sampled.mean(), expected, rtol=0.08, atol=0)
    assert model.losses(replace(batch, target_mask=batch.target_mask & False))["loss"] == 0


AWKWARD = {
    "constant": (with_values(np.ones_like), {}),
    "zeros": (with_values(np.zeros_like), {}),
    "rare counts": (with_values(lambda x: x > 61), {}),
    "negative": (with_values(lambda x: x - 55), {}),
    "tiny": (with_values(lambda x: x * 1e-12), {}),
    "huge": (with_values(lambda x: x * 1e15), {}),
    "mostly gaps": (tiny_series(gaps=0.9, channels=2), {}),
    "a silent node": (with_values(lambda x: np.where(np.arange(5)[:, None] == 1, np.nan, x), steps=WEEKS), {}),
    "history 1": (tiny_series(steps=WEEKS), {"history": 1, "horizon": 5}),
    "short": (tiny_series(steps=10), {"history": 5}),
    "monthly": (tiny_series(steps=240, frequency="MS"), {"horizon": 13}),
    "undated, one node": (undated(tiny_series(nodes=1)), {"graph": Graph.from_matrix(np.zeros((1, 1)))}),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_gives_finite_forecasts_and_gradients(case):
    series, settings = AWKWARD[case]
    model, batch = built(Hybrid(width=8), series, **settings)
    stirred(model).train().losses(batch)["loss"].backward()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())
    forecast = model.eval().forecast(batch).point
    assert (forecast < 0).any() == (case == "negative")
    assert forecast.abs().max() <= max(3 * batch.history.abs().max(), 1)


def test_settings_that_cannot_work_are_refused():
    with pytest.raises(UserError, match="belongs to particular nodes"):
        Hybrid("rdgcn", node_weights=False)
    with pytest.raises(UserError, match="needs dates"):
        built(Hybrid("seasonal"), undated(tiny_series()))


def test_the_default_beats_the_naive_forecasts_and_predicts_from_its_history_alone(shiftcast, tmp_path):
    series = tiny_series(steps=400)
    flags = [*write_files(tmp_path, series), "--data.horizon=3", "--trainer.max_steps=140", "--pictures=false"]
    shiftcast("fit", *flags, "--trainer.check_val_every_n_epoch=3", "--run_dir=fit")
    metrics = metrics_of("fit")
    errors = {name: scores["overall"]["mae"] for name, scores in metrics["baselines"].items()}
    assert metrics["model"] == "Hybrid"
    # On a wave that repeats exactly, the seasonal median is nearly ideal.
    assert metrics["domains"]["overall"]["mae"] < min(1.25 * errors.pop("SeasonalMedian"), 0.5 * min(errors.values()))

    pd.read_csv("series.csv")[-15:-3].to_csv("latest.csv", index=False)
    printed = shiftcast("predict", "--ckpt_path=fit/checkpoints/best.ckpt", "--data.series=latest.csv")
    assert "The table has 12 steps; 219 would supply them all" in " ".join(printed.split())
    forecast = pd.read_csv("forecast.csv").pivot(index="step", columns="node", values="forecast").to_numpy()
    truth = series.values[-3:, :, 0]
    assert np.abs(forecast - truth).mean() < 0.6 * np.abs(series.values[-4, :, 0] - truth).mean()


@pytest.mark.slow
@pytest.mark.realdata
@pytest.mark.parametrize(
    ("folder", "table"), [("pems-bay-16", "speed"), ("metr-la-week", "speed"), ("ili-japan", "cases")]
)
def test_the_default_beats_every_naive_forecast_on_real_data(shiftcast, real_data, folder, table):
    files = [f"--data.series={real_data / folder / table}.csv", f"--data.edges={real_data / folder / 'edges.csv'}"]
    shiftcast("fit", *files, "--pictures=false", "--run_dir=fit")
    metrics = metrics_of("fit")
    assert metrics["domains"]["overall"]["mae"] < min(each["overall"]["mae"] for each in metrics["baselines"].values())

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
from models.baselines.seasonal_median import SeasonalMedian
from models.hybrid import Group, Hybrid
from models.hybrid_parts.calendar import Calendar, Profile
from models.hybrid_parts.rows import Rows, Scaled, flatten_channels
from models.hybrid_parts.seasonal import robust_mean
from models.losses import Quantile
from models.rdgcn import RDGCN
from models.sirgcn import SIRGCN
from models.training.shifts import SimulatedShifts
from tests.support import built, data_module, metrics_of, tiny_series, write_files

WEEKS = 24 * 7 * 6


def stirred(model):
    """The model with an output layer that is not zero."""
    torch.manual_seed(0)
    torch.nn.init.normal_(model.network.output.weight, std=0.2)
    return model.eval()


def with_values(change, **shape):
    series = tiny_series(**shape)
    return replace(series, values=np.asarray(change(series.values), np.float32))


def counts(**shape):
    rng = np.random.default_rng(0)
    return with_values(lambda x: rng.poisson(np.exp(x / 10) * 3 ** np.arange(x.shape[1])[:, None]), **shape)


def undated(series):
    return replace(series, times=pd.RangeIndex(len(series)), frequency=1.0)


def all_rows(model, batch):
    scaled, steps = Scaled(batch, model.window_scale), torch.arange(model.info.horizon)
    return scaled, Rows(scaled, slice(None), slice(None), steps, model.training)


def seen_by(model, batch, kind):
    (group,), (scaled, rows) = (each for each in model.groups if isinstance(each, kind)), all_rows(model, batch)
    return group(rows, group.prepare(scaled, rows.steps))


@pytest.mark.parametrize(("prior", "alone"), [("rdgcn", RDGCN), ("sirgcn", SIRGCN), ("seasonal", SeasonalMedian)])
def test_a_prior_is_the_first_path_and_is_trained(prior, alone):
    model, batch = built(Hybrid(prior), horizon=3)
    model.losses(batch)["loss"].backward()
    assert all(weight.grad.any() for name, weight in model.named_parameters() if name.startswith("groups"))
    model.head_start[0] = 50
    torch.testing.assert_close(model.eval()(batch.inputs()), built(alone(), horizon=3)[0](batch.inputs()))


@pytest.mark.parametrize(
    ("history", "channels", "prior"), [(1, 1, "persistence"), (2, 2, "seasonal"), (30, 2, "rdgcn")]
)
def test_each_group_knows_its_width(history, channels, prior):
    series = tiny_series(steps=WEEKS * 2, channels=channels)
    model, batch = built(Hybrid(prior), series, history=history, horizon=3, holidays="US")
    scaled, rows = all_rows(model, batch)
    assert len(model.groups) >= 10
    for group in model.groups:
        seen = group(rows, group.prepare(scaled, rows.steps))
        features = [len(flatten_channels(each)) if each else 0 for each in (seen.features, seen.step_features)]
        assert group.width == (*features, len(seen.candidates), len(seen.corrections)), group


def test_the_robust_mean_is_a_weighted_mean_that_all_but_ignores_an_outlier():
    turns, known = torch.tensor([1.0, 1.2, 0.8, 1.1, 0.9, 9.0, 500.0]), torch.tensor([1.0] * 6 + [0.0])
    mean, spread = robust_mean(turns, known, torch.tensor(0.0))
    distance = np.abs(turns.numpy()[:6] - turns.numpy()[:6].mean())
    assert spread == pytest.approx(distance.mean())
    assert mean == pytest.approx(np.average(turns[:6], weights=(distance + 0.3 * distance.mean()) ** -2))
    assert mean < 1.15


def test_cycles_are_found_in_the_training_data():
    def cycles(series=None, **settings):
        return [(each.match, each.period) for each in built(Hybrid(), series, **settings)[0].cycles]

    assert cycles() == [("time", 24), ("kind of day", 24)]
    assert cycles(tiny_series(steps=WEEKS)) == [("time", 24), ("kind of day", 24), ("weekday", 168)]
    assert cycles(tiny_series(steps=WEEKS), split=WeekdayWeekend()) == [("kind of day", 24), ("weekday", 168)]
    assert cycles(tiny_series(steps=100, frequency="MS")) == []  # five years, and each is unlike the last
    assert cycles(tiny_series(steps=200, frequency="MS")) == [("period", pytest.approx(12, abs=0.01))]
    assert cycles(undated(tiny_series(steps=400))) == [("period", 24)]
    noise = with_values(lambda x: np.random.default_rng(0).normal(size=x.shape), nodes=40)
    assert cycles(noise) == cycles(undated(noise)) == []


def test_no_statistic_depends_on_a_target_domain_that_histories_may_read():
    series = tiny_series(steps=300, frequency="7D")
    spring_fall = np.isin(series.times.month, [3, 4, 5, 9, 10, 11])[:, None, None]
    changed = replace(series, values=np.where(spring_fall, -7 * series.values, series.values))
    first, second = (built(Hybrid(), each, split=Seasons())[0].info.statistics for each in (series, changed))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_a_forecast_reads_nothing_after_its_origin():
    series = counts(steps=WEEKS)
    model = stirred(built(Hybrid(), series, horizon=30)[0])
    later = replace(series, values=np.where(np.arange(WEEKS)[:, None, None] > 900, np.float32(0), series.values))
    forecasts = []
    for each in (series, later):
        model.attach(data := data_module(each, horizon=30))
        forecasts.append(model(data.domain_windows("overall").batch(np.array([900, 901])).inputs()))
    torch.testing.assert_close(forecasts[0][0], forecasts[1][0], rtol=0, atol=0)
    assert not torch.equal(forecasts[0][1], forecasts[1][1])


@pytest.mark.parametrize("retrained", [True, False])
def test_multiplying_one_node_by_a_thousand_multiplies_its_forecast(retrained):
    series = with_values(lambda x: np.exp(x / 10) * 3 ** np.arange(5)[:, None], steps=WEEKS)
    factor = np.array([1, 1, 1000, 1, 1], np.float32)[:, None]
    forecasts, model = [], None
    for each in (series, replace(series, values=series.values * factor)):
        if model is None or retrained:
            torch.manual_seed(0)
            model = stirred(built(Hybrid(), each, horizon=3)[0])
        model.attach(data := data_module(each, horizon=3))
        forecasts.append(model(data.domain_windows("overall").sample(16).inputs()))
    ratio = forecasts[1] / forecasts[0] / torch.from_numpy(factor)
    assert (ratio - 1).abs().mean((0, 1)).max() < (0.05 if retrained else 0.15)


def test_without_node_weights_it_runs_on_any_graph():
    model, _ = built(Hybrid(node_weights=False))
    model.attach(other := data_module(replace(tiny_series(nodes=9), nodes=tuple("abcdefghi"))))
    assert stirred(model).forecast(other.train_windows().sample(2)).point.shape == (2, 1, 9, 1)
    with pytest.raises(UserError, match="belong to the nodes"):
        built(Hybrid())[0].attach(other)


def test_a_node_hears_its_neighbours_and_without_the_network_mean_nobody_else():
    path = Graph.from_edges(5, np.arange(4), np.arange(1, 5), np.ones(4))
    model, batch = built(Hybrid(without=["network"]), graph=path)
    history = batch.history.clone()
    history[:, -1, 2] += 5
    moved = stirred(model)(replace(batch, history=history)) != model(batch)
    assert moved.all(0).flatten().tolist() == moved.any(0).flatten().tolist() == [False, True, True, True, False]


def test_the_calendar_and_the_profile_are_hidden_on_a_kind_of_day_that_training_never_saw():
    model, _ = built(Hybrid(), series := tiny_series(steps=2 * WEEKS), split=WeekdayWeekend())
    model.eval().attach(data := data_module(series, split=WeekdayWeekend()))
    for domain, shown in (("source", True), ("weekend", False)):
        batch = data.domain_windows(domain).sample(9).select(slice(1, None))
        batch = batch.select(batch.history_calendar[:, -1, 3] == batch.query_calendar[:, 0, 3])
        assert seen_by(model, batch, Calendar).step_features[0].any() == shown
        assert seen_by(model, batch, Profile).candidates[0][1].any() == shown


def test_training_reads_the_profile_of_the_weeks_that_do_not_hold_the_target():
    model, batch = built(Hybrid(), tiny_series(steps=2 * WEEKS), windows=20)
    (profile,) = (group for group in model.groups if isinstance(group, Profile))
    profile.halves[0], profile.halves[1] = 10, 90  # the readings lie between
    gap = seen_by(model, batch, Profile).features[0][0, :: len(batch.nodes), 0]
    assert (gap != 0).sum() > 10
    assert torch.equal((gap > 0)[gap != 0], ((batch.origin + 1) // 168 % 2 == 1)[gap != 0])


@pytest.mark.parametrize("group", sorted({*get_args(Group)} - {"log_scale", "leads"}))
def test_each_group_of_features_can_be_left_out(group):
    series = tiny_series(steps=2 * WEEKS, channels=2)
    model, batch = built(Hybrid(without=[group]), series, horizon=2)
    assert model.trainable_parameters < built(Hybrid(), series, horizon=2)[0].trainable_parameters
    assert model(batch).shape == batch.target.shape


def test_the_loss_is_a_mean_of_errors_against_the_level_and_a_sample_estimates_it():
    model, batch = built(
        Hybrid(balance=1, sample=10**6, members=1, without=["distribution"]), counts(), windows=40, horizon=2, history=6
    )
    scale = model.eval().window_scale
    unit = (1.02 * batch.history.mean(1, keepdim=True) + 1) * scale.unit
    torch.testing.assert_close(model.losses(batch)["loss"], ((model(batch) - batch.target).abs() / unit).mean())
    model.balance = 0.5
    expected, model.sample = model.losses(batch)["loss"], 80
    torch.manual_seed(0)
    sampled = torch.stack([model.losses(batch)["loss"] for _ in range(30)])
    assert sampled.std() > 0
    torch.testing.assert_close(sampled.mean(), expected, rtol=0.08, atol=0)
    assert model.losses(replace(batch, target_mask=batch.target_mask & False))["loss"] == 0


def test_its_own_quantiles_follow_the_level():
    model, batch = built(Hybrid(loss=Quantile((0.1, 0.5, 0.9))), counts())
    low, _, high = model.eval().forecast(batch).quantiles.mean((0, 1, 3)).T
    assert (high - low)[4] > 30 * (high - low)[0] > 0


AWKWARD = {
    "constant": (with_values(np.ones_like), {}),
    "zeros": (with_values(np.zeros_like), {}),
    "rare counts": (with_values(lambda x: x > 61), {}),
    "negative": (with_values(lambda x: x - 55), {}),
    "tiny": (with_values(lambda x: x * 1e-12), {}),
    "huge": (with_values(lambda x: x * 1e15), {}),
    "mostly gaps": (tiny_series(gaps=0.9, channels=2), {}),
    "a silent node": (with_values(lambda x: np.where(np.arange(5)[:, None] == 1, np.nan, x), steps=WEEKS), {}),
    "history 1": (tiny_series(steps=WEEKS), {"history": 1, "horizon": 9}),
    "short": (tiny_series(steps=10), {"history": 5}),
    "monthly": (tiny_series(steps=240, frequency="MS"), {"horizon": 13}),
    "undated, one node": (undated(tiny_series(nodes=1)), {"graph": Graph.from_matrix(np.zeros((1, 1)))}),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_gives_finite_forecasts_and_gradients(case):
    series, settings = AWKWARD[case]
    model, batch = built(Hybrid(width=8), series, **settings)
    shifted = SimulatedShifts(share=1).transform(batch, model, np.random.default_rng(0))
    stirred(model).train().losses(shifted)["loss"].backward()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())
    forecast = model.eval().forecast(batch).point
    assert (forecast < 0).any() == (case == "negative")
    assert forecast.abs().max() <= max(3 * batch.history.abs().max(), 1)


def test_a_forecast_stays_under_a_ceiling_that_the_readings_pile_up_against():
    model, batch = built(Hybrid(), with_values(lambda x: np.minimum(2 * x, 100)), windows=40)
    model.network.output.bias.data[:, model.total.candidates] = 100  # the free offset
    assert model.eval()(batch).max() == 100
    assert model(replace(batch, history=batch.history + 50)).max() > 150


def test_settings_that_cannot_work_are_refused():
    with pytest.raises(UserError, match="belongs to particular nodes"):
        Hybrid("rdgcn", node_weights=False)
    with pytest.raises(UserError, match="needs dates"):
        built(Hybrid("seasonal"), undated(tiny_series()))


@pytest.mark.long
def test_the_default_beats_the_naive_forecasts_and_predicts_from_its_history_alone(shiftcast, tmp_path):
    series = tiny_series(steps=400)
    flags = [*write_files(tmp_path, series), "--data.horizon=3", "--trainer.max_steps=140", "--pictures=false"]
    shiftcast("fit", *flags, "--model.members=1", "--run_dir=fit")
    metrics = metrics_of("fit")
    errors = {name: scores["overall"]["mae"] for name, scores in metrics["baselines"].items()}
    assert metrics["model"] == "Hybrid"
    # On a wave that repeats exactly, a seasonal median is nearly ideal.
    ideal = min(errors.pop(name) for name in ("SeasonalMedian", "RollingMedian"))
    assert metrics["frozen"]["overall"]["mae"] < min(1.25 * ideal, *errors.values())

    pd.read_csv("series.csv")[-15:-3].to_csv("latest.csv", index=False)
    printed = shiftcast("predict", "--ckpt_path=fit/checkpoints/best.ckpt", "--data.series=latest.csv")
    assert "The table has 12 steps; 204 would supply them all" in " ".join(printed.split())
    forecast = pd.read_csv("forecast.csv").pivot(index="step", columns="node", values="forecast").to_numpy()
    truth = series.values[-3:, :, 0]
    assert np.abs(forecast - truth).mean() < 0.6 * np.abs(series.values[-4, :, 0] - truth).mean()


@pytest.mark.long
def test_the_smallest_of_nodes_a_million_times_apart_beats_persistence(shiftcast, tmp_path):
    series = with_values(lambda x: x * 30.0 ** np.arange(-1, 4)[:, None], steps=400)
    flags = [*write_files(tmp_path, series), "--data.horizon=3", "--trainer.max_steps=100", "--pictures=false"]
    shiftcast("fit", *flags, "--model.members=1", "--run_dir=fit")
    shiftcast("predict", "--ckpt_path=fit/checkpoints/best.ckpt", "--backtest", "--output=past.parquet")
    forecast = pd.read_parquet("past.parquet").query("step == 3").pivot(index="time", columns="node", values="forecast")
    truth = series.values[-100:, :, 0]
    errors = np.abs(forecast.to_numpy()[-103:-3] - truth).mean(0)
    assert (errors < 0.4 * np.abs(series.values[-103:-3, :, 0] - truth).mean(0)).all()


@pytest.mark.long
def test_the_squared_loss_gives_the_mean_of_rare_counts(shiftcast, tmp_path):
    rng = np.random.default_rng(0)
    series = with_values(lambda x: (rng.random(x.shape) < 0.2) * rng.poisson(4, x.shape), steps=600)
    flags = [*write_files(tmp_path, series), "--model.loss=MSE", "--trainer.max_steps=150", "--pictures=false"]
    shiftcast("fit", *flags, "--model.members=1", "--refit=false", "--run_dir=fit")
    shiftcast("predict", "--ckpt_path=fit", "--backtest")  # on the last 40%, where the median would give 0
    assert pd.read_csv("forecast.csv").forecast.mean() == pytest.approx(0.2 * 4, rel=0.15)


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


@pytest.mark.slow
@pytest.mark.realdata
def test_the_default_beats_every_naive_forecast_from_weekdays_to_the_weekend_on_hourly_speeds(shiftcast, real_data):
    speeds = pd.read_csv(real_data / "pems-bay-16/speed.csv", index_col=0, parse_dates=True)
    speeds.resample("1h").mean().loc["2017-02"].to_csv("hourly.csv")
    files = ["--data.series=hourly.csv", f"--data.edges={real_data / 'pems-bay-16/edges.csv'}"]
    shiftcast("fit", *files, "--data.split=WeekdayWeekend", "--pictures=false", "--run_dir=fit")
    metrics = metrics_of("fit")
    assert metrics["domains"]["weekend"]["mae"] < min(each["weekend"]["mae"] for each in metrics["baselines"].values())

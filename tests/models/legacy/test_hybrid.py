from dataclasses import replace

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
from models.layers.log_scale import fit_log_scale
from models.legacy._hybrid import Hybrid
from models.legacy.log_scale import LogScale
from models.rdgcn import RDGCN
from models.sirgcn import SIRGCN
from tests.support import built, data_module, tiny_series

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
    if prior == "sirgcn":  # format 1 estimated populations without SIRGCN's statistics
        other.configure(model.info)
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
    towards = model.features(batch).corrections[-2][0, 0, :, 0]
    shown = towards != 0
    assert shown.sum() > 10
    assert torch.equal((towards > 0)[shown], ((batch.origin + 1) // 168 % 2 == 1)[shown])

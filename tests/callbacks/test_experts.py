"""Experts: their weights against a direct search, and the commands that carry them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import shiftcast as sc
from models.core.forecast import Forecast, mixed
from models.online.distribution import KNOTS, Support
from models.online.driver import Feed, drive
from models.online.expert_weights import MEMORY, ExpertWeights
from tests.support import metrics_of, on_two_ranks, tiny_series, weights_of, write_files

pytestmark = pytest.mark.filterwarnings("ignore::shiftcast.DataWarning")

CHRONOS = {"class_path": "Chronos", "init_args": {"name": "tests/tiny-chronos", "context": 100}}
QUICK = {"pictures": False, "monitor": False, "trainer": {"logger": False}, "data": {"horizon": 2}}
SERIES = tiny_series(steps=330, nodes=3, gaps=0.03)
ROWS = pd.DataFrame(SERIES.values[..., 0], SERIES.times.rename("time"), SERIES.nodes)


def weights_for(errors):
    """`[origin, node, member]`, for forecasts one step ahead with these errors."""
    count, nodes, members = errors.shape
    feed = Feed(range(count), range(count), torch.zeros(count, nodes, 1))
    return drive(ExpertWeights((1, nodes, 1, members), torch.device("cpu")), feed, errors[:, None, :, None])[:, 0, :, 0]


@pytest.mark.parametrize("sizes", [(1, 1), (1, 2), (1, 20), (2, 1, 3)])
def test_the_weights_come_near_the_best_convex_combination_that_a_search_finds(sizes):
    torch.manual_seed(0)
    errors = torch.randn(200, 100, len(sizes)) * torch.tensor(sizes) + 0.5 * torch.randn(200, 100, 1)
    weights, tried = weights_for(errors), torch.distributions.Dirichlet(torch.full((len(sizes),), 0.5)).sample((300,))
    assert weights.min() >= -1e-6
    torch.testing.assert_close(weights.sum(-1), torch.ones(200, 100))
    torch.testing.assert_close(weights[0], torch.full_like(weights[0], 1 / len(sizes)))
    assert (errors * weights).sum(-1)[100:].abs().mean() < 1.03 * (errors[100:] @ tried.T).abs().mean((0, 1)).min()


def test_the_weights_follow_a_change_and_each_node():
    torch.manual_seed(0)
    errors = torch.randn(240, 40, 2)
    errors[:120, :, 1] *= 5
    errors[120:, :, 0] *= 5
    errors[120:, 0] = errors[120:, 0].flip(-1)
    share = weights_for(errors)[..., 1]
    assert (share[119].mean() < 0.15, share[-1, 1:].mean() > 0.8, share[-1, 0] < share[-1, 1:].min()) == (True,) * 3


def test_quantile_functions_are_averaged_and_stay_possible_readings():
    logits, one = torch.tensor(KNOTS).logit(), torch.ones(1, 1, 1, 1)
    support = Support(0 * one, torch.inf * one, one > 0).packed()
    first = Forecast(10 * one, support=support).with_knots((10 + 4 * logits).view(1, 1, 1, 1, -1), (0.01, 0.9), False)
    members = [first, Forecast(20 * one, offsets=8 * logits.view(1, 1, 1, 1, -1)), Forecast(30 * one)]
    made = mixed(members, torch.tensor([0.5, 0.25, 0.25]).view(1, 1, 1, 1, 3))
    assert (made.point.item(), made.quantiles.flatten().tolist()) == (17.5, [0, round(17.5 + 5 * np.log(9))])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experts") / "run"
    experts = ["SeasonalMedian", CHRONOS]
    return sc.fit(ROWS[:300], model="Drift", experts=experts, intervals=0.8, run_dir=folder, **QUICK), folder


@pytest.mark.long
def test_a_good_expert_earns_the_weight_and_the_frozen_scores_stay_the_models(run):
    (model, folder), alone = run, sc.fit(ROWS[:300], model="Drift", refit=False, **QUICK).metrics["domains"]["overall"]
    metrics = model.metrics
    assert metrics["frozen"]["overall"]["mae"] == pytest.approx(alone["mae"])
    assert metrics["domains"]["overall"]["mae"] < 0.7 * alone["mae"]
    table = pd.read_csv(folder / "tables/expert_weights.csv")
    first = table[table.domain == "test0"].iloc[0]  # from validation
    assert (first.SeasonalMedian > 0.5, metrics["experts"]["overall"]["Chronos"] < 0.15) == (True, True)
    assert weights_of(folder / "experts/1-SeasonalMedian/checkpoints/final.ckpt") == {}
    stored = torch.load(folder / "checkpoints/final.ckpt")
    median, chronos = stored["callbacks"]["Experts"]["experts"]
    assert (median["shiftcast"]["data"]["every_row"], chronos["state_dict"]) == (True, {})
    assert len(stored["shiftcast"]["data"]["learnt"]) == 1


@pytest.mark.long
def test_live_forecasts_equal_the_backtest_at_any_stride_and_no_later_value_moves_them(run):
    model, columns = sc.load(run[1]), ["forecast", "q0.1", "q0.9"]
    back = model.predict(ROWS, backtest=True).set_index("origin")[columns]
    sparse = model.predict(ROWS, backtest=True, data={"stride": 7}).set_index("origin")[columns]
    np.testing.assert_allclose(sparse, back.loc[sparse.index.unique()], rtol=1e-4)
    live = model.start(ROWS[:305])
    for end in (306, 307, 318, 330):
        live.save("live.state")
        (live := sc.Predictor.load("live.state")).update(ROWS[:end][-12:])
        np.testing.assert_allclose(live.forecast()[columns], back.loc[ROWS.index[end - 1]], rtol=1e-4)
    np.testing.assert_allclose(model.predict(ROWS[:318])[columns], back.loc[ROWS.index[317]], rtol=1e-4)


def test_an_expert_joins_a_stored_model_leaves_it_and_forecasts_few_origins(run, monkeypatch):
    model, calls, quantiles = sc.fit(ROWS[:100], model="Drift", **QUICK), [], sc.Chronos._quantiles
    monkeypatch.setattr(sc.Chronos, "_quantiles", lambda *given: calls.append(len(given[1])) or quantiles(*given))
    assert not np.allclose(model.predict(ROWS, experts=[CHRONOS]).forecast, model.predict(ROWS).forecast)
    assert sum(calls) == MEMORY + 1
    alone = sc.fit(ROWS[:300], model="Drift", **QUICK).predict(ROWS)
    np.testing.assert_allclose(run[0].predict(ROWS, experts=[]).forecast, alone.forecast, rtol=1e-5)
    with pytest.raises(sc.UserError, match="STID is untrained"):
        model.predict(ROWS, experts=["STID"])


@pytest.mark.pictures
@pytest.mark.long
def test_a_trained_run_is_an_expert_unless_it_knows_the_rows_or_another_task(shiftcast, tmp_path):
    flags = [*write_files(tmp_path), "--trainer.max_steps=5", "--pictures=false", "--monitor=false"]
    shiftcast("fit", *flags, "--model=STID", "--run_dir=stid")
    shiftcast("fit", *flags, "--experts=[stid]", "--run_dir=both")
    assert "The experts&#39; weights" in Path("both/report.html").read_text()
    assert "learnt from rows" in shiftcast("fit", *flags, "--experts=[stid/checkpoints/final.ckpt]", status=2)
    assert "another horizon" in shiftcast("fit", *flags, "--experts=[stid]", "--data.horizon=2", status=2)
    assert "Chronos" in shiftcast("fit", *flags, "--experts=[Cronos]", status=2)
    assert "in `fit` alone" in shiftcast("predict", "--ckpt_path=stid", "--experts=[both]", status=2)
    Path("stid").rename("gone")
    shiftcast("test", "--ckpt_path=both", "--run_dir=again")
    assert metrics_of("again")["domains"] == metrics_of("both")["domains"]


def test_rows_that_only_an_expert_learnt_from_stay_out_of_a_backtest():
    sc.fit(ROWS[:100], model="SeasonalMedian", run_dir="early", **QUICK)
    model = sc.fit(ROWS[120:300], model="Drift", experts=["early"], **QUICK)
    origins = model.predict(ROWS, backtest=True).origin
    assert not origins.between(ROWS.index[20], ROWS.index[55]).any()
    assert origins.between(ROWS.index[100], ROWS.index[110]).any()


@pytest.mark.slow
def test_two_ranks_train_an_expert_and_score_as_one_does(shiftcast, tmp_path):
    flags = [*write_files(tmp_path), "--model=Drift", "--experts=[SeasonalMedian,RDGCN]", "--pictures=false"]
    on_two_ranks(["fit", *flags, "--run_dir=two"])
    shiftcast("test", "--ckpt_path=two", "--run_dir=one")
    one, two = (metrics_of(run)["domains"]["overall"]["mae"] for run in ("one", "two"))
    assert one == pytest.approx(two, rel=1e-5)

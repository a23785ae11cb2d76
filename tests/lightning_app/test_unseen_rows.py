"""No score or backtest comes from weights that learnt from its targets."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import shiftcast as sc
from datamodules.datamodule import NetworkDataModule
from datamodules.series import Series
from datamodules.stored.step_marks import mark_steps, marked_steps
from datamodules.time.trajectories import Trajectories
from tests.support import metrics_of, plain_trainer

QUICK = {"pictures": False, "monitor": False, "trainer": {"logger": False}}
TIMES = pd.date_range("2022-01-03", periods=300, name="time")
NOISE = pd.DataFrame(np.random.default_rng(0).normal(100, 10, (300, 3)).round(3), TIMES, list("abc"))
FIXTURES = Path(__file__).parents[1] / "fixtures"


class Memoriser(sc.Forecaster):
    """Knows by heart what followed each of its training rows, and otherwise says how many of those there were."""

    transferable = True

    def summarise(self, train):
        steps, values = train.observations()
        follows = torch.from_numpy(np.diff(steps) == 1)
        return {"before": values[:-1][follows], "after": values[1:][follows], "rows": torch.tensor(len(steps))}

    def forward(self, batch):
        known = self.info.statistics
        same = (batch.history[:, -1, None] == known["before"]).flatten(2).all(2)
        return known["after"][same.int().argmax(1)].where(same.any(1)[:, None, None], known["rows"])[:, None]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Fitted on 200 days: best.ckpt learnt from 120 and was validated on 20, and final.ckpt learnt from all."""
    folder = tmp_path_factory.mktemp("unseen")
    NOISE[:200].to_csv(folder / "first.csv")
    sc.fit(folder / "first.csv", model=Memoriser, run_dir=folder / "run", **QUICK)
    return folder / "run"


def forecasts_by_step(table):
    """The distinct forecasts, each with the first and the last step that it is given for."""
    steps = (pd.to_datetime(table.time) - TIMES[0]).dt.days.groupby(table.forecast)
    return {forecast: (int(each.min()), int(each.max())) for forecast, each in steps}


def test_a_runs_backtest_takes_the_scored_weights_where_the_final_ones_have_learnt(run, shiftcast):
    NOISE.to_csv("all.csv")
    backtest = ["--data.series=all.csv", "--backtest", "--monitor=false"]
    printed = shiftcast("predict", f"--ckpt_path={run}", *backtest)
    assert forecasts_by_step(pd.read_csv("forecast.csv")) == {120: (120, 199), 200: (200, 300)}
    assert "leaves out 108 origins" in printed
    assert "best.ckpt makes the 80 forecasts" in printed
    shiftcast("predict", f"--ckpt_path={run}/checkpoints/best.ckpt", *backtest)
    assert forecasts_by_step(pd.read_csv("forecast.csv")) == {120: (120, 300)}

    model = pickle.loads(pickle.dumps(sc.load(run)))
    for options in ({}, {"trainer": {"precision": 32}}):
        assert forecasts_by_step(model.predict(NOISE, backtest=True, **options)) == {120: (120, 199), 200: (200, 300)}
    alone = sc.load(shutil.copy(run / "checkpoints/final.ckpt", "alone.ckpt"))
    assert forecasts_by_step(alone.predict(NOISE, backtest=True)) == {200: (200, 300)}
    with pytest.raises(sc.UserError, match="learnt from all these rows"):
        alone.predict(NOISE[:200], backtest=True)


def test_a_model_that_learns_nothing_is_backtested_on_every_row():
    model = sc.fit(NOISE, model="Persistence", **QUICK)
    assert model.predict(backtest=True).origin.nunique() == 300 - 11


@pytest.mark.parametrize(
    ("rows", "weights", "counts", "learnt"),
    [
        (slice(200), "", {"source": 20, "overall": 60}, 120),
        (slice(200), "checkpoints/final.ckpt", {"source": 20, "overall": 60}, 120),
        (slice(300), "", {"source": 20, "overall": 160}, 120),
        (slice(300), "checkpoints/final.ckpt", {"overall": 100}, 200),
        (slice(188, 300), "", {"overall": 100}, 200),
        (slice(200, 300), "checkpoints/best.ckpt", {"overall": 88}, 120),
    ],
)
def test_a_test_scores_every_row_that_its_weights_never_saw_and_no_other(run, shiftcast, rows, weights, counts, learnt):
    NOISE[rows].to_csv("rows.csv")
    shiftcast("test", f"--ckpt_path={run / weights}", "--data.series=rows.csv", "--run_dir=t")
    found = metrics_of("t")["domains"]
    assert {name: each["count"] // 3 for name, each in found.items() if "test" not in name} == counts
    targets = NOISE[rows].to_numpy()[-counts["overall"] :]
    assert found["overall"]["mae"] == pytest.approx(np.abs(targets - learnt).mean())
    assert ("SeasonalMedian" in metrics_of("t")["baselines"]) == (rows.start is None)  # it is never fitted on targets


def test_a_later_table_gets_its_pictures_and_no_validation_loss_and_trained_rows_get_no_score(run, shiftcast):
    NOISE[200:].to_csv("later.csv")
    NOISE[:120].to_csv("trained.csv")
    printed = shiftcast(
        "test", f"--ckpt_path={run}", "--data.series=later.csv", "--pictures", "--monitor", "--run_dir=t"
    )
    assert "saw none of these 100 steps" in printed
    assert metrics_of("t")["discrepancy"] == {}
    assert "shiftcast test" in shiftcast("validate", f"--ckpt_path={run}", "--data.series=later.csv", status=2)
    assert "nothing is left to score" in shiftcast("test", f"--ckpt_path={run}", "--data.series=trained.csv", status=2)


def test_another_split_and_a_plain_trainer_score_no_trained_row(run):
    model = sc.load(run / "checkpoints/best.ckpt").module
    data = NetworkDataModule(series=NOISE[:200], split=sc.WeekdayWeekend())
    logged = plain_trainer().test(model, data, verbose=False)[-1]
    weekends = NOISE[140:200].loc[lambda rows: rows.index.day_of_week >= 5]
    assert logged["test/weekend/mae"] == pytest.approx(np.abs(weekends.to_numpy() - 120).mean())


def test_a_stored_split_keeps_its_targets_in_a_later_table_beside_the_whole(shiftcast):
    model = sc.fit(
        NOISE[:140], model=Memoriser, data={"split": sc.WeekdayWeekend(), "history": 1}, run_dir="a", **QUICK
    )
    assert model.checkpoint.name == "best.ckpt"
    past = model.predict(backtest=True).merge(NOISE.stack().rename_axis(["time", "node"]).rename("truth").reset_index())
    assert (past.time.dt.day_of_week >= 5).sum() == 40 * 3
    assert (past.forecast - past.truth).abs().min() > 1e-3
    NOISE[139:210].to_csv("later.csv")
    shiftcast("test", "--ckpt_path=a", "--data.series=later.csv", "--run_dir=t")
    assert {name: each["count"] // 3 for name, each in metrics_of("t")["domains"].items()} == {
        "weekend": 20,
        "overall": 70,
    }


@pytest.mark.parametrize("values", [NOISE.to_numpy(), np.random.default_rng(1).poisson(0.3, (300, 1))])
def test_rows_without_dates_are_known_by_their_readings(values):
    def series(rows):
        names = tuple("abc"[: rows.shape[1]])
        return Series(rows[..., None].astype("f4"), pd.Index(np.arange(len(rows), dtype=float)), 1.0, names)

    marks = mark_steps(series(values[:200]), np.arange(200) < 120)
    assert np.flatnonzero(marked_steps(marks, series(values[30:]))).tolist() == list(range(90))
    assert not marked_steps(marks, series(values[150:])).any()


@pytest.mark.parametrize("steps", [300, 40_000])
def test_rows_without_dates_are_known_though_a_node_is_blank_or_gone(steps):
    values = np.random.default_rng(0).normal(size=(steps, 3, 1)).astype("f4")
    series = Series(values, pd.Index(np.arange(steps, dtype=float)), 1.0, tuple("abc"))
    marks = mark_steps(series, learnt := np.arange(steps) < 0.6 * steps + 5)
    values[:, 0] = np.nan
    for table in (series, series.select_nodes(np.array([1]))):
        assert (marked_steps(marks | {"until": None}, table) == learnt).all()


@pytest.mark.long
def test_weights_remember_every_table_that_they_learnt_from():
    settings = {"pictures": False, "test_after_fit": False, "trainer": {"max_epochs": 1, "logger": False}}
    first = sc.fit(NOISE[:100], model="MLP", **settings)
    tuned = sc.fit(
        NOISE[:100].add_prefix("other "), pd.DataFrame({"from": ["other a"], "to": ["other b"]}), init_from=first
    )
    assert tuned.predict(NOISE, pd.DataFrame({"from": ["a"], "to": ["b"]}), backtest=True).time.min() == TIMES[100]
    again = sc.fit(NOISE, model=first.module, **settings | {"test_after_fit": True})
    assert again.metrics["domains"]["source"]["count"] == 20 * 3  # a tenth of the 200 new rows


def test_trajectories_are_known_in_any_order():
    def series(order):
        values = NOISE.to_numpy("f4").reshape(10, 30, 3, 1)[order].reshape(-1, 3, 1)
        runs = Trajectories(tuple(map(str, order)), 30 * np.arange(len(order)))
        return Series(values, pd.Index(np.tile(np.arange(30.0), len(order))), 1.0, tuple("abc"), trajectories=runs)

    marks = mark_steps(series(list(range(10))), np.arange(300) < 180)
    assert marked_steps(marks, series([8, 2, 9, 5])).tolist() == np.repeat([False, True, False, True], 30).tolist()


@pytest.mark.parametrize("number", [1, 2])
def test_a_released_checkpoint_is_backtested_on_the_rows_after_its_training(number):
    shutil.copytree(FIXTURES / f"format-{number}/data", ".", dirs_exist_ok=True)
    past = sc.load(FIXTURES / f"format-{number}/RDGCN").predict(backtest=True, data={"stride": 1})
    assert past.time.min() == pd.Timestamp(pd.read_csv("series.csv").iloc[round(0.6 * 96), 0])

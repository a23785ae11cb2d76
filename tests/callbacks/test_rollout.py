from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch import Trainer

from callbacks.evaluation.rollout import Rollout
from datamodules.covariates.covariate import Covariate
from datamodules.splits.chronological import Chronological
from datamodules.time.trajectories import Trajectories
from models.baselines.mlp import MLP
from models.baselines.naive import Drift
from tests.support import data_module, tiny_series

STARTS = np.array([0, 20, 40, 60, 74, 77])  # the last three are scored: 14, 3 and 23 steps long
SERIES = replace(
    tiny_series(100),
    times=pd.Index(np.arange(100.0)),
    frequency=1.0,
    trajectories=Trajectories(tuple("abcdef"), STARTS),
)


def findings(model, series=SERIES, **settings):
    data = data_module(series, history=4, horizon=3, batch_size=2, split=Chronological(0.34, 0.16, periods=1))
    quiet = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu", "devices": 1}
    Trainer(callbacks=[rollout := Rollout(**settings)], **quiet).test(model, datamodule=data, verbose=False)
    return rollout.findings()


def by_hand(values, free):
    """Drift over three changes, three steps at a time."""
    path = list(values[:4])
    while len(path) < len(values):
        past = (path if free else values)[len(path) - 4 : len(path)]
        path += [past[-1] + (past[-1] - past[0]) / 3 * step for step in (1, 2, 3)]
    return np.array(path[4 : len(values)])


@pytest.mark.parametrize("form", ["observed", "free_running"])
def test_scores_and_pictures_match_a_walk_by_hand(form):
    found = findings(Drift())
    runs = [SERIES.values[60:74], SERIES.values[77:]]
    paths = [by_hand(run, form == "free_running") for run in runs]
    errors = [np.abs(path - run[4:]) for path, run in zip(paths, runs, strict=True)]
    each = [100 * error.sum() / run[4:].sum() for error, run in zip(errors, runs, strict=True)]
    expected = {"trajectories": 2, "count": 29 * 5, "mae": np.concatenate(errors).mean()}
    expected |= {"l1_relative_mean": np.mean(each), "l1_relative_std": np.std(each)}
    scores = found.metrics["rollout"]["overall"][form]
    assert {key: scores["Drift"][key] for key in expected} == pytest.approx(expected, rel=1e-4)
    assert scores["Persistence"]["count"] == scores["LinearExtrapolation"]["count"] == expected["count"]

    panel = found.figures["Whole trajectory: overall"].axes[0]
    line = panel.lines[1 if form == "observed" else 2]
    assert list(line.get_xdata()) == list(range(64, 74))
    assert line.get_ydata() == pytest.approx(paths[0][:, int(panel.get_title("left")[-1]), 0], rel=1e-4)


def test_a_model_with_a_past_covariate_does_not_run_free_on_its_later_values():
    series = tiny_series(100)
    rain = Covariate("rain", "past", series.values[:, 0], series.times, "1h")
    assert list(findings(MLP(), replace(series, covariates=(rain,))).metrics["rollout"]["overall"]) == ["observed"]


def test_an_unbroken_series_is_cut_into_pieces_that_stay_in_their_domain():
    series = tiny_series(100, gaps=0.1)
    scores = findings(Drift(), series, free_running=False, steps=7).metrics["rollout"]
    assert list(scores["source"]) == ["observed"]
    source = scores["source"]["observed"]["Drift"]
    assert (source["trajectories"], source["count"]) == (3, np.isfinite(series.values[34:50]).sum())


def test_a_diverging_free_run_is_a_warning():
    class Explosive(Drift):
        def forward(self, batch):
            return super().forward(batch) * 1e12

    found = findings(Explosive())
    assert "free-running rollout on overall diverges" in found.warnings[-1]
    assert list(found.metrics["rollout"]["overall"]) == ["observed"]

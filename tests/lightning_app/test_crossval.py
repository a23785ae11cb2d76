"""`crossval`: what each fold may read, its scores, and going on after a kill."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback

import shiftcast as api
from lightning_app.selection.crossval import Folding
from tests.support import metrics_of, tiny_series, weights_of, write_files

pytestmark = pytest.mark.filterwarnings("ignore::shiftcast.DataWarning")
SERIES = tiny_series(nodes=3)
ROWS = pd.DataFrame(SERIES.values[..., 0], SERIES.times.rename("time"), SERIES.nodes)
EDGES = pd.DataFrame({"from": ["n0", "n1"], "to": ["n1", "n2"]})
QUICK = {"model": "RDGCN", "pictures": False, "monitor": False, "folds": 2, "data": {"horizon": 2}}


@pytest.fixture(autouse=True)
def no_picture(monkeypatch, request):
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr("lightning_app.selection.fold_results._draw", lambda *tables: None)
        monkeypatch.setattr("lightning_app.selection.fold_results.png", lambda figure: b"")


@pytest.mark.long
@pytest.mark.pictures
def test_the_folds_score_each_origin_once_as_a_plain_calculation_does(shiftcast):
    flags = [*write_files(Path(), SERIES), "--model", "Persistence", "--data.horizon", 3, "--pictures", "false"]
    printed = shiftcast("crossval", "--folds", 3, *flags, "--period=10")
    (folder,) = Path("runs").glob("*/crossval-*")
    values, cuts = SERIES.values, [136, 146, 156]
    expected = [np.mean([abs(values[t : t + 3] - values[t - 1]) for t in range(cut, cut + 10)]) for cut in cuts]
    results, summary = (pd.read_csv(folder / name, index_col="forecaster") for name in ("results.csv", "summary.csv"))
    assert results.mae["Persistence"].tolist() == pytest.approx(expected)
    assert results.cut["Persistence"].tolist() == [str(SERIES.times[cut]) for cut in cuts]
    assert summary.loc["Persistence", ["mae", "mae_std"]].tolist() == pytest.approx(
        [np.mean(expected), np.std(expected, ddof=1)]
    )
    assert {"Drift", "SeasonalMedian"} < set(summary.index)
    assert "loses to the naive" in printed
    assert "data:image/png" in (folder / "report.html").read_text()
    assert "3 of 3 folds are already finished" in shiftcast("crossval", "--folds", 3, *flags, "--period=10")
    assert "differs in --folds" in shiftcast("crossval", *flags, "--period=10", f"--run_dir={folder}", status=2)


def test_no_fold_reads_past_its_cut_or_learns_before_its_window():
    changed = ROWS.copy()
    changed.iloc[140:] *= 3
    changed.iloc[:68] += 7  # the window, and the history of its first target, begin after these
    settings = QUICK | {"cuts": ROWS.index[[140]], "window": 60, "refit": True, "trainer": {"max_epochs": 2}}
    found = [api.crossval(rows, EDGES, run_dir=name, **settings) for name, rows in (("a", ROWS), ("b", changed))]
    assert found[0].summary.mae[0] < found[1].summary.mae[0]
    for name in ("best", "final"):
        first, second = (torch.load(f"{run}/folds/1/checkpoints/{name}.ckpt") for run in "ab")
        torch.testing.assert_close(first["state_dict"], second["state_dict"], atol=0, rtol=0)
        assert torch.equal(first["shiftcast"]["data"]["node_mean"], second["shiftcast"]["data"]["node_mean"])
    assert first["shiftcast"]["data"]["learnt"][0]["until"] == str(ROWS.index[139])
    assert float(first["shiftcast"]["data"]["mean"]) == pytest.approx(ROWS[80:140].mean().mean())


class Killer(Callback):
    """Logs each epoch, and stops the process as the log reaches a length."""

    def on_train_epoch_start(self, trainer, pl_module):
        log = json.loads(Path("log.json").read_text())
        if len(log["epochs"]) == log.pop("stop at", None):
            raise KeyboardInterrupt
        log = json.loads(Path("log.json").read_text())
        log["epochs"].append(f"{Path(trainer.default_root_dir).name}.{trainer.current_epoch}")
        Path("log.json").write_text(json.dumps(log))


@pytest.mark.long
def test_a_stopped_crossval_goes_on_from_its_last_epoch():
    settings = QUICK | {"trainer": {"max_epochs": 2, "logger": False, "callbacks": [Killer()]}, "run_dir": "cv"}
    Path("log.json").write_text(json.dumps({"epochs": [], "stop at": 3}))
    with pytest.raises(KeyboardInterrupt):
        api.crossval(ROWS, EDGES, **settings)
    Path("log.json").write_text(json.dumps({"epochs": []}))
    resumed = api.crossval(ROWS, EDGES, **settings)
    assert json.loads(Path("log.json").read_text())["epochs"] == ["2.1"]
    assert resumed.summary.folds[0] == 2
    split = api.Fold(134, 33)
    api.fit(
        ROWS,
        EDGES,
        model="RDGCN",
        pictures=False,
        data={"horizon": 2, "split": split},
        trainer={"max_epochs": 2},
        run_dir="one",
    )
    assert metrics_of("one")["domains"] == metrics_of("cv/folds/2")["domains"]
    torch.testing.assert_close(weights_of("one/checkpoints/last.ckpt"), weights_of("cv/folds/2/checkpoints/last.ckpt"))


def test_a_fold_without_readings_does_not_stop_the_others():
    rows = ROWS.copy()
    rows.iloc[100:110] = np.nan
    found = api.crossval(rows, model="Persistence", cuts=ROWS.index[[100, 105]], pictures=False)
    assert "is empty" in found.failures[1]
    assert found.results.fold.unique().tolist() == [2]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"folds": 0}, "at least 1"),
        ({"folds": 20, "period": 8}, "too few"),
        ({"window": 2}, "too few"),
        ({"cuts": "2031-01-01"}, "can be scored"),
        ({"cuts": "soon"}, "no times"),
    ],
)
def test_folds_that_cannot_work_are_refused(settings, message):
    with pytest.raises(api.UserError, match=message):
        Folding(**settings).splits(SERIES, 12, 2)

"""`tune`: what a trial may read, its record, pruning, and workers that die or share a study."""

import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import yaml
from optuna.trial import TrialState

import shiftcast as api
from lightning_app import catalog
from lightning_app.cycle import study
from lightning_app.cycle.space import Space
from lightning_app.cycle.study import SharedStudy, quiet_optuna
from tests.support import metrics_of, tiny_series, write_files

pytestmark = pytest.mark.filterwarnings("ignore::shiftcast.DataWarning")
ROOT = Path(__file__).parents[2]
SERIES = tiny_series(nodes=3)
ROWS = pd.DataFrame(SERIES.values[..., 0], SERIES.times.rename("time"), SERIES.nodes)
RANGE = Space({"x": {"low": 0.0, "high": 1.0}}).distributions


def test_the_targets_have_no_say_and_a_stopped_search_goes_on_as_an_unbroken_one(monkeypatch):
    changed = ROWS.copy()
    changed.iloc[118:] = changed.iloc[118:].to_numpy()[::-1] * 5  # every row after validation
    space = {"model.learning_rate": {"low": 1e-3, "high": 1.0, "log": True}, "data.history": [3, 12]}
    settings = {
        "model": api.RDGCN(reaction=False),
        "trials": 3,
        "space": space,
        "trainer": {"max_epochs": 1, "logger": False},
    }
    whole = api.tune(ROWS, run_dir="a", **settings)

    started, start = [], api.RDGCN.on_train_start

    def stop_the_second(model):
        started.append(model.learning_rate)
        if len(started) == 2:
            raise KeyboardInterrupt
        start(model)

    monkeypatch.setattr(api.RDGCN, "on_train_start", stop_the_second)
    with pytest.raises(KeyboardInterrupt):
        api.tune(changed, run_dir="b", **settings)
    resumed = api.tune(changed, run_dir="b", **settings)
    assert resumed.trials.state.tolist() == ["complete", "interrupted", "complete", "complete"]
    assert started == whole.trials["model.learning_rate"][[0, 1, 1, 2]].tolist()
    assert started[0] == 0.003  # the settings as given come first
    assert resumed.best == whole.best
    assert resumed.trials["val/loss"].dropna().tolist() == whole.trials["val/loss"].tolist()
    assert not list(Path().rglob("metrics.json"))
    assert yaml.safe_load(whole.config.read_text())["model"]["init_args"]["reaction"] is False


def test_best_yaml_repeats_the_best_trial_and_a_failed_trial_is_on_record(shiftcast):
    flags = [*write_files(Path(), SERIES), "--model=Drift", "--pictures=false", "--run_dir=t", "--trials=4"]
    printed = shiftcast("tune", *flags, "--space", "{model.span: [0, 1]}")
    trials = pd.read_csv("t/trials.csv")
    assert set(trials.state[trials["model.span"] == 0]) == {"failed"}
    assert "trials failed, the first because Drift's span is 0" in printed
    shiftcast("fit", "--config=t/best.yaml", "--run_dir=best")
    scores = metrics_of("best")
    assert scores.get("frozen", scores["domains"])["source"]["mae"] == pytest.approx(trials["val/loss"].min())
    assert "nothing to search" in shiftcast("tune", *flags, status=2)
    assert "did you mean model.span" in shiftcast("tune", *flags, "--space={model.spam: [1]}", status=2)
    assert "no flag that `tune` can search" in shiftcast("tune", *flags, "--space={data.horizon: [1]}", status=2)


def test_a_trial_that_lags_behind_is_pruned(monkeypatch):
    monkeypatch.setattr(study, "_UNPRUNED_TRIALS", 1)
    settings = {
        "model": "RDGCN",
        "space": {"model.learning_rate": [9.0]},
        "trainer": {"max_epochs": 8, "logger": False},
    }
    trials = api.tune(ROWS, trials=2, **settings).trials
    assert (trials.state.tolist(), trials.epochs.tolist()) == (["complete", "pruned"], [8, 2])


@pytest.mark.parametrize("storage", [None, "shared.log", "sqlite:///shared.db"])
def test_workers_share_a_study_and_take_over_from_a_dead_one(storage, monkeypatch):
    with quiet_optuna():
        first, second = (SharedStudy(Path(name if storage else "a"), storage, "s", {"k": 1}, 0) for name in "ab")
        with first.next_trial(2, RANGE, {"x": 0.5}) as one, second.next_trial(2, RANGE, {"x": 0.5}) as two:
            assert one.params == {"x": 0.5} != two.params
            first.finish(one, TrialState.COMPLETE, 1.0)
            with first.next_trial(2, RANGE, {}) as third:
                assert third is None
        monkeypatch.setattr(study, "_SILENCE", 0 if storage else 1e9)  # in one folder, its lock tells
        with first.next_trial(2, RANGE, {}) as again:
            assert (again.number, again.params) == (2, two.params)
        with pytest.raises(api.UserError, match="differs in k"):
            SharedStudy(Path("a"), storage, "s", {"k": 2}, 0)


def test_each_models_space_names_its_own_arguments():
    for entry in catalog.subclasses("Forecaster").values():
        if "search_space" in vars(kind := entry.load()):
            own = {f"model.{name}" for name in kind().init_args}
            assert {name for name in Space(kind.search_space).ranges if name.startswith("model.")} <= own


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "count", "mark"), [("crossval", "--folds=3", "folds/2"), ("tune", "--trials=3", "trials/1")]
)
def test_two_workers_finish_the_work_of_a_killed_one(command, count, mark, monkeypatch):

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    flags = [command, count, *write_files(Path()), "--model=RDGCN", "--trainer.max_epochs=40", "--patience=null"]
    flags += ["--pictures=false", "--run_dir=work"]
    line = [sys.executable, "-c", "import sys; from lightning_app.main import main; sys.exit(main())", *flags]
    with subprocess.Popen(line) as doomed:
        while not Path("work", mark, "checkpoints/best.ckpt").exists():
            assert doomed.poll() is None
            time.sleep(0.01)
        doomed.kill()
    finished = next(Path("work").glob(f"*/{int(mark[-1]) - 1}/checkpoints/last.ckpt"))
    written = finished.stat().st_mtime_ns
    assert [worker.wait() for worker in [subprocess.Popen(line) for _ in range(2)]] == [0, 0]
    assert finished.stat().st_mtime_ns == written
    if command == "tune":
        assert pd.read_csv("work/trials.csv").state.tolist() == ["complete", "interrupted", "complete", "complete"]
    else:
        assert pd.read_csv("work/summary.csv").folds[0] == 3

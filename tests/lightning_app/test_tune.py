"""`tune`: what a trial may read, its record, pruning, and trials that fail or are killed."""

import errno
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import yaml

import shiftcast as api
from lightning_app.cli import catalog
from lightning_app.selection import study
from lightning_app.selection.space import Space
from tests.support import metrics_of, tiny_series, write_files

pytestmark = pytest.mark.filterwarnings("ignore::shiftcast.DataWarning")
ROOT = Path(__file__).parents[2]
SERIES = tiny_series(nodes=3)
ROWS = pd.DataFrame(SERIES.values[..., 0], SERIES.times.rename("time"), SERIES.nodes)
QUICK = {"model": "RDGCN", "space": {"model.learning_rate": [0.5]}, "run_dir": "t"}
QUICK["trainer"] = {"max_epochs": 1, "logger": False}


@pytest.mark.long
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


@pytest.mark.long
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


def test_a_trial_that_crashes_is_on_record_and_is_not_run_again(monkeypatch):
    started = []

    def crash(model):
        started.append(model.learning_rate)
        if model.learning_rate == 0.5:
            raise RuntimeError("a bug")

    monkeypatch.setattr(api.RDGCN, "on_train_start", crash)
    for _ in range(2):
        found = api.tune(ROWS, trials=2, **QUICK)
    assert (started, found.trials.state.tolist()) == ([0.003, 0.5], ["complete", "failed"])
    assert found.trials.error[1] == "it raised RuntimeError: a bug"
    assert "in crash" in Path("t/trials/1/error.txt").read_text()
    assert not list(Path().rglob("final.ckpt"))
    assert "refit" not in yaml.safe_load(found.config.read_text())


@pytest.mark.long
def test_a_full_disk_stops_the_search_and_costs_no_trial(monkeypatch):
    def fill_the_disk(path, content, write=Path.write_bytes):
        if path.suffix == ".ckpt":
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    api.tune(ROWS, trials=1, **QUICK)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_the_disk)
        with pytest.raises(api.UserError, match="No space left"):
            api.tune(ROWS, trials=2, **QUICK)
    assert api.tune(ROWS, trials=2, **QUICK).trials.state.tolist() == ["complete", "interrupted", "complete"]


def test_readings_that_change_end_the_search_and_fail_no_trial(monkeypatch):
    ROWS.to_csv("rows.csv")
    monkeypatch.setattr(api.RDGCN, "on_train_end", lambda model: (ROWS + 1).round(2).to_csv("rows.csv"))
    with pytest.raises(api.UserError, match="changed while"):
        api.tune("rows.csv", trials=2, **QUICK)
    assert pd.read_csv("t/trials.csv").state.tolist() == ["complete"]


def test_overwrite_is_refused_where_it_would_leave_the_study_as_it_is():
    api.tune(ROWS, trials=1, storage="shared.log", overwrite=True, **QUICK)
    with pytest.raises(api.UserError, match="another --study"):
        api.tune(ROWS, trials=1, storage="shared.log", overwrite=True, **QUICK)
    assert Path("t/best.yaml").exists()


def test_trials_with_other_histories_are_judged_on_the_same_windows():
    split = api.WeekdayWeekend(validation=0.7)  # the validation rows begin on a Friday, and go on after the weekend
    settings = {"model": "Persistence", "data": {"split": split, "history": 2}, "trainer": {"logger": False}}
    trials = api.tune(ROWS, trials=2, space={"data.history": [24]}, **settings).trials
    assert trials["val/loss"][0] == trials["val/loss"][1]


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

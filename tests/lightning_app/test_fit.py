"""Training through the command."""

import json
import shutil
import subprocess
from copy import deepcopy
from pathlib import Path

import pytest
import torch
import yaml

from models.baselines.dlinear import DLinear
from tests.support import COMMAND, QUIET, metrics_of, on_two_ranks, tiny_series, weights_of, write_files

RDGCN = ["--model=RDGCN", "--data.split=WeekdayWeekend", "--data.batch_size=16", "--trainer.max_epochs=3"]
UNTESTED = ["--test_after_fit=false", "--trainer.logger=false"]


def same_weights(first, second, **tolerance):
    ours, theirs = (weights_of(f"{run}/checkpoints/last.ckpt") for run in (first, second))
    return all(torch.allclose(ours[key], theirs[key], **({"rtol": 0, "atol": 0} | tolerance)) for key in ours)


@pytest.mark.long
def test_a_run_folder_is_complete_movable_and_never_overwritten_unasked(shiftcast, tmp_path):
    printed = shiftcast("fit", *RDGCN, *write_files(tmp_path), "--run_dir=run")
    assert all(word in printed for word in ("weekend", "Persistence", "SeasonalMedian", "report.html"))
    files = {"config.yaml", "checkpoints", "tensorboard", "tables", "metrics.json", "report.html"}
    assert {path.name for path in Path("run").iterdir()} == files
    metrics = metrics_of("run")
    source, weekend = metrics["domains"].values()
    assert (metrics["format"], metrics["model"], metrics["parameters"], weekend["count"]) == (1, "RDGCN", 20, 240)
    assert metrics["discrepancy"] == {"weekend": abs(weekend["mae"] - source["mae"])}

    assert "--overwrite" in shiftcast("fit", "--config=run/config.yaml", "--run_dir=run", status=2)
    assert "finished run" in shiftcast("test", "--ckpt_path=run/checkpoints/best.ckpt", "--run_dir=run", status=2)
    shutil.move("run/checkpoints/best.ckpt", "alone.ckpt")
    Path("edges.csv").unlink()
    shiftcast("test", "--ckpt_path=alone.ckpt", "--data.batch_size=7", "--run_dir=again")
    assert metrics_of("again")["domains"]["weekend"]["mae"] == pytest.approx(weekend["mae"], rel=1e-12)
    config = yaml.safe_load(Path("again/config.yaml").read_text())
    assert (config["data"]["batch_size"], config["trainer"]["max_epochs"]) == (7, 3)
    assert f"{source['mae']:.4f}"[:-1] in shiftcast("validate", "--ckpt_path=alone.ckpt")


@pytest.mark.parametrize(
    ("losses", "improving"),
    [([5, 1, 3, 3, 3, 3, 3, 3], False), ([5, 4, 4, 4, 4, 4, 3, 3.5], True), ([5, 4, 4, 4, 4, 4, 3.99, 3.98], False)],
)
def test_validations_within_an_epoch_keep_the_weights_that_they_scored(losses, improving, shiftcast, monkeypatch):
    scored, log = [], DLinear.log

    def scripted(model, name, value, **settings):
        if name == "val/loss" and model.trainer.state.fn == "fit" and not model.trainer.sanity_checking:
            value = float(losses[len(scored)])
            scored.append(deepcopy(model.state_dict()))
        log(model, name, value, **settings)

    monkeypatch.setattr(DLinear, "log", scripted)
    flags = ["--model=DLinear", *write_files(Path()), "--data.batch_size=12", "--refit=false", "--trainer.max_steps=16"]
    shiftcast(
        "fit", *flags, "--trainer.val_check_interval=2", "--trainer.check_val_every_n_epoch=null", "--run_dir=run"
    )
    best = weights_of("run/checkpoints/best.ckpt")
    torch.testing.assert_close(best, scored[losses.index(min(losses))], rtol=0, atol=0)
    assert metrics_of("run")["training"]["still_improving"] is improving


@pytest.mark.long
def test_lightnings_debugging_flags_and_checkpoint_callback_work_and_a_run_can_be_tested_later(shiftcast, tmp_path):
    flags = ["--model=RDGCN", *write_files(tmp_path), "--data.batch_size=8", "--pictures=false", "--run_dir=run"]
    shiftcast("fit", *flags, "--trainer.fast_dev_run=true")
    assert list(metrics_of("run")["domains"]) == ["source", "test0", "overall"]
    shiftcast("fit", *flags, "--overwrite", "--trainer.precision=16-true", status=2)
    assert Path("run/metrics.json").exists()
    own = ["--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.dirpath=mine", "--trainer.max_epochs=1"]
    shiftcast("fit", *flags, *own, "--overwrite", "--test_after_fit=false")
    assert list(Path("mine").glob("*.ckpt"))
    shiftcast("test", "--ckpt_path=run/checkpoints/best.ckpt", "--run_dir=run")
    assert len(metrics_of("run")["domains"]) == 5


def test_weekend_values_cannot_change_the_weights_and_one_seed_gives_one_result(shiftcast, tmp_path):
    series = tiny_series(gaps=0.2)
    flags = [*RDGCN, *UNTESTED, *write_files(tmp_path, series)]
    shiftcast("fit", *flags, "--run_dir=first")
    shiftcast("fit", *flags, "--seed_everything=1", "--run_dir=other_seed")
    series.values[series.times.day_of_week >= 5] *= 3
    write_files(tmp_path, series)
    shiftcast("fit", *flags, "--run_dir=second")
    assert same_weights("first", "second")
    assert not same_weights("first", "other_seed")
    first, second = (torch.load(f"{run}/checkpoints/best.ckpt")["callbacks"] for run in ("first", "second"))
    torch.testing.assert_close(first["ShiftMonitor"], second["ShiftMonitor"])
    assert first["BestAndLast"] == second["BestAndLast"]


def test_resuming_reaches_the_weights_of_an_unbroken_run(shiftcast, tmp_path):
    flags = [*RDGCN, *UNTESTED, *write_files(tmp_path), "--model.optimizer=AdamW", "--model.scheduler=ExponentialLR"]
    flags += ["--model.scheduler.gamma=0.5"]
    shiftcast("fit", *flags, "--run_dir=unbroken")
    shiftcast("fit", *flags, "--trainer.max_epochs=1", "--run_dir=broken")
    shiftcast("fit", "--ckpt_path=broken/checkpoints/last.ckpt", "--trainer.max_epochs=3")
    assert same_weights("unbroken", "broken")


def test_flags_win_on_resume_and_other_data_gets_a_best_checkpoint_of_its_own(shiftcast, tmp_path):
    shiftcast(
        "fit",
        *RDGCN,
        *write_files(tmp_path),
        "--trainer.max_steps=2",
        "--intervals=0.9",
        "--pictures=false",
        "--run_dir=a",
    )
    larger = tiny_series()
    larger.values[:] *= 3
    resume = ["fit", "--ckpt_path=a/checkpoints/last.ckpt", "--trainer.max_steps=-1", *UNTESTED]
    shiftcast(
        *resume, *write_files(tmp_path / "new", larger), "--model.learning_rate=0.001", "--patience=7", "--run_dir=b"
    )
    best = torch.load("b/checkpoints/best.ckpt")
    assert best["shiftcast"]["config"]["data"]["series"] == str(tmp_path / "new/series.csv")
    assert best["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(0.001)
    assert [state["patience"] for state in best["callbacks"].values() if "patience" in state] == [7]
    assert "cannot change its optimizer" in shiftcast(*resume, "--model.optimizer=SGD", status=2)
    shiftcast(*resume, "--run_dir=a")
    assert not Path("a/metrics.json").exists()  # they were the scores of the earlier weights


def test_bf16_mixed_scores_within_one_percent_of_float32(shiftcast, tmp_path):
    for precision in ("32-true", "bf16-mixed"):
        shiftcast("fit", *RDGCN, *write_files(tmp_path), f"--trainer.precision={precision}", f"--run_dir={precision}")
    full, mixed = (metrics_of(run)["domains"]["weekend"]["mae"] for run in ("32-true", "bf16-mixed"))
    assert mixed == pytest.approx(full, rel=0.01)


@pytest.mark.long
def test_two_ranks_train_score_and_predict_as_one_process_does(shiftcast, tmp_path):
    series = tiny_series(gaps=0.3)  # so the ranks' batches hold different numbers of values
    flags = [*RDGCN, *write_files(tmp_path, series), "--data.horizon=2", "--model.optimizer=SGD", "--intervals=0.8"]
    shiftcast("fit", *flags, "--run_dir=one")
    predict = ["predict", "--ckpt_path=one/checkpoints/best.ckpt", "--backtest"]
    shiftcast(*predict, "--output=one.csv")
    maml = [
        "--trainer.callbacks+=MAML",
        "--trainer.callbacks.iterations=3",
        "--trainer.callbacks+=tests.probes.SaveEachRank",
    ]
    on_two_ranks(
        ["fit", *flags, "--data.batch_size=8", "--run_dir=two"],
        ["test", "--ckpt_path=one/checkpoints/best.ckpt", "--data.batch_size=5", "--run_dir=scored"],
        [*predict, "--output=two.csv"],
        ["fit", *flags, *maml, *UNTESTED, "--run_dir=maml"],
    )
    assert same_weights("one", "two", atol=1e-6)
    one, scored = (metrics_of(run)["domains"] for run in ("one", "scored"))
    assert json.loads(shiftcast("inspect", "--config=one/config.yaml", "--json"))["windows"]["weekend"] % 2 == 1
    for domain, scores in one.items():
        for name in ("count", "mae", "rmse", "coverage", "width"):
            assert scored[domain][name] == pytest.approx(scores[name], rel=1e-9)
    assert Path("two.csv").read_text() == Path("one.csv").read_text()
    first, second = (torch.load(f"weights-start-{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["dynamics.diffusion.coefficient"].all()


@pytest.mark.long
def test_the_installed_command_runs_a_users_own_model_on_two_devices_beside_their_models_py(tmp_path):
    Path("models.py").write_text("raise SystemExit('the user has a models.py of their own')")
    shutil.copy(Path(__file__).parent.parent / "own_model.py", "mine.py")
    Path("mine.yaml").write_text("model: {class_path: mine.Linear, init_args: {bias: false}}\ntrainer: {max_epochs: 2}")
    command = [COMMAND, "fit", "--config=mine.yaml", *write_files(tmp_path), *QUIET, "--trainer.devices=2"]
    subprocess.run(command, check=True, timeout=300)
    (run,) = Path("runs").glob("*/*")
    assert (metrics_of(run)["model"], metrics_of(run)["parameters"]) == ("Linear", 12)


@pytest.mark.realdata
@pytest.mark.long
def test_rdgcn_beats_persistence_on_the_los_angeles_weekend(shiftcast):
    shiftcast("fit", "--config=rdgcn/metr_la_week", "--trainer.max_epochs=25", "--run_dir=run")
    metrics = metrics_of("run")
    persistence = metrics["baselines"]["Persistence"]["weekend"]
    assert (persistence["count"], round(persistence["mae"], 4), round(persistence["rmse"], 4)) == (
        119_232,
        2.2357,
        3.8515,
    )
    assert metrics["domains"]["weekend"]["mae"] <= 2.16


@pytest.mark.realdata
@pytest.mark.parametrize(("option", "count", "mae"), [("false", 92_355, 2.3157), ("true", 92_058, 2.3095)])
def test_outages_are_never_scored(shiftcast, real_data, option, count, mae):
    folder = real_data / "metr-la-week"
    files = ["--data.series", folder / "speed-with-outages.csv", "--data.edges", folder / "edges.csv"]
    flags = ["--data.missing=0", "--data.history=1", f"--data.require_last_input={option}", "--run_dir=run"]
    shiftcast("fit", *RDGCN, *files, *flags)
    persistence = metrics_of("run")["baselines"]["Persistence"]["weekend"]
    assert (persistence["count"], round(persistence["mae"], 4)) == (count, mae)


@pytest.mark.long
def test_rdgcn_beats_persistence_on_the_simulated_weekend(shiftcast):
    printed = shiftcast("fit", "--config=rdgcn/simulated_roads", "--trainer.max_epochs=8", "--run_dir=run")
    assert "simulated-roads" in printed
    metrics = metrics_of("run")
    assert metrics["domains"]["weekend"]["mae"] < 0.95 * metrics["baselines"]["Persistence"]["weekend"]["mae"]


def test_targets_may_be_named_and_bounded_by_years(shiftcast, tmp_path):
    flags = write_files(tmp_path, tiny_series(48, frequency="MS", start="2014-01-01"))
    split = ["--data.split=DateRanges", "--data.split.targets={2016: [2016-01-01, 2016-12-31], 2017: [2017, 2017]}"]
    printed = shiftcast("fit", *flags, *split, "--model=Persistence", "--pictures=false", "--run_dir=a")
    assert [metrics_of("a")["domains"][year]["count"] for year in ("2016", "2017")] == [60, 60]
    assert " 2017 " in printed

"""Every model through every command on an accelerator. The stand-in enforces CUDA's and MPS's rules together."""

import json
import os
import pkgutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from lightning_app import api
from lightning_app.predict.predictor import Predictor
from models.analysis.influence import Influence
from models.forecaster import Forecaster
from tests.devices.tensor import changed
from tests.models.test_contract import ENTRIES, TINY, build, flags_for
from tests.support import metrics_of, tiny_series, write_files

EARLIER = "models.legacy._hybrid.Hybrid"  # of released checkpoints
# transformers refuses a kind of device that it does not know
NAMES = [name for name in ENTRIES if name != "Chronos" or os.environ.get("TEST_DEVICE") == "gpu"]
every_model = pytest.mark.parametrize("name", [*NAMES, EARLIER])
BRIEF = ["--trainer.max_epochs=-1", "--trainer.max_steps=2", "--trainer.logger=false", "--pictures=false"]
BEST = "--ckpt_path=fit/checkpoints/best.ckpt"


@pytest.fixture
def on_device(shiftcast, accelerator, monkeypatch):
    """Run a command on the accelerator, and check that it forecast there."""
    seen, forecast = set(), Forecaster._checked

    def watched(model, make, batch):
        seen.add(batch.history.device.type)
        return forecast(model, make, batch)

    def run(command, *flags, mps=True):
        seen.clear()
        with changed(mps=mps):
            printed = shiftcast(command, *flags, f"--trainer.accelerator={accelerator}", "--trainer.devices=1")
        assert accelerator in seen
        return printed

    monkeypatch.setattr(Forecaster, "_checked", watched)
    return run


def maes(folder):
    metrics = metrics_of(folder)
    tables = {"model": metrics["domains"], **metrics["baselines"]}
    return {(name, domain): scores["mae"] for name, table in tables.items() for domain, scores in table.items()}


def assert_alike(first, second):
    numbers = [name for name in first if name == "forecast" or name.startswith("q0.")]
    np.testing.assert_allclose(first[numbers], second[numbers], rtol=5e-3, atol=5e-3)


@every_model
def test_fit_validate_test_predict_and_explain_agree_with_the_cpu(name, on_device, shiftcast, device, tmp_path):
    flags = [*flags_for(name, tmp_path), *BRIEF, "--intervals=0.8", "--blend=true", "--trainer.gradient_clip_val=5"]
    on_device("fit", *flags, "--pictures=true", "--run_dir=fit")
    on_device("validate", BEST, "--run_dir=validate")
    on_device("test", BEST, "--pictures=false", "--run_dir=test", mps=False)
    shiftcast("test", BEST, "--pictures=false", "--run_dir=cpu")
    assert maes("fit") == pytest.approx(maes("cpu"), rel=5e-3)
    assert maes("test") == pytest.approx(maes("cpu"), rel=5e-3)

    on_device("predict", BEST, "--output=device.csv")
    assert_alike(pd.read_csv("device.csv"), expected := api.load("fit").predict())
    with changed(mps=True):
        assert_alike((loaded := api.load("fit", device=device)).predict(), expected)
        check_influence(loaded.module, build(flags).datamodule, device)
    if name not in ("RollingMedian", "SeasonalMedian"):  # they read no history, so there is nothing to explain
        assert json.loads(shiftcast("explain", BEST, "--node=n1", "--steps=2", "--windows=2", "--json"))


def check_influence(model, data, device):
    """The command explains on the CPU, but a caller's model may be anywhere."""
    model.attach(data)
    batch = data.val_dataloader().windows.sample(2)
    there = Influence(model, batch.to(device), 1).effects([0, 1]).cpu()
    torch.testing.assert_close(there, Influence(model.cpu(), batch, 1).effects([0, 1]), rtol=0.02, atol=0.02)


def covariate_flags(name):
    """A past, two future and a static covariate, if the model reads any."""
    if not (ENTRIES[name].load() if name in ENTRIES else pkgutil.resolve_name(name)).reads_covariates:
        return []
    times, rng = pd.date_range("2024-01-04", periods=120, freq="1h", name="time"), np.random.default_rng(0)
    columns = {"rain": rng.random(120), "price": rng.random(120), "event": rng.choice(["none", "fair"], 120)}
    pd.DataFrame(columns, times).to_csv("town.csv")
    Path("sites.csv").write_text("id,area\n" + "".join(f"n{i},{i * i}\n" for i in range(6)))
    return [
        "--data.covariates=town.csv",
        "--data.future=[price,event]",
        *["--data.static=sites.csv"] * (name != "Chronos"),
    ]


@every_model
def test_covariates_quantile_loss_maml_refit_and_init_from(name, on_device, device, tmp_path):
    flags = [*flags_for(name, tmp_path), *BRIEF, *covariate_flags(name), "--model.loss=Quantile", "--data.holidays=US"]
    if name not in ("LightGBM", "SuEIR", "STSuEIR"):  # they fit quantiles without training steps
        flags += ["--trainer.callbacks+=MAML", "--trainer.callbacks.iterations=1"]
    on_device("fit", *flags, "--monitor=false", "--refit", "--run_dir=fit")
    assert metrics_of("fit")["domains"]["overall"]["pinball"] > 0
    with changed(mps=True):
        assert_alike(*(api.load("fit/checkpoints/final.ckpt", device=each).predict() for each in (device, "cpu")))

    nodes = ("n0", "n1", "n3", "n4", "n5")
    Path("population.csv").write_text("node,population\n" + "".join(f"{node},100000\n" for node in nodes))
    other = write_files(Path("other"), replace(tiny_series(steps=96, seed=1), nodes=nodes))
    other += ["--data.population=population.csv"] if name.endswith("SuEIR") else []
    on_device("fit", "--init_from=fit", *other, *BRIEF, "--refit=false", "--test_after_fit=false", "--run_dir=tuned")
    assert api.load("tuned").module.info.nodes == nodes


@every_model
def test_float16_makes_every_update_and_bfloat16_resumes_the_run(name, on_device, tmp_path):
    flags = [*flags_for(name, tmp_path), *BRIEF, "--monitor=false", "--trainer.precision=16-mixed"]
    on_device("fit", *flags, "--run_dir=fit", mps=False)
    training = metrics_of("fit")["training"]
    assert training["updates"] == training["steps"]
    again = ["--ckpt_path=fit/checkpoints/last.ckpt", "--trainer.max_steps=3"] if training["steps"] else flags
    on_device("fit", *again, "--trainer.precision=bf16-mixed", "--run_dir=again", mps=False)
    assert metrics_of("again")["training"]["updates"] == (3 if training["steps"] else 0)


@every_model
def test_crossval_and_tune(name, on_device, tmp_path, monkeypatch):
    monkeypatch.setattr("lightning_app.selection.fold_results.png", lambda figure: b"")
    flags = [*flags_for(name, tmp_path), *BRIEF, "--trainer.enable_progress_bar=false", "--monitor=false"]
    on_device("crossval", *flags, "--folds=2", "--period=6", "--run_dir=folds")
    assert len(list(Path("folds").glob("folds/*/metrics.json"))) == 2
    stepless = name in ENTRIES and ENTRIES[name].load().fitted_by
    space = "{trainer.max_steps: [1, 2]}" if stepless else "{model.learning_rate: [0.001, 0.002]}"
    on_device("tune", *flags, "--trials=2", f"--space={space}", "--run_dir=search")
    assert Path("search/best.yaml").exists()


def test_benchmark(shiftcast, accelerator, tmp_path):
    flags_for("Persistence", tmp_path)
    probe = {"accelerator": accelerator, "record": str(tmp_path / "devices.txt")}
    flags = {"data.series": "series.csv", "data.edges": "edges.csv", "data.horizon": 3, "pictures": False}
    flags |= {"trainer.accelerator": accelerator, "trainer.devices": 1, "trainer.max_steps": 2}
    flags |= {"trainer.callbacks+": {"class_path": "tests.devices.probe.OnAccelerator", "init_args": probe}}
    methods = {name: {"config": str(f)} if (f := TINY / f"{name}.yaml").exists() else {"model": name} for name in NAMES}
    Path("grid.yaml").write_text(yaml.safe_dump({"methods": methods, "flags": flags}))
    shiftcast("benchmark", "--config=grid.yaml", "--run_dir=out", f"--jobs={max(1, os.cpu_count() // 2)}")
    assert Path("devices.txt").read_text().split() == [accelerator] * len(NAMES)


def test_hybrid_trains_on_samples_of_a_large_graph(on_device, shiftcast, tmp_path):
    flags = [*write_files(tmp_path, tiny_series(steps=60, nodes=1100)), *BRIEF, "--data.horizon=2"]
    on_device("fit", *flags, "--run_dir=fit")
    shiftcast("test", BEST, "--run_dir=cpu")
    assert maes("fit") == pytest.approx(maes("cpu"), rel=5e-3)


def test_rollout_and_an_unseen_graph(on_device, shiftcast, tmp_path):
    flags = [f"--config={TINY / 'DeepGraphONet.yaml'}", *write_files(tmp_path, tiny_series(nodes=8)), *BRIEF]
    flags += ["--data.split=Subgraph", "--data.split.seen=4", "--data.split.unseen=6", "--trainer.callbacks+=Rollout"]
    on_device("fit", *flags, "--model.resolution_independent=true", "--run_dir=fit")
    shiftcast("test", BEST, "--run_dir=cpu")
    assert metrics_of("fit")["rollout"].keys() == metrics_of("cpu")["rollout"].keys() != set()
    assert maes("fit") == pytest.approx(maes("cpu"), rel=5e-3)
    on_device("predict", BEST, "--at=[20min,40min]", "--output=between.csv", "--plot=between.png")
    assert len(pd.read_csv("between.csv")) == 16


@pytest.mark.parametrize("remedy", ["--model.revin=true", "--trainer.callbacks+=TestTimeAdaptation", "--watch=1"])
def test_remedies_and_watching_agree_with_the_cpu(remedy, on_device, shiftcast, tmp_path):
    flags = [*flags_for("STID", tmp_path), *BRIEF, "--trainer.logger=true", "--model.loss=InvariantVariance", remedy]
    on_device("fit", *flags, "--run_dir=fit")
    shiftcast("test", BEST, "--run_dir=cpu")
    assert maes("fit") == pytest.approx(maes("cpu"), rel=5e-3)


def test_experts_totals_risks_paths_and_a_state_agree_with_the_cpu(on_device, shiftcast, device, tmp_path):
    Path("groups.csv").write_text("node,group\n" + "".join(f"n{i},g{i % 2}\n" for i in range(4)))
    flags = [*flags_for("Hybrid", tmp_path), *BRIEF, "--experts=[DLinear]", "--data.groups=groups.csv"]
    on_device("fit", *flags, "--intervals=0.8", "--run_dir=fit")
    shiftcast("test", BEST, "--run_dir=cpu")
    assert maes("fit") == pytest.approx(maes("cpu"), rel=5e-3)

    rows, found = pd.read_csv("series.csv"), []
    for each in (device, "cpu"):
        with changed(mps=True):
            live = api.load("fit", device=each).start(rows[:-2], exceed=float(rows.n0.median()))
            live.update(rows[-2:])
            live.save("live.state")
            found.append((live.forecast(), live.sample(20)))
    for there, here in zip(*found, strict=True):
        assert_alike(there, here)
    assert list(found[0][0].p_exceed) == pytest.approx(list(found[1][0].p_exceed), abs=0.02, nan_ok=True)
    assert_alike(Predictor.load("live.state", api.load("fit", device=device)).forecast(), found[1][0])

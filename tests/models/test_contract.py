"""What holds for every model. tiny/<Model>.yaml may give a model smaller settings or other data flags."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import seed_everything

from datamodules.stored.arguments import plain
from lightning_app.cli import catalog
from lightning_app.cli.lightning_cli import ShiftcastCLI
from models.losses import L1, MSE
from tests.support import metrics_of, on_two_ranks, plain_trainer, tiny_series, write_files

ENTRIES = catalog.subclasses("Forecaster")
TINY = Path(__file__).parent / "tiny"
every_model = pytest.mark.parametrize("name", ENTRIES)


def flags_for(name, folder):
    """Five nodes, one of them isolated, with 5% of the readings missing."""
    files = write_files(folder, tiny_series(steps=96, gaps=0.05))
    (folder / "population.csv").write_text("node,population\n" + "".join(f"n{i},100000\n" for i in range(5)))
    common = folder / "common.yaml"
    common.write_text("data: {horizon: 3, batch_size: 16, split: {class_path: Chronological, init_args: {periods: 1}}}")
    tiny = TINY / f"{name}.yaml"
    return [f"--config={common}", f"--config={tiny}" if tiny.exists() else f"--model={name}", *files]


def build(flags):
    cli = ShiftcastCLI("fit", flags)
    cli.model.attach(cli.datamodule)
    return cli


@every_model
@pytest.mark.long
def test_fit_checkpoint_test_and_predict_agree(name, shiftcast, tmp_path):
    quick = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=2", "--trainer.logger=false", "--pictures=false"]
    shiftcast("fit", *flags_for(name, tmp_path), *quick, "--run_dir=fit")
    shiftcast("test", "--ckpt_path=fit/checkpoints/best.ckpt", "--run_dir=test")
    fitted = metrics_of("fit")
    assert fitted["model"] == name
    assert metrics_of("test")["domains"] == fitted["domains"]

    shiftcast("predict", "--ckpt_path=fit/checkpoints/best.ckpt", "--backtest", "--output=forecast.parquet")
    truth = pd.read_csv("series.csv", parse_dates=["time"])
    rows = pd.read_parquet("forecast.parquet").merge(truth.melt("time", var_name="node"), on=["time", "node"])
    horizon, first_target = len(fitted["domains"]["overall"]["by_step"]), round(0.7 * len(truth))
    rows = rows[rows.origin.between(truth.time[first_target - 1], truth.time.iloc[-1 - horizon])].dropna()
    assert len(rows) == fitted["domains"]["overall"]["count"]
    assert (rows.forecast - rows.value).abs().mean() == pytest.approx(fitted["domains"]["overall"]["mae"], rel=1e-3)


@every_model
@pytest.mark.long
def test_a_plain_trainer_fits_and_saves_it_and_load_from_checkpoint_gives_the_same_forecast(name, tmp_path):
    parsed = ShiftcastCLI("fit", flags_for(name, tmp_path))
    kind, data = type(parsed.model), parsed.datamodule
    changes = {"loss": MSE() if issubclass(MSE, kind.fitted_by or MSE) else L1()} | (
        {} if kind.fitted_by else {"learning_rate": 0.0123}
    )
    model = kind(**parsed.model.init_args | changes)  # and the tiny settings
    trainer = plain_trainer(max_epochs=1, limit_train_batches=2, limit_val_batches=1, limit_test_batches=1)
    trainer.fit(model, data)
    assert trainer.test(model, data, verbose=False)[0]["test/source/mae"] > 0
    trainer.save_checkpoint("model.ckpt")
    again = kind.load_from_checkpoint("model.ckpt")
    assert plain(again.init_args) == plain(model.init_args) != plain(kind().init_args)
    (before,), (after,) = (plain_trainer().predict(each, data) for each in (model, again))
    torch.testing.assert_close(after.point, before.point, rtol=0, atol=0)


@every_model
@pytest.mark.long
def test_learns_and_forecasts_each_window_by_itself_from_its_past_alone(name, tmp_path):
    cli = build(flags_for(name, tmp_path))
    model, data = cli.model, cli.datamodule
    batch = data.train_windows().sample(4)
    assert not batch.history_mask.all()
    if model.trainable_parameters:
        check_overfits(model, data, batch, cli.run.trainer_settings["callbacks"])
    model.eval()
    with torch.no_grad():
        together = model.forecast(batch).point
        alone = model.forecast(batch.select(slice(1, 2))).point
        with torch.autocast("cpu", torch.bfloat16):
            mixed = model.forecast(batch).point
    torch.testing.assert_close(alone, together[1:2], rtol=2e-3, atol=2e-3)
    assert mixed.dtype == torch.float32
    assert (mixed - together).abs().mean() < 0.02 * together.abs().mean()
    check_reads_nothing_past_its_origin(model, data, tmp_path)


def check_reads_nothing_past_its_origin(model, data, folder):
    """It gives one forecast from origin 80 of two series that differ only after it."""
    found = []
    for factor in (1, 3):
        series = tiny_series(steps=96, gaps=0.05)
        series.values[81:] *= factor
        write_files(folder, series)
        model.attach(data := replace(data))
        batch = data.domain_windows("overall").batch(np.array([80]))
        with torch.no_grad():
            found.append((model.forecast(batch).point, batch.target))
    (first, first_target), (second, second_target) = found
    assert not torch.equal(first_target, second_target)
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def check_overfits(model, data, batch, callbacks):
    """Trained on four windows, partly in bf16, its error falls far, and every weight gets a gradient."""
    reached = set()
    weights = {key: weight for key, weight in model.named_parameters() if weight.requires_grad}
    for key, weight in weights.items():
        weight.register_hook(
            lambda gradient, key=key: reached.add(key) if gradient is not None and gradient.any() else None
        )

    def error():
        with torch.no_grad():
            return float((model.eval().forecast(batch).point - batch.target)[batch.target_mask].abs().mean())

    def train(steps, precision):
        trainer = plain_trainer(max_epochs=1, limit_val_batches=0, precision=precision, callbacks=callbacks)
        data.train_dataloader = lambda: torch.utils.data.DataLoader(
            [batch] * steps, batch_size=None, collate_fn=lambda b: b
        )
        trainer.fit(model.train(), datamodule=data)

    seed_everything(0)
    before = error()
    goal = min(max(0.6 * before, 1.5), 0.9 * before)  # one that starts near the noise has less to gain
    model.learning_rate = max(model.learning_rate, 0.02)
    train(2, "bf16-mixed")
    for _ in range(6):
        train(25, "32-true")
        if (after := error()) < goal:
            break
    assert after < goal, (before, after)
    assert reached == set(weights)


@pytest.mark.parametrize("name", [name for name, entry in ENTRIES.items() if "baselines" in entry.module])
@pytest.mark.slow
def test_baselines_take_several_channels(name, tmp_path):
    flags = flags_for(name, tmp_path)
    write_files(tmp_path, tiny_series(steps=96, nodes=4, channels=2))
    cli = build(flags)
    batch = cli.datamodule.train_windows().sample(2)
    with torch.no_grad():
        assert cli.model.eval().forecast(batch).point.shape == batch.target.shape


@pytest.mark.slow
def test_every_trainable_model_trains_with_maml_on_two_ranks(tmp_path):
    """One pair of processes serves all the models. MODELS=A,B in the environment chooses some."""
    chosen = os.environ.get("MODELS", ",".join(ENTRIES)).split(",")
    flags = {name: flags_for(name, tmp_path) for name in chosen}
    trainable = [name for name in chosen if build(flags[name]).model.trainable_parameters]
    maml = ["--trainer.callbacks+=MAML", "--trainer.callbacks.iterations=2", "--trainer.max_epochs=2"]
    maml += ["--test_after_fit=false", "--trainer.callbacks+=tests.probes.SaveEachRank"]
    on_two_ranks(*(["fit", *flags[n], *maml, f"--trainer.callbacks.prefix={n}", f"--run_dir={n}"] for n in trainable))
    assert trainable
    for name in trainable:
        for moment in ("start", "end"):
            first, second = (torch.load(f"{name}-{moment}-{rank}.pt", weights_only=True) for rank in range(2))
            torch.testing.assert_close(first, second, rtol=0, atol=0, msg=f"{name}: the ranks differ at the {moment}")

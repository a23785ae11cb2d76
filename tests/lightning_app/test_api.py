"""`fit`, `load` and `TrainedModel`, as a program uses them."""

import logging
import os
import pickle
import random
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger

import shiftcast as sc
from lightning_app.cli.given import Given
from lightning_app.cli.lightning_cli import ShiftcastCLI
from lightning_app.cli.parser import Parser
from tests.own_model import Linear
from tests.support import metrics_of, tiny_series, weights_of, write_files

QUICK = {"pictures": False, "trainer.max_epochs": 1, "trainer.logger": False, "trainer.accelerator": "cpu"}
LINKS = pd.DataFrame({"from": ["n0", "n1"], "to": ["n1", "n2"]})


def readings(**settings):
    series = tiny_series(**settings)
    return pd.DataFrame(series.values[..., 0], series.times.rename("time"), list(series.nodes))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained") / "run"
    return sc.fit(readings(), LINKS, model="RDGCN", run_dir=folder, data={"horizon": 2}, **QUICK)


@pytest.mark.long
def test_the_command_and_every_way_of_naming_a_model_give_the_same_weights(shiftcast, tmp_path):
    files = write_files(tmp_path)
    shiftcast("fit", *files, "--trainer.max_epochs=1", "--test_after_fit=false", "--seed_everything=3", "--run_dir=c")
    expected = weights_of("c/checkpoints/final.ckpt")
    tables = pd.read_csv("series.csv"), pd.read_csv("edges.csv")
    for model in ("Hybrid", "models.hybrid.Hybrid", sc.Hybrid, sc.Hybrid()):
        fitted = sc.fit(*tables, model=model, seed_everything=3, test_after_fit=False, **QUICK)
        torch.testing.assert_close(fitted.module.state_dict(), expected, rtol=0, atol=0)
    other = sc.fit(*tables, seed_everything=4, test_after_fit=False, **QUICK).module.state_dict()
    assert not all(torch.equal(other[name], expected[name]) for name in expected)


@pytest.mark.parametrize("options", [{}, {"intervals": 0.8}, {"backtest": True, "intervals": 0.8}], ids=str)
def test_python_forecasts_what_the_command_does_with_and_without_a_trainer(trained, shiftcast, options):
    readings().tail(40).to_csv("latest.csv")
    flags = [f"--{name}={value}" for name, value in options.items()]
    shiftcast("predict", f"--ckpt_path={trained.checkpoint}", "--data.series=latest.csv", "--output=f.parquet", *flags)
    expected = pd.read_parquet("f.parquet")
    pd.testing.assert_frame_equal(trained.predict("latest.csv", **options), expected)
    pd.testing.assert_frame_equal(trained.predict("latest.csv", trainer={"accelerator": "cpu"}, **options), expected)
    assert ("q0.9" in expected) == ("intervals" in options)
    assert not Path("forecast.csv").exists()


@pytest.mark.parametrize(
    "options",
    [
        {"model": "RDGCN", "model.loss.delta": 2, "model.loss": "Huber"},
        {"trainer.callbacks+": "MAML", "trainer.callbacks.iterations": 3, "data.na_values": -999},
        {"model.scheduler": None, "patience": None, "data.holidays": None, "trainer.callbacks": None},
        {"config": "demo", "data.dataset.seed": 9},
        {"data.covariate_fill": {"a": "zero"}, "data.covariate_fill.b": "hold"},
    ],
    ids=["an object's argument", "a list's last item", "none", "a named dataset", "a mapping"],
)
def test_keywords_give_the_settings_that_flags_do_without_a_command_line(options, monkeypatch):
    flags = [f"--{name}={'null' if value is None else value}" for name, value in sorted(options.items())]
    expected = ShiftcastCLI("fit", flags).run.config
    monkeypatch.setattr(Parser, "parse_args", None)
    assert ShiftcastCLI("fit", Given.of(keywords=options)).run.config == expected
    assert expected != ShiftcastCLI("fit", Given()).run.config


def test_a_loaded_model_needs_no_trainer_however_its_options_are_spelt(trained, monkeypatch):
    Path("options.yaml").write_text("quantiles: [0.25, 0.75]\ndata: {horizon: 1}")
    monkeypatch.setattr("lightning.pytorch.Trainer.predict", None)
    expected = trained.predict(readings(), quantiles=[0.25, 0.75], data={"horizon": 1})
    assert (len(expected), list(expected)[-2:]) == (5, ["q0.25", "q0.75"])
    for options in ({"quantiles": "[0.25,0.75]", "data.horizon": "1"}, {"config": "options.yaml"}):
        pd.testing.assert_frame_equal(trained.predict(readings(), **options), expected)


def test_a_models_setting_holds_for_one_forecast_or_is_refused(trained):
    table = readings()
    drift = sc.fit(table, model="Drift", test_after_fit=False, **QUICK)
    before = drift.predict(table)
    assert drift.predict(table, **{"model.span": 1}).forecast.tolist() == pytest.approx(
        (2 * table.iloc[-1] - table.iloc[-2]).tolist()
    )
    pd.testing.assert_frame_equal(drift.predict(table), before)
    with pytest.raises(sc.UserError, match="cannot apply"):
        trained.predict(table, **{"model.learning_rate": 0.5})


def process_state():
    generators = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    switches = torch.are_deterministic_algorithms_enabled(), logging.getLogger("lightning.pytorch").level
    return generators, switches, dict(os.environ), list(sys.path), sys.stdout


def test_nothing_is_printed_and_the_process_is_left_as_it_was(capfd, monkeypatch):
    monkeypatch.delenv("PL_GLOBAL_SEED")
    sc.fit(readings(), model="Persistence", run_dir="first", **QUICK)  # imports may set variables of their own
    before = process_state()
    sc.fit(readings(), model=Linear, run_dir="run", **QUICK, trainer={"deterministic": True})
    model = sc.load("run")
    model.predict(readings())
    model.predict(readings(), trainer={"accelerator": "cpu"})
    pickle.loads(pickle.dumps(model))
    assert process_state() == before
    assert tuple(capfd.readouterr()) == ("", "")
    model.predict(readings(), verbose=True)
    assert "Shift monitor" in capfd.readouterr().out


def test_threads_get_the_forecasts_that_one_thread_does(trained):
    tables, stdout = [readings(seed=seed).tail(30) for seed in range(8)], sys.stdout
    expected = [trained.predict(table, intervals=0.9) for table in tables]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda table: trained.predict(table, intervals=0.9), tables))
    assert all(first.equals(second) for first, second in zip(found, expected, strict=True))
    assert not found[0].equals(found[1])
    assert sys.stdout is stdout


def test_a_pickle_and_a_copied_checkpoint_outlive_their_run(trained):
    shutil.copytree(trained.checkpoint.parent.parent, "run")
    blob = pickle.dumps(sc.load("run"))
    shutil.copy("run/checkpoints/final.ckpt", "kept.ckpt")
    shutil.rmtree("run")
    expected = trained.predict(readings(), intervals=0.9)
    for model in (pickle.loads(blob), sc.load("kept.ckpt")):
        pd.testing.assert_frame_equal(model.predict(readings(), intervals=0.9), expected)
    assert pickle.loads(blob).metrics == trained.metrics
    with pytest.raises(sc.UserError, match="no run folder"):
        _ = sc.load("kept.ckpt").metrics


def test_every_kind_of_table_gives_the_same_forecast(trained):
    table = readings().tail(20)
    expected, long = trained.predict(table), table.rename_axis(columns="node").stack()
    arrow = pa.Table.from_pandas(table.reset_index())
    for other in (arrow, arrow.to_batches()[0], long, table.reset_index()):
        assert trained.predict(other).forecast.tolist() == expected.forecast.tolist()
    with pytest.raises(sc.UserError, match="type dict"):
        trained.predict({"n0": [1.0]})
    polars = pytest.importorskip("polars")
    for other in (polars.from_arrow(arrow), polars.from_arrow(arrow).lazy()):
        assert trained.predict(other).forecast.tolist() == expected.forecast.tolist()


def test_a_series_or_an_array_is_fitted_kept_and_forecast():
    table = readings()
    for given, last in ((table.n0, table.n0.tail(1)), (table.to_numpy(), table.iloc[-1])):
        model = sc.fit(given, model="Persistence", data={"horizon": np.int64(2)}, intervals=np.float32(0.9), **QUICK)
        for forecast in (model.predict(given[-12:]), sc.load(model.checkpoint).predict()):
            assert forecast.forecast.tolist() == 2 * last.tolist()
            assert "q0.05" in forecast


class Count(Callback):
    epochs = 0

    def on_train_epoch_end(self, trainer, module):
        self.epochs += 1


def test_models_losses_splits_loggers_and_callbacks_may_be_objects(shiftcast):
    count, logger = Count(), CSVLogger("logs")
    trainer = {"max_epochs": 2, "logger": logger, "callbacks": [count, sc.MAML(iterations=1), sc.Intervals(0.5)]}
    trainer["callbacks"].append(EarlyStopping("val/loss"))  # in place of that of `patience`
    model = Linear(bias=False, loss=sc.MSE(), optimizer=lambda weights, rate: torch.optim.SGD(weights, rate / 100))
    data = {"split": sc.WeekdayWeekend(validation=0.3)}
    fitted = sc.fit(readings(), model=model, trainer=trainer, data=data, pictures=False, run_dir="run")
    assert (fitted.module, count.epochs) == (model, 2)
    assert pd.read_csv(Path(logger.log_dir, "metrics.csv"))["test/weekend/mae"].notna().any()
    assert list(sc.load("run").predict())[-2:] == ["q0.25", "q0.75"]
    assert "split of training" not in shiftcast("test", f"--ckpt_path={fitted.checkpoint}", "--run_dir=again")
    assert metrics_of("again")["domains"] == fitted.metrics["domains"]
    assert "'optimizer' was no plain value" in shiftcast("fit", f"--ckpt_path={fitted.checkpoint}", status=2)
    with pytest.raises(sc.UserError, match="made already"):
        sc.fit(readings(), model=Linear(), **{"model.bias": False})


def test_a_class_from_inside_a_function_takes_arguments_and_needs_no_checkpoint():
    class Local(Linear):
        pass

    options = {"model.bias": False, "model.loss": sc.Quantile(), "trainer.enable_checkpointing": False}
    fitted = sc.fit(readings(), model=Local, **options, **QUICK)
    assert (type(fitted.module), fitted.metrics["parameters"]) == (Local, 12 + 3)
    assert "q0.95" in fitted.predict()


def test_a_stage_of_the_users_own_stays_with_the_model_and_is_never_skipped():
    class Scale(sc.Stage):
        def __init__(self, factor):
            self.factor = factor

        def apply(self, forecast, batch):
            return sc.Forecast(self.factor * forecast.point)

    fitted = sc.fit(readings(), model="Persistence", run_dir="run", trainer={"callbacks": [Scale(2)]}, **QUICK)
    for model in (fitted, sc.load("run", stages=[Scale(2)])):
        for options in ({}, {"trainer.accelerator": "cpu"}):
            assert model.predict(**options).forecast.tolist() == (2 * readings().iloc[-1]).tolist()
    with pytest.raises(sc.UserError, match="cannot be rebuilt"):
        sc.load("run")


def test_warnings_are_data_warnings_and_mistakes_are_user_errors(trained):
    with pytest.warns(sc.DataWarning, match="no reading at all for 'n4'"):
        forecast = trained.predict(readings().assign(n4=np.nan))
    assert "'n4'" in forecast.attrs["warnings"][0]
    for options in ({"intervals": 90}, {"intervalls": 0.9}, {"data": {"batch_size": "many"}}, {"backtest": None}):
        with pytest.raises(sc.UserError):
            trained.predict(readings(), **options)
    with pytest.raises(sc.UserError, match="whole steps"):
        trained.predict(readings(), at="5min")


def test_a_name_in_place_of_an_object_is_refused_by_a_constructor():
    for make in (lambda: sc.RDGCN(loss="MSE"), lambda: sc.NetworkDataModule(split="Seasons")):
        with pytest.raises(sc.UserError, match="give an object"):
            make()


def test_a_forecast_needs_no_code_that_only_training_used(shiftcast, tmp_path, monkeypatch):
    Path("notes.py").write_text("from lightning.pytorch import Callback\nclass Notes(Callback): pass")
    flags = ["--model=Persistence", "--trainer.callbacks+=notes.Notes", "--test_after_fit=false", "--run_dir=run"]
    shiftcast("fit", *write_files(tmp_path), *flags)
    Path("notes.py").unlink()
    monkeypatch.delitem(sys.modules, "notes")
    predict = ["predict", "--ckpt_path=run/checkpoints/best.ckpt"]
    assert "notes.Notes is not found here" in shiftcast(*predict)
    assert "notes.Notes" not in shiftcast(*predict, "--trainer.callbacks=null")
    assert len(sc.load("run").predict()) == len(pd.read_csv("forecast.csv")) == 5
    assert "notes.Notes" in shiftcast("fit", predict[1], status=2)  # training would not be the same without it

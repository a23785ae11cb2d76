"""Models, data modules and callbacks under Lightning's own Trainer."""

import copy
import enum
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner

import shiftcast as sc
from tests.own_model import Linear
from tests.support import data_module, plain_trainer, tiny_series, write_files


def saved(model, data=None, callbacks=(), path="model.ckpt"):
    trainer = plain_trainer(max_steps=2, callbacks=list(callbacks))
    trainer.fit(model, data or data_module())
    trainer.save_checkpoint(path)
    return path


def test_test_returns_each_domains_scores_and_predict_goes_past_the_end():
    series, model, table = tiny_series(), sc.Persistence(), sc.ForecastTable()
    data, trainer = data_module(series, split=sc.WeekdayWeekend()), plain_trainer(callbacks=[table])
    scores, *_ = trainer.test(model, data, verbose=False)
    weekend = np.flatnonzero(series.times.day_of_week >= 5)
    assert scores["test/weekend/mae"] == pytest.approx(
        np.abs(series.values[weekend] - series.values[weekend - 1]).mean()
    )
    (forecast,) = trainer.predict(model, data)
    assert forecast.point.ravel().tolist() == table.table().forecast.tolist() == series.values[-1].ravel().tolist()
    assert sum(len(each.point) for each in trainer.predict(model, data.ask(backtest=True))) == len(series) - 11


def test_a_checkpoint_of_a_plain_trainer_serves_load_the_command_and_a_new_trainer(shiftcast, tmp_path):
    write_files(tmp_path)
    data = sc.NetworkDataModule(series=tmp_path / "series.csv", edges="edges.csv", horizon=2, split=sc.WeekdayWeekend())
    model = sc.RDGCN(reaction=False, optimizer=torch.optim.AdamW, scheduler=partial(sc.WarmupCosine, warmup=0.5))
    keeper = ModelCheckpoint("kept", monitor="val/loss")
    trainer = plain_trainer(max_epochs=1, callbacks=[keeper, sc.Intervals(0.8)], enable_checkpointing=True)
    trainer.fit(model, data)
    path, latest = keeper.best_model_path, pd.read_csv("series.csv").tail(30)
    expected = sc.load(path).predict(latest)
    assert list(expected)[-2:] == ["q0.1", "q0.9"]

    table, short = sc.ForecastTable(), sc.NetworkDataModule.load_from_checkpoint(path, series=latest)
    plain_trainer(callbacks=[table, sc.Intervals(0.8)]).predict(sc.Forecaster.load_from_checkpoint(path), short)
    pd.testing.assert_frame_equal(table.table(), expected)
    short = sc.NetworkDataModule(series=latest.tail(12), horizon=2)  # too short to build a model from
    (forecast,) = plain_trainer().predict(sc.RDGCN(reaction=False), short, ckpt_path=path)
    assert forecast.point.ravel().tolist() == expected.forecast.tolist()

    assert "weekend" in shiftcast("test", f"--ckpt_path={path}", "--pictures=false")
    shiftcast("fit", f"--ckpt_path={path}", "--trainer.max_epochs=2", "--test_after_fit=false")


def test_weights_from_ckpt_path_keep_their_own_scaling_on_other_data():
    path, larger = saved(Linear()), tiny_series()
    larger.values[:] *= 10
    by_path = plain_trainer().test(Linear(), data_module(larger), ckpt_path=path, verbose=False)
    assert by_path == plain_trainer().test(Linear.load_from_checkpoint(path), data_module(larger), verbose=False)


def test_the_tuner_finds_a_rate_and_a_batch_size_and_the_checkpoint_keeps_them():
    model, data, trainer = Linear(), data_module(batch_size=4), plain_trainer(max_epochs=1)
    Tuner(trainer).lr_find(model, datamodule=data, min_lr=1e-2, max_lr=1, num_training=14, early_stop_threshold=None)
    Tuner(trainer).scale_batch_size(model, datamodule=data, init_val=8, max_trials=2, steps_per_trial=1)
    assert model.learning_rate >= 1e-2
    assert data.batch_size > 8
    trainer.fit(model, data)
    trainer.save_checkpoint("tuned.ckpt")
    assert Linear.load_from_checkpoint("tuned.ckpt").learning_rate == model.learning_rate
    assert sc.NetworkDataModule.load_from_checkpoint("tuned.ckpt").batch_size == data.batch_size


class Side(enum.Enum):
    LEFT, RIGHT = 1, 2


class Particular(Linear):
    def __init__(self, sizes: tuple[int, ...] = (1,), side: Side = Side.LEFT, activation=None, **kwargs):
        super().__init__(bias=False, **kwargs)
        self.sizes, self.side, self.activation = sizes, side, activation


def test_arguments_are_recorded_with_their_defaults_and_come_back_as_they_were():
    model = Particular((np.int64(2), 3), Side.RIGHT, loss=sc.Quantile((0.1, 0.5)))
    assert "bias" not in model.hparams  # the class sets it, so no caller can
    assert (model.hparams.sizes, model.hparams.learning_rate) == ([2, 3], 1e-3)
    again = Particular.load_from_checkpoint(saved(model), weight_decay=0.5)
    assert (again.sizes, again.side, again.loss.quantiles, again.weight_decay) == ((2, 3), Side.RIGHT, (0.1, 0.5), 0.5)
    assert copy.deepcopy(again).init_args["sizes"] == (2, 3)


class Saving(Linear):
    def __init__(self, width: int = 1, **kwargs):
        super().__init__(**kwargs)
        self.save_hyperparameters()


def test_a_model_may_call_save_hyperparameters_with_objects_among_them():
    again = Saving.load_from_checkpoint(saved(Saving(4, loss=sc.MSE())))
    assert (again.hparams.width, type(again.loss)) == (4, sc.MSE)


def test_an_argument_that_is_no_plain_value_is_asked_for_again():
    path = saved(Particular(activation=torch.relu))
    with pytest.raises(sc.UserError, match=r"load_from_checkpoint\(path, activation=...\)"):
        Particular.load_from_checkpoint(path)
    assert Particular.load_from_checkpoint(path, activation=torch.relu).activation is torch.relu


@pytest.mark.parametrize("path", ["collections.Counter", "lightning.pytorch.Trainer", "stranger.Thing", "os.getcwd"])
def test_loading_builds_no_class_of_another_kind(path):
    checkpoint = torch.load(saved(sc.Persistence()))
    section = checkpoint["shiftcast"]["config"]["model"]
    for changed in ({"class_path": path}, section | {"init_args": {"loss": {"class_path": path}}}):
        checkpoint["shiftcast"]["config"]["model"] = changed
        torch.save(checkpoint, "changed.ckpt")
        with pytest.raises(sc.UserError, match="not a subclass"):
            sc.Forecaster.load_from_checkpoint("changed.ckpt")
    with pytest.raises(sc.UserError, match="not a subclass of RDGCN"):
        sc.RDGCN.load_from_checkpoint("model.ckpt")

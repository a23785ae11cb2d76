"""Stages, declared needs and changed training batches, under a plain Trainer."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
import torch

from callbacks.evaluation.scoreboard import Scoreboard
from callbacks.online.intervals import Intervals
from datamodules.windows.gather import Extra
from models.baselines.naive import Persistence
from models.core.forecast import Forecast
from models.core.stages import Stage
from models.training.transform import BatchTransform
from tests.own_model import Linear
from tests.support import data_module, plain_trainer, tiny_series


class Origin(Extra):
    def bind(self, windows):
        return lambda origins: {"origin": torch.from_numpy(origins)}


class Raise(Stage):
    """Adds 100 to every forecast, and notes what it is shown."""

    def __init__(self):
        self.passes = []

    def extras(self, model, phase):
        return [Origin()]

    def begin(self, walk):
        self.passes.append((walk, []))

    def apply(self, forecast, batch):
        self.passes[-1][1].extend(batch.extras["origin"].tolist())
        return Forecast(forecast.point + 100)


def test_stages_run_in_one_order_and_later_ones_learn_from_earlier_ones():
    found = []
    for order in permutations(range(3)):
        parts = Scoreboard(), Intervals(0.9), Raise()
        trainer, model, data = plain_trainer(callbacks=[parts[i] for i in order]), Persistence(), data_module()
        (validated,) = trainer.validate(model, data, verbose=False)
        trainer.test(model, data, verbose=False)
        found.append(parts[0].findings().metrics["domains"]["source"])
        assert validated["val/mae"] < 5  # the choice of checkpoint sees the model's own forecast
    assert all(scores == found[0] for scores in found)
    assert found[0]["mae"] == pytest.approx(100, abs=3)
    assert found[0]["coverage"] > 0.85  # so the intervals were calibrated on the raised forecasts


def test_a_stage_sees_each_pass_in_time_order_and_its_extras_stay_out_of_training():
    class Watch(Linear):
        def losses(self, batch):
            assert "origin" not in batch.extras
            return super().losses(batch)

        def on_test_batch_end(self, outputs, *_):
            torch.testing.assert_close(outputs.frozen.point + 100, outputs.point)

    stage, model, data = Raise(), Watch(), data_module(batch_size=7)
    trainer = plain_trainer(callbacks=[stage], max_epochs=1, num_sanity_val_steps=0)
    trainer.fit(model, data)
    trainer.test(model, data, verbose=False)
    assert [(walk.phase, walk.index) for walk, _ in stage.passes] == [("validate", 0), ("test", 0), ("test", 1)]
    for walk, origins in stage.passes:
        assert origins == walk.windows.origins.tolist()


class Constant(BatchTransform):
    def __init__(self, value=1.0):
        self.value, self.draws = value, []

    def transform(self, batch, model, rng):
        self.draws.append(rng.random())
        return replace(batch, target=torch.full_like(batch.target, self.value))


class Transformed(Linear):
    def default_callbacks(self):
        return [Constant()]

    def losses(self, batch):
        self.targets = batch.target.unique().tolist()
        return super().losses(batch)


def test_a_models_own_transform_replaces_training_batches_unless_the_trainer_has_one():
    plain_trainer(max_epochs=1).fit(model := Transformed(), data_module())
    assert model.targets == [1.0]
    runs = Constant(2.0), Constant(2.0)
    for given in runs:
        plain_trainer(max_epochs=2, callbacks=[given]).fit(model := Transformed(), data_module())
        assert model.targets == [2.0]
    assert runs[0].draws == runs[1].draws
    assert len(np.unique(runs[0].draws)) == 4


class Spy(Stage):
    """Notes the latest reading that it can get hold of, in a series whose readings are their own steps."""

    def begin(self, walk):
        self.known, self.leads = walk.windows.at(np.arange(walk.windows.steps)).nan_to_num().max(), []

    def observe(self, step, row):
        self.known = max(self.known, row.max())

    def apply(self, forecast, batch):
        assert batch.target is None
        self.leads += (max(self.known, batch.history.max(), forecast.point.max()) - batch.origin).tolist()
        return forecast


@pytest.mark.parametrize("stride", [1, 5])
def test_a_stage_is_handed_no_value_after_its_origin(stride):
    series, spy = tiny_series(), Spy()
    series.values[:] = np.arange(168)[:, None, None]
    plain_trainer(callbacks=[spy]).test(Persistence(), data_module(series, horizon=4, stride=stride), verbose=False)
    assert len(spy.leads) > 60  # every origin after training, whatever the stride
    assert set(spy.leads) == {0}

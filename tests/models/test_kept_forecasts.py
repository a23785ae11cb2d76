import pytest
import torch

from callbacks.evaluation.scoreboard import Scoreboard
from callbacks.online.ensemble import SafetyNet
from datamodules.splits.weekday_weekend import WeekdayWeekend
from models.core import kept_forecasts
from models.hybrid import Hybrid
from models.losses import Quantile
from tests.support import data_module, plain_trainer, tiny_series


def fitted(data, **settings):
    """A trainer after its fit, its model, and the origins that the model forecasts from now on."""
    model, origins = Hybrid(members=1, width=8, **settings), []
    trainer = plain_trainer(max_steps=2, callbacks=[SafetyNet(), Scoreboard()])
    trainer.fit(model, data)
    model.register_forward_pre_hook(lambda _, given: origins.extend(given[0].origin.tolist()))
    return trainer, model, origins


@pytest.mark.parametrize(
    ("settings", "arguments"),
    [
        ({}, {}),
        ({"horizon": 3, "batch_size": 5}, {"loss": Quantile()}),
        ({"split": WeekdayWeekend(), "horizon": 2}, {}),
    ],
)
def test_a_test_forecasts_no_window_of_validation_again_and_scores_the_same(settings, arguments, monkeypatch):
    data = data_module(tiny_series(400), **settings)
    trainer, model, origins = fitted(data, **arguments)
    reused = trainer.test(model, data, verbose=False)
    targets = set(data.test_dataloader()[1].windows.origins)
    assert targets <= set(origins)
    assert len(origins) == len(set(origins))
    assert set(origins).isdisjoint(data.val_dataloader().windows.origins)

    monkeypatch.setattr(kept_forecasts, "_MOST_VALUES", 0)
    count = len(origins)
    for ours, anew in zip(reused, trainer.test(model, data, verbose=False), strict=True):
        assert ours == pytest.approx(anew, rel=1e-5)
    assert len(origins) >= 2 * count + len(data.val_dataloader().windows)


@pytest.mark.parametrize("change", ["weights", "data"])
def test_other_weights_or_data_are_forecast_anew(change):
    trainer, model, origins = fitted(data := data_module())
    if change == "weights":
        with torch.no_grad():
            next(model.parameters()).add_(0.1)
    else:
        data = data_module(tiny_series(seed=1))
    trainer.test(model, data, verbose=False)
    assert set(origins) >= set(data.val_dataloader().windows.origins)


def test_windows_show_the_same_inputs_only_up_to_the_first_step_that_one_withholds():
    data = data_module(split=WeekdayWeekend())  # it starts on a Thursday
    same = data.domain_windows("weekend").same_inputs(data.domain_windows("source"))
    assert same.tolist() == [True] * 48 + [False] * 120

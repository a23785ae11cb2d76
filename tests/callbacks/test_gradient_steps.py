from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import torch

import shiftcast as sc
from lightning_app.cli import catalog
from tests.models.test_contract import flags_for
from tests.support import metrics_of, write_files

HISTORY, HORIZON, RATE, TRAINED = 6, 2, 0.02, 60


@pytest.fixture(scope="module")
def rows():
    """Simulated. After the training rows, the readings start to alternate."""
    noise, step = np.random.default_rng(0).normal(size=(110, 3)), np.arange(110)[:, None]
    values = 50 + noise + np.where(step < TRAINED + 5, 0, 8 * (-1) ** step)
    return pd.DataFrame(values, pd.date_range("2024-01-01", periods=110, name="time"), list("abc"))


@pytest.fixture(scope="module")
def trained(rows, tmp_path_factory):
    trainer = {"max_epochs": 2, "logger": False, "callbacks": [sc.TestTimeAdaptation(RATE)]}
    settings = {"data": {"history": HISTORY, "horizon": HORIZON}, "trainer": trainer, "pictures": False}
    return sc.fit(rows[:TRAINED], model=sc.DLinear(), run_dir=tmp_path_factory.mktemp("run"), refit=False, **settings)


def test_it_takes_one_step_of_adam_on_each_window_whose_targets_are_in(rows, trained):
    later = rows[TRAINED:]
    made = trained.predict(later, backtest=True).pivot(index=["origin", "step"], columns="node", values="forecast")
    model, values = deepcopy(trained.module), torch.tensor(later.to_numpy(), dtype=torch.float32)
    optimizer = torch.optim.Adam(model.parameters(), RATE)

    def forecast(end):
        return model.unscale(model.linear(model.scale(values[end - HISTORY : end]).T).T)

    for end in range(HISTORY, len(later) - HORIZON):
        if end - HORIZON >= HISTORY:
            optimizer.zero_grad()
            (forecast(end - HORIZON) - values[end - HORIZON : end]).abs().mean().backward()
            optimizer.step()
        np.testing.assert_allclose(made.loc[later.index[end - 1]], forecast(end).detach(), rtol=1e-4)


def test_a_live_forecast_that_is_saved_and_loaded_equals_the_backtest(rows, trained, tmp_path):
    backtest = trained.predict(rows[TRAINED:], backtest=True)
    live = trained.start(rows[TRAINED:75])
    for end in range(75, 90):
        live.update(rows[end : end + 1])
        if end % 4 == 0:
            live.save(tmp_path / "state")
            live = sc.Predictor.load(tmp_path / "state")
        expected = backtest[backtest.origin == rows.index[end]].forecast
        np.testing.assert_allclose(live.forecast().forecast, expected, rtol=1e-4)


def test_a_run_says_that_it_adapts_and_its_frozen_score_is_the_plain_runs(rows, shiftcast):
    rows.to_csv("rows.csv")
    fit = ["fit", "--model=DLinear", "--data.series=rows.csv", "--trainer.max_epochs=2", "--pictures=false"]
    fit += ["--data.split=Chronological", "--data.split.train=0.4", "--data.horizon=2"]
    shiftcast(*fit, "--run_dir=plain")
    adapting = ["--trainer.callbacks+=TestTimeAdaptation", f"--trainer.callbacks.rate={RATE}"]
    assert "The weights adapt" in shiftcast(*fit, *adapting, "--run_dir=adapts")
    plain, adapts = metrics_of("plain")["domains"]["overall"]["mae"], metrics_of("adapts")
    assert adapts["frozen"]["overall"]["mae"] == pytest.approx(plain)
    assert adapts["domains"]["overall"]["mae"] < 0.8 * plain


def test_a_model_without_weights_is_refused(shiftcast, tmp_path):
    flags = ["--model=Drift", *write_files(tmp_path), "--trainer.callbacks+=TestTimeAdaptation"]
    assert "would ignore TestTimeAdaptation" in shiftcast("fit", *flags, status=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", catalog.subclasses("Forecaster"))
def test_every_trained_model_adapts(name, shiftcast, tmp_path):
    if (kind := catalog.subclasses("Forecaster")[name].load()).fitted_by or kind.pretrained:
        pytest.skip("it takes no training steps")
    quick = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=2", "--pictures=false", "--blend=false"]
    shiftcast("fit", *flags_for(name, tmp_path), *quick, "--trainer.callbacks+=TestTimeAdaptation", "--run_dir=run")
    assert metrics_of("run")["frozen"]["overall"]["mae"] != metrics_of("run")["domains"]["overall"]["mae"]

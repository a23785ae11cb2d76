import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from datamodules.datamodule import NetworkDataModule
from datamodules.datasets.dynamical_systems import SimulatedFitzHughNagumo, SimulatedSEIR, SimulatedSine
from datamodules.errors import UserError
from datamodules.splits.parameter_ranges import ParameterRanges
from models.autoode import AutoODE
from models.ode.systems import SEIR, FitzHughNagumo
from tests.support import built, metrics_of

MANUAL = Path(__file__).parents[2] / "docs" / "autoode.md"


def windows(model, dataset, domain="extrapolation", **settings):
    settings = {"history": 30, "horizon": 30} | settings
    data = NetworkDataModule(dataset=dataset, split=ParameterRanges(), **settings)
    model.attach(data)
    return data.domain_windows(domain).sample(100)


def test_recovers_an_epidemics_rates_and_its_hidden_compartments():
    dataset = SimulatedSEIR(trajectories=24)
    model = AutoODE(SEIR(), steps=24, substeps=1, bounds={"removed": (0, 0)})
    batch = windows(model, dataset, channels=["susceptible", "infected"])
    table, truth = model.tables({"extrapolation": batch})["fitted_parameters"], dataset.coefficients()
    for column, name in {"transmission": "beta", "incubation": "sigma", "recovery": "gamma"}.items():
        np.testing.assert_allclose(table[column], truth[name][-4:, 0], rtol=2e-3)
    np.testing.assert_allclose(table.first_exposed, truth["e0"][-4:, 0], atol=0.1)
    assert (table.first_removed == 0).all()


def test_ignores_missing_readings_and_keeps_to_its_bounds():
    dataset, model = SimulatedSine(trajectories=24), AutoODE(steps=10, substeps=2)
    batch = windows(model, dataset)
    seen = torch.rand(batch.history.shape, generator=torch.Generator().manual_seed(0)) > 0.2
    holed = replace(batch, history=batch.history.where(seen, 1.7), history_mask=seen)
    torch.testing.assert_close(model(holed), batch.target, rtol=0, atol=2e-3)

    bounded = AutoODE(steps=4, substeps=1, bounds={"level": (-0.5, 0.5)})
    levels = bounded.tables({"x": windows(bounded, dataset)})["fitted_parameters"].level
    assert levels.between(0.3, 0.5).all()  # the truth is 1


def test_the_papers_adam_fits_too():
    model = AutoODE(method="adam", steps=120, step_size=0.1, substeps=1)
    batch = windows(model, SimulatedSine(trajectories=24), history=10, horizon=3, stride=47)
    assert (model(batch) - batch.target).abs().mean() < 0.1 * (batch.history[:, -1:] - batch.target).abs().mean()


@pytest.mark.parametrize("method", ["adam", "levenberg_marquardt"])
def test_a_window_is_fitted_alike_in_any_batch_and_in_inference_mode(method):
    model, batch = built(AutoODE(method=method, steps=5, substeps=1), windows=3)
    together = model(batch)
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        alone = model(batch.select(torch.tensor([1])))
    torch.testing.assert_close(alone, together[1:2])


@pytest.mark.parametrize("method", ["adam", "levenberg_marquardt"])
def test_a_diverging_calibration_names_its_window(method):
    model = AutoODE(FitzHughNagumo(), method=method, steps=2, substeps=2, skip=1)
    batch = windows(model, SimulatedFitzHughNagumo(trajectories=18))
    batch.history[1] *= 1e4
    with pytest.raises(UserError, match=re.escape(f"calibration diverged for {batch.window_name(1)}")):
        model(batch)


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_an_epidemic_in_which_nothing_happens_stays_put(level):
    model, batch = built(AutoODE(SEIR(), observed=["removed"], steps=8, substeps=1), windows=1)
    forecast = model(replace(batch, history=torch.full_like(batch.history, level)))
    assert forecast.min() >= 0
    torch.testing.assert_close(forecast, torch.full_like(forecast, level), rtol=0, atol=0.05)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"system": SEIR()}, "'value' does not name one variable of SEIR"),
        ({"observed": ["value", "quadrature"]}, "for each channel"),
        ({"bounds": {"speed": (0, 1)}}, "Sine has no 'speed' to bound"),
        ({"bounds": {"level": (1, 0)}}, "no number lies between 1 and 0"),
        ({"skip": 11}, "at least 2 readings"),
        ({"steps": 0}, "fits nothing"),
    ],
)
def test_refuses_wrong_settings(settings, cause):
    with pytest.raises(UserError, match=cause):
        built(AutoODE(**settings))


def test_a_preset_extrapolates_and_logs_its_calibration(shiftcast):
    small = ["--data.dataset.trajectories=24", "--model.steps=10", "--model.substeps=2", "--pictures=false"]
    assert "simulated" in shiftcast("fit", "--config=autoode/sine", *small, "--run_dir=run")
    scores = metrics_of("run")["domains"]
    assert list(scores) == ["source", "interpolation", "extrapolation"]
    assert max(each["rmse"] for each in scores.values()) < 1e-3
    losses = [event.value for event in EventAccumulator("run/tensorboard").Reload().Scalars("calibration/loss")]
    assert losses[1] < 0.1 * losses[0]


@pytest.mark.long
def test_the_manuals_own_system_is_fitted_and_forecast_from_its_checkpoint(shiftcast):
    section = MANUAL.read_text(encoding="utf-8").partition("## Your own system")[2]
    code, commands = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:2]
    Path("spring.py").write_text(code)
    time = np.arange(63) / 4
    position = np.exp(-0.1 * time) * np.cos(2 * time)  # friction 0.2, stiffness 4.01
    pd.DataFrame({"time": time, "position": position})[:60].to_csv("position.csv", index=False)
    fit, predict = (line.split()[1:] for line in commands.replace("\\\n", "").splitlines())
    shiftcast(*fit, "--model.steps=10", "--model.substeps=2", "--pictures=false")
    shiftcast(*predict, "--monitor=false")
    fitted = pd.read_csv("runs/spring/tables/fitted_parameters.csv")
    np.testing.assert_allclose(fitted[["stiffness", "friction"]], [[4.01, 0.2]] * len(fitted), rtol=2e-3)
    np.testing.assert_allclose(pd.read_csv("forecast.csv").forecast, position[60:], atol=1e-3)

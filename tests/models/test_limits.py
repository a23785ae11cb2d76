"""Oversized settings are refused before they cost anything."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from callbacks.online.ensemble import SafetyNet
from callbacks.online.intervals import Intervals
from datamodules import limits
from datamodules.errors import UserError
from lightning_app.cli import catalog
from models.analysis.covariate_worth import covariate_worth
from models.baselines.mlp import MLP
from models.baselines.naive import Persistence
from models.baselines.stnorm import STNorm
from models.core import memory
from models.core.settings import require_usable
from models.forecaster import Forecaster
from models.hybrid import Hybrid
from tests.support import built, data_module, plain_trainer, tiny_series, write_files

ENTRIES = catalog.subclasses("Forecaster")


@pytest.mark.parametrize("name", ENTRIES)
def test_every_whole_number_of_every_model_has_a_limit(name):
    kind = ENTRIES[name].load()
    require_usable(kind())
    whole = {setting for setting, value in kind().init_args.items() if type(value) is int}
    for setting in whole - {"season_start"}:  # a month, which is checked where it is used
        with pytest.raises(UserError):
            require_usable(kind(**{setting: 3 * 10**20}))


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("crossval", "--folds"),
        *(("fit", f"--data.{name}") for name in limits.DATA_LIMITS),
        *(("fit", f"--model.{name}") for name in ("width", "layers", "members")),
    ],
)
def test_the_command_refuses_with_an_estimate_before_it_reads_the_data(command, flag, shiftcast):
    printed = shiftcast(command, "--data.series=absent.csv", f"{flag}={10**20}", status=2)
    assert re.search(rf"{flag} is [\d,]+: .* (GB|years)\nFix: give at most", printed)


@pytest.mark.parametrize("name", ["STNorm", "MTGNN", "MTGODE", "GraphWaveNet"])
def test_dilations_that_grow_out_of_reach_are_refused(name):
    kind = ENTRIES[name].load()
    growing = {"layers": 70, "temporal_steps": 70, "dilation_growth": 2}
    with pytest.raises(UserError, match="the receptive field is"):
        built(kind(**{key: value for key, value in growing.items() if key in kind().init_args}))


def test_too_many_levels_are_refused():
    assert len(Intervals(None, [i / 1000 for i in range(1, 1000)]).levels) == 999
    with pytest.raises(UserError, match="the number of --quantiles is 1,999"):
        Intervals(None, [i / 2000 for i in range(1, 2000)])


def test_a_horizon_too_long_to_blend_is_refused_only_where_it_is_blended():
    data, model = data_module(tiny_series(steps=50_000, nodes=2), horizon=4001), Persistence()
    model.attach(data, [SafetyNet(False)])
    with pytest.raises(UserError, match="GB\nFix: give at most 4,000, or --blend false"):
        model.attach(data, [SafetyNet()])


def test_the_manual_states_every_limit():
    manual = (Path(__file__).parents[2] / "docs" / "scaling.md").read_text()
    rows = {name: row for row in re.findall(r"^\|.*", manual, re.M) for name in re.findall(r"`([\w.-]+)`", row)}
    stated = {f"--data.{name}": limit for name, limit in limits.DATA_LIMITS.items()} | limits.MODEL_LIMITS
    for name, limit in (
        stated | {"--folds": limits.FOLDS, "--quantiles": limits.LEVELS, "--samples": limits.PATHS}
    ).items():
        assert f"| {limit.most:,}" in rows[name], name


def test_sizes_that_are_too_much_together_are_refused_without_being_allocated(shiftcast, tmp_path):
    flags = ["--model.width=16000", "--model.layers=200", "--model.members=200"]
    printed = shiftcast("fit", *write_files(tmp_path), *flags, status=2)
    weights = int(re.search(r"would have ([\d,]+) weights, which take about [\d,]+ GB", printed)[1].replace(",", ""))
    assert weights == pytest.approx(200 * 200 * 2 * 16000**2, rel=0.01)


def test_a_large_model_that_fits_starts_from_the_same_weights(monkeypatch):
    def weights():
        torch.manual_seed(0)
        return built(Hybrid())[0].state_dict()

    plainly = weights()
    monkeypatch.setattr(memory, "_FREE_VALUES", 10_000)
    torch.testing.assert_close(weights(), plainly, rtol=0, atol=0)


def test_a_training_step_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "_SMALL_STEP", 0)
    monkeypatch.setattr("datamodules.machine.devices.memory_limit", lambda: 25e6)
    data = data_module(tiny_series(nodes=200), batch_size=64)
    with pytest.raises(UserError, match="a training step of MLP on 64 windows") as refusal:
        plain_trainer(max_steps=1).fit(MLP(layers=3, width=500), data)
    hidden_values = 2 * 64 * 200 * 500 * 4 / 1e6  # two hidden layers of float32, in MB
    assert hidden_values <= int(re.search(r"about (\d+) MB", refusal.value.cause)[1]) < 2.2 * hidden_values


def test_measuring_a_step_leaves_training_as_it_was(monkeypatch):
    def trained():
        torch.manual_seed(0)
        plain_trainer(max_steps=2, limit_val_batches=0).fit(model := STNorm(width=4, layers=2), data_module())
        return model.state_dict()

    unmeasured = trained()
    monkeypatch.setattr(memory, "_SMALL_STEP", 0)
    torch.testing.assert_close(trained(), unmeasured, rtol=0, atol=0)


class FollowsOne(Forecaster):
    reads_covariates, windows_seen = True, 0

    def forward(self, batch):
        self.windows_seen += len(batch)
        return batch.history[:, -1:] + 3 * batch.covariates["c7"].values[:, -1:, :, None]


def test_more_covariates_do_not_multiply_the_forecasts_that_measure_their_worth():
    series, seen, strongest = tiny_series(steps=400), [], []
    values = np.random.default_rng(0).normal(size=(400, 40))
    for count in (10, 40):
        table = pd.DataFrame(values[:, :count], series.times.rename("time")).add_prefix("c")
        (model := FollowsOne()).attach(data := data_module(series, covariates=table))
        rows = {row["covariate"]: row for row in covariate_worth(model, data.domain_windows("overall"), 32)}
        assert [name for name, row in rows.items() if row["effect"]] == ["c7"]
        assert len(rows) == count
        seen.append(model.windows_seen)
        strongest.append(rows["c7"])
    assert seen[1] < 2 * seen[0]
    assert strongest[1] == pytest.approx(strongest[0])
    assert strongest[0]["effect"] == pytest.approx(3 * 2 / np.pi**0.5, rel=0.2)  # E|a - b| of two standard normals

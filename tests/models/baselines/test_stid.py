import numpy as np
import pandas as pd
import pytest
import torch

from datamodules.time.clock import calendar_features
from models.baselines.stid import STID
from models.layers.day_slots import day_slot
from tests.support import built, tiny_series


def test_size_on_metr_la():
    model, _ = built(STID(), tiny_series(nodes=207, frequency="5min"), horizon=12)
    assert model.trainable_parameters == 117_868


def test_a_forecast_is_a_perceptron_of_the_history_and_its_identities():
    model, batch = built(STID(width=4, layers=1), tiny_series(channels=2), horizon=3, history=4)
    window, node = 5, 3
    times = batch.times[: int(batch.origin[window]) + 1][-4:]
    clock = torch.tensor(np.stack([times.hour / 24, times.day_of_week / 7], 1), dtype=torch.float32)
    history = torch.cat([model.scale(batch.history[window, :, node]), clock], 1)
    rows = {"node": node, "time_of_day": times[-1].hour, "day_of_week": times[-1].day_of_week}
    hidden = torch.cat([model.embed(history.flatten()), *(model.identities[name][row] for name, row in rows.items())])
    first, *_, second = model.encoder[0]
    expected = model.regress(hidden + second(first(hidden).relu())).view(3, 2)
    torch.testing.assert_close(model.eval()(batch)[window, :, node], model.unscale(expected))


@pytest.mark.parametrize(("frequency", "kept"), [("1D", ["node", "day_of_week"]), ("7D", ["node"])])
def test_identities_that_cannot_vary_are_left_out(frequency, kept):
    model, batch = built(STID(width=4), tiny_series(frequency=frequency))
    assert list(model.identities) == kept
    assert model(batch).shape == batch.target.shape


@pytest.mark.parametrize("slots", [24, 288, 1440])
def test_each_step_of_a_day_has_its_own_slot(slots):
    calendar = calendar_features(pd.date_range("2024-01-01", periods=slots, freq=f"{1440 // slots}min"))
    assert day_slot(torch.from_numpy(calendar), slots).tolist() == list(range(slots))

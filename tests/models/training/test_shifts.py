from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping

from models.hybrid import Hybrid
from models.training.shifts import SimulatedShifts
from models.training.validation import FewValidations
from tests.own_model import Linear
from tests.support import built, data_module, plain_trainer, tiny_series


def shifted(series, seed=0, **settings):
    model, batch = built(Hybrid(width=4), series, windows=200, history=30, horizon=2)
    return batch, SimulatedShifts(**settings).transform(batch, model, np.random.default_rng(seed))


def test_history_and_lags_get_the_same_factor_at_the_same_time_and_the_seed_decides_it():
    series = tiny_series(steps=600)
    batch, changed = shifted(series, outages=0)
    factor, before, after = changed.history / batch.history, batch.lagged["cycles"], changed.lagged["cycles"]
    within = before.times[0] > -30
    lag_factor = (after.values / before.values)[:, within]
    known = before.known[:, within] > 0
    torch.testing.assert_close(lag_factor[known], factor[:, before.times[0, within].long() + 29][known])
    assert (factor != 1).flatten(1).any(1).float().mean() == pytest.approx(0.5, abs=0.12)
    assert torch.equal(changed.target, shifted(series, outages=0)[1].target)
    assert not torch.equal(changed.target, shifted(series, seed=1, outages=0)[1].target)


def test_every_kind_of_shift_occurs_and_carries_into_the_target():
    batch, changed = shifted(tiny_series(steps=600, nodes=12), share=1)
    lost = ~changed.history_mask
    assert lost.any(1).float().mean() == pytest.approx(0.05, abs=0.015)
    assert (changed.history.diff(dim=1)[lost[:, 1:]] == 0).all()

    batch, changed = shifted(tiny_series(steps=600, nodes=12), share=1, outages=0)
    log = (torch.cat([changed.history, changed.target], 1) / torch.cat([batch.history, batch.target], 1)).log()[..., 0]
    last, moved = log[:, 29], log[:, 29].abs().amax(1) > 0.05
    assert np.corrcoef(last.flatten(), log[:, 30].flatten())[0, 1] > 0.95
    assert 0.55 < (last.sign().mean(1).abs() == 1)[moved].float().mean() < 0.85  # network-wide, or local
    assert (last < -1).any()
    assert (last > 1).any()
    assert (log.diff(dim=1).abs().amax((1, 2)) > 0.5).any()  # a step
    assert ((log.abs().amax((1, 2)) > 0.3) & (last == 0).all(1)).any()  # a spike that has passed


def test_signed_readings_are_moved_in_some_windows_and_stretched_in_others():
    series = tiny_series(steps=600)
    batch, changed = shifted(replace(series, values=series.values - 50), outages=0)
    assert (changed.history.sign() != batch.history.sign()).any()
    kept_signs = (changed.history.sign() == batch.history.sign()).flatten(1).all(1)
    assert changed.history[kept_signs].std() > 1.1 * batch.history[kept_signs].std()
    assert (changed.history - batch.history)[~kept_signs].abs().max() < 3 * 1.5 * 8


def test_any_model_trains_on_shifts_with_few_validations():
    weights, validated = [], []
    for share in (0, 0.5, 0.5):
        torch.manual_seed(0)
        model, callbacks = Linear(), [SimulatedShifts(share), FewValidations(2)]
        trainer = plain_trainer(max_epochs=20, max_steps=13, callbacks=callbacks, num_sanity_val_steps=0)
        model.on_validation_start = lambda trainer=trainer: validated.append(trainer.global_step)
        trainer.fit(model, data_module())
        weights.append(model.layer.weight)
    assert torch.equal(weights[1], weights[2])
    assert not torch.equal(weights[0], weights[1])
    assert validated == [10, 13] * 3


def test_a_callback_that_watches_the_loss_gets_a_validation_after_every_epoch():
    model, validated = Linear(), []
    trainer = plain_trainer(
        max_epochs=4, callbacks=[FewValidations(1), EarlyStopping("val/loss")], num_sanity_val_steps=0
    )
    model.on_validation_start = lambda: validated.append(trainer.current_epoch)
    trainer.fit(model, data_module())
    assert validated == [0, 1, 2, 3]

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from torch.nn.utils import parameters_to_vector

from datamodules.errors import UserError
from models.baselines.caustg import BidirectionalResidual, CauSTG, SeasonAndTrend, divide_environments
from models.layers.invariance import min_variance_pool
from tests.support import built, data_module, tiny_series, weights_of, write_files


def test_size_on_metr_la():
    model, _ = built(CauSTG(), tiny_series(nodes=207), horizon=12)
    authors_code, unread_residuals, unread_last_layer, merged_skip_biases = 330_260, 8 * 1056, 2 * 5152 + 64, 7 * 256
    assert model.trainable_parameters == authors_code - unread_residuals - unread_last_layer - merged_skip_biases


def test_the_graph_layer_adds_a_convolution_of_the_inverses():
    torch.manual_seed(0)
    layer, (gated, residual), (a, b) = BidirectionalResidual(3, 0).eval(), torch.rand(2, 4, 3), torch.rand(2, 4, 4)
    layer.inverse.weight.data *= 1e4

    def convolved(linear, x):
        return torch.cat([x, a @ x, a @ a @ x, b @ x, b @ b @ x], 1) @ linear.weight.T + linear.bias

    expected = residual + convolved(layer.convolution, gated) + convolved(layer.inverse, 1 / (gated + 100)) / 100
    found = layer(gated[:, None, None], residual[:, None, None], [a, b])[:, 0, 0]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_the_season_is_the_sum_of_three_convolutions():
    layer, series = SeasonAndTrend(7), torch.randn(4, 1, 7)
    torch.testing.assert_close(layer(series)[0], sum(season(series) for season in layer.seasons))


def test_pooling_keeps_the_steadiest_weights():
    mean, stable = min_variance_pool(torch.tensor([[1.0, 5, -2, 0], [3, 5, 2, 1]]), share=0.5)
    assert mean.tolist() == [2, 5, 0, 0.5]
    assert stable.tolist() == [False, True, False, True]


def test_environments_are_parts_of_the_day_or_else_of_the_series():
    hourly = data_module().train_windows()
    early, late = divide_environments(hourly, 2)
    assert hourly.times[early].hour.max() <= hourly.times[late].hour.min()
    assert sorted([*early, *late]) == list(hourly.origins)
    daily = data_module(tiny_series(frequency="1D")).train_windows()
    assert np.array_equal(np.concatenate(divide_environments(daily, 3)), daily.origins)
    with pytest.raises(UserError, match=f"environments {len(daily)} or fewer"):
        divide_environments(daily, 1000)


class Watch(Callback):
    """Notes the weights before each step, and whether each epoch had a validation loss."""

    def __init__(self):
        self.weights, self.validated = [], []

    def on_train_batch_start(self, trainer, model, *_):
        self.weights.append(parameters_to_vector(model.parameters()).detach().clone())

    def on_train_epoch_end(self, trainer, model):
        self.validated.append("val/loss" in trainer.callback_metrics)


def fit(model, data, **settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
    Trainer(enable_model_summary=False, num_sanity_val_steps=0, **quiet, **settings).fit(model, datamodule=data)


def test_each_environment_starts_afresh_on_its_own_windows_and_the_pool_is_tuned():
    model, data, watch, origins = CauSTG(width=2, blocks=1, environments=2), data_module(batch_size=4), Watch(), []
    losses = model.losses
    model.losses = lambda batch: origins.append(batch.origin.numpy()) or losses(batch)
    fit(model, data, max_epochs=4, limit_train_batches=2, limit_val_batches=1, callbacks=[watch])
    for step, members in enumerate(np.repeat([*map(set, divide_environments(data.train_windows(), 2))], 2)):
        assert set(origins[step]) <= members
    explorer, weights = model.explorer, watch.weights
    assert torch.equal(weights[0], weights[2])
    assert not torch.equal(*explorer.learned)
    torch.testing.assert_close(weights[4], explorer.learned.mean(0) * explorer.stable)
    assert not torch.equal(weights[4], weights[7])
    assert not weights[7][~explorer.stable].any()
    assert (model.network.end[1].weight != 0).float().mean() == pytest.approx(0.55, abs=0.01)
    assert watch.validated == [False, True, True, True]


@pytest.mark.parametrize(("length", "said"), [({"max_steps": 5}, "5"), ({"max_epochs": -1}, "unlimited")])
def test_the_run_must_be_divisible_among_the_environments(length, said):
    with pytest.raises(UserError, match=f"a run of {said} steps among 6"):
        fit(CauSTG(width=2, blocks=1), data_module(), **length)


def stop_in_the_fourth_epoch(model):
    if model.current_epoch == 3:
        raise UserError("stopped", "resume")


@pytest.mark.slow
def test_a_run_resumed_within_an_environment_ends_as_an_unbroken_one(shiftcast, tmp_path, monkeypatch):
    flags = ["--model=CauSTG", "--model.width=2", "--model.environments=2", *write_files(tmp_path)]
    flags += ["--trainer.max_epochs=8", "--trainer.limit_train_batches=2", "--test_after_fit=false"]
    shiftcast("fit", *flags, "--run_dir=whole")
    with monkeypatch.context() as patch:
        patch.setattr(CauSTG, "on_validation_start", stop_in_the_fourth_epoch)
        shiftcast("fit", *flags, "--run_dir=broken", status=2)
    assert weights_of("broken/checkpoints/last.ckpt")["explorer.finished"] == 1
    shiftcast("fit", "--ckpt_path=broken/checkpoints/last.ckpt", "--run_dir=broken")
    torch.testing.assert_close(*(weights_of(f"{run}/checkpoints/last.ckpt") for run in ("whole", "broken")))

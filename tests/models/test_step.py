"""The choices around a training step that need no GPU."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.accelerators import CUDAAccelerator

from datamodules.machine.devices import tf32
from lightning_app.cluster.hardware import leaves_a_gpu_open
from models.baselines.mtgnn import MTGNN
from models.losses import MSE, InvariantVariance
from models.rdgcn import RDGCN
from models.training.step import StepEngine, _Replay, _Run, is_static
from tests.support import built, data_module, plain_trainer

CUDA = torch.device("cuda")


@pytest.mark.parametrize("users", ["highest", "high", "medium"])
def test_training_follows_the_users_precision_a_forecast_does_not_and_both_restore_it(users, request):
    def now():
        return torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32

    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision(users)
    with StepEngine().precision(CUDA):
        assert now() == (("highest", False) if users == "highest" else ("high", True))
    with StepEngine(tf32=True).precision(CUDA), tf32(CUDA, allowed=False):
        assert now() == ("highest", False)
    assert now() == (users, True)


def test_neither_a_users_subclass_nor_a_users_loss_is_replayed():
    own = type("Own", (MSE,), {"__module__": __name__})()
    assert is_static(RDGCN(loss=InvariantVariance(error=MSE())))
    assert not any(
        map(is_static, [type("Mine", (RDGCN,), {})(), RDGCN(loss=own), RDGCN(loss=InvariantVariance(1, own))])
    )


def test_a_changed_setting_layer_or_weight_is_noticed():
    run = _Run(model := built(RDGCN())[0], compiles=False)
    changes = [
        lambda: setattr(model, "learning_rate", 1.0),
        lambda: model.dynamics.reaction.requires_grad_(False),
        lambda: setattr(model, "mean", model.mean.clone()),
        lambda: model.dynamics.register_forward_hook(print),
        lambda: setattr(model, "loss", MSE()),
        lambda: model.add_module("last", torch.nn.Identity()),
        lambda: model.add_module("last", torch.nn.Tanh()),
    ]
    for change in changes:
        before, kept = run._settings(), model.mean
        kept.add_(1)  # a replay reads the new value by itself
        assert run._settings() == before
        change()
        assert run._settings() != before


@pytest.mark.parametrize(
    ("given", "left_open"),
    [
        ({}, True),
        ({"devices": 1}, True),
        ({"accelerator": "gpu"}, False),
        ({"devices": 2}, False),
        ({"precision": 16}, False),
    ],
)
def test_the_device_is_ours_to_choose_only_where_the_user_has_asked_for_nothing(given, left_open, monkeypatch):
    monkeypatch.setattr(CUDAAccelerator, "is_available", lambda: True)
    assert leaves_a_gpu_open(given) == left_open


def test_adam_is_fused_unless_the_user_chose():
    optimizers = (None, lambda *given: torch.optim.AdamW(*given, foreach=True))
    groups = [built(RDGCN(optimizer=each))[0].configure_optimizers().param_groups[0] for each in optimizers]
    assert [group["fused"] for group in groups] == [True, None]


@pytest.fixture
def pretended_graphs(monkeypatch):
    """CUDA's calls on a CPU. A replay repeats the recorded step on its inputs, and writes to its outputs in place."""
    recordings = []

    class Graph:
        def replay(self):
            replay = recordings[-1]
            outputs = [replay.values, *replay.gradients]
            with torch.enable_grad():
                replay._compute()
            torch._foreach_copy_(outputs, [replay.values, *replay.gradients])
            replay.values, *replay.gradients = outputs

    stream, make = SimpleNamespace(wait_stream=lambda other: None), _Replay.__init__
    pretended = {"CUDAGraph": Graph, "Stream": lambda device: stream, "current_stream": lambda: stream}
    pretended |= dict.fromkeys(("graph", "stream"), lambda *given, **named: nullcontext())
    pretended |= dict.fromkeys(("get_sync_debug_mode", "set_sync_debug_mode", "memory_reserved"), lambda *given: 0)
    for name, value in pretended.items():
        monkeypatch.setattr(torch.cuda, name, value)
    monkeypatch.setattr(_Replay, "__init__", lambda self, *given: recordings.append(self) or make(self, *given))
    monkeypatch.setattr(StepEngine, "_replays", lambda self, model, batch: model.static_step)
    return recordings


def test_a_step_is_recorded_once_however_many_validations_come_between(pretended_graphs):
    plain_trainer(max_epochs=3, limit_train_batches=4).fit(model := RDGCN(), data_module(batch_size=8))
    assert (len(pretended_graphs), model.step_engine.replayed) == (1, 8)


def test_a_replayed_step_hands_on_the_gradients_of_each_new_batch_through_accumulation_and_clipping(pretended_graphs):
    models = []
    for replays in (False, True):
        torch.manual_seed(0)
        models.append(model := MTGNN(hidden=4, layers=1, dropout=0, neighbours=5, optimizer=torch.optim.SGD))
        model.static_step, settings = replays, {"accumulate_grad_batches": 2, "gradient_clip_val": 5}
        plain_trainer(max_epochs=2, **settings).fit(model, data_module(batch_size=16, horizon=3))
    assert [model.step_engine.replayed > 0 for model in models] == [False, True]
    torch.testing.assert_close(*(model.state_dict() for model in models))

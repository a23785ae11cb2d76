"""Batches, attention and faults in training, on any accelerator."""

import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint

from datamodules.errors import UserError
from datamodules.splits.weekday_weekend import WeekdayWeekend
from models.baselines.transformer import Transformer
from models.hybrid import Hybrid
from models.layers.experts import attend_by_head
from models.layers.temporal_attention import attend
from models.rdgcn import RDGCN
from tests.support import built, data_module, plain_trainer, tiny_series, weights_of

MANY = 4 * 325 * 64  # MIP's heads, PEMS-BAY's nodes and a usual batch


@pytest.mark.parametrize("packed", [False, True])
def test_a_batch_arrives_whole_and_its_tensors_are_independent(packed, device):
    _, batch = built(Hybrid(width=16), tiny_series(gaps=0.1), windows=3)
    moved = (batch.packed(device) if packed else batch).to(device)
    before = moved.target._version
    moved.history.add_(0)
    assert moved.target._version == before
    assert moved.graph.index.device == device
    for sent, arrived in zip(batch.tensors(), moved.tensors(), strict=True):
        assert arrived.device == device
        torch.testing.assert_close(arrived.cpu(), sent, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("resident", [True, False])
def test_training_reaches_the_cpus_weights_and_prefetches_only_from_the_host(resident, accelerator, monkeypatch):
    class Origins(Callback):
        def on_train_batch_start(self, trainer, model, batch, index):
            origins.setdefault(model.device.type, []).append(batch.origin.tolist())

    monkeypatch.setattr("datamodules.windows.resident._MOST_MEMORY", float(resident))
    models, threads, origins = {"cpu": RDGCN(), accelerator: RDGCN()}, set(), {}
    for kind, model in models.items():
        data = data_module(tiny_series(gaps=0.1), batch_size=8)
        trainer = plain_trainer(accelerator=kind, devices=1, max_epochs=2, limit_train_batches=4, callbacks=[Origins()])
        threading.settrace(lambda *event, kind=kind: threads.add(kind))
        trainer.fit(model, data)
        threading.settrace(None)
    assert threads == (set() if resident else {accelerator})
    assert origins["cpu"] == origins[accelerator]
    torch.testing.assert_close(models[accelerator].state_dict(), models["cpu"].state_dict(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("mapped", [False, True])
def test_a_batch_that_is_gathered_on_the_device_equals_the_hosts(mapped, device, monkeypatch):
    monkeypatch.setattr("datamodules.readings._BLOCK_CELLS", 1000)
    np.save("series.npy", (series := tiny_series(steps=600, gaps=0.1)).values)
    series = replace(series, values=np.load("series.npy", mmap_mode="r" if mapped else None))
    data = data_module(series, split=WeekdayWeekend(), require_last_input=True)
    Hybrid(width=16).attach(data)
    windows = data.train_windows()
    for some in (windows, windows.select_nodes(np.array([1, 3]), windows.graph)):
        there, here = (each.batch(windows.origins[::40]) for each in (some.for_batches(device), some))
        assert here.lagged
        assert {each.device for each in there.tensors()} == {device}
        torch.testing.assert_close([each.cpu() for each in there.tensors()], here.tensors(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("attention", "shape"),
    [(attend, (2, 2, MANY)), (lambda *inputs: attend_by_head(*inputs, heads=1), (MANY // 64, 64, 2, 2))],
    ids=["MIP", "TESTAM"],
)
def test_attention_takes_more_sequences_than_cuda_can_launch_at_once(attention, shape, device):
    inputs = torch.randn(3, *shape, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(attention(*inputs.to(device)).cpu(), attention(*inputs), rtol=1e-3, atol=1e-4)


def test_the_transformer_does_too(device):
    model, batch = built(Transformer(width=2, heads=1, layers=1), history=3, horizon=1)
    sequences = torch.randn(66_000, len(model.positions), 1)
    expected = model.continue_sequence(sequences[-5:], batch.graph).detach()
    found = model.to(device).continue_sequence(sequences.to(device), batch.graph)[-5:].detach()
    torch.testing.assert_close(found.cpu(), expected, rtol=1e-2, atol=1e-3)


class Diverging(RDGCN):
    def losses(self, batch):
        return {"loss": super().losses(batch)["loss"] * (torch.nan if self.global_step == 2 else 1)}


@pytest.mark.parametrize("reader", ["logging", "validation", "checkpoint", "end of the epoch"])
def test_a_loss_that_is_not_finite_is_named_and_never_saved(reader, accelerator):
    settings = {
        "logging": {"log_every_n_steps": 4},
        "validation": {"val_check_interval": 4},
        "checkpoint": {"callbacks": [ModelCheckpoint("saved", every_n_train_steps=1)], "enable_checkpointing": True},
        "end of the epoch": {"limit_train_batches": 4, "limit_val_batches": 0},
    }[reader]
    trainer = plain_trainer(accelerator=accelerator, devices=1, max_epochs=1, num_sanity_val_steps=0, **settings)
    with pytest.raises(UserError, match=r"the loss is not finite at step 2 \(epoch 0\)"):
        trainer.fit(Diverging(), data_module(batch_size=4))
    assert trainer.global_step <= 4
    saved = [weights_of(path) for path in Path().glob("saved/*.ckpt")]
    assert len(saved) == (reader == "checkpoint")
    assert all(weight.isfinite().all() for weights in saved for weight in weights.values())

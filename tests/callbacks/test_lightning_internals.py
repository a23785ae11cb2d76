"""Lightning's private names mean what we take them to mean."""

import re
import signal
from pathlib import Path

import torch
from lightning.pytorch.callbacks import Callback, LambdaCallback
from lightning.pytorch.plugins.environments import SLURMEnvironment

from callbacks.training.lightning_internals import (
    empty_hooks_skipped,
    epochs_done,
    has_ended,
    leave_signals_and_resuming_to_us,
)
from tests.own_model import Linear
from tests.support import data_module, plain_trainer

ROOT = Path(__file__).parents[2]


def test_a_trainer_leaves_signals_and_slurms_checkpoints_alone_and_tells_its_progress(monkeypatch):
    Path("hpc_ckpt_1.ckpt").write_text("no checkpoint")
    monkeypatch.setattr(SLURMEnvironment, "detect", lambda: True)
    seen, handler = [], signal.getsignal(signal.SIGTERM)
    note = LambdaCallback(
        on_train_epoch_end=lambda trainer, _: seen.append((has_ended(trainer), signal.getsignal(signal.SIGTERM)))
    )
    leave_signals_and_resuming_to_us(trainer := plain_trainer(max_epochs=2, limit_train_batches=1, callbacks=[note]))
    trainer.fit(Linear(), data_module())
    trainer.save_checkpoint("a.ckpt")
    assert seen == [(False, handler), (True, handler)]
    assert epochs_done(torch.load("a.ckpt")) == 2


def test_empty_hooks_are_skipped_during_a_fit_and_no_others():
    seen, model, idle = [], Linear(), Callback()
    note = LambdaCallback(on_after_backward=lambda *_: seen.append((model.on_after_backward, idle.on_after_backward)))
    with empty_hooks_skipped(trainer := plain_trainer(max_steps=2, callbacks=[note, idle]), model):
        trainer.fit(model, data_module())
    assert seen == [(None, None)] * 2
    assert all(map(callable, (model.on_after_backward, idle.on_after_backward)))


def test_no_other_file_uses_them():
    private = re.compile(r"trainer\._[a-z]|lightning\.\S+ import .*\b_[A-Za-z]|fit_loop")
    files = (
        file
        for name in ("lightning_app", "callbacks", "models", "datamodules")
        for file in ROOT.glob(f"{name}/**/*.py")
    )
    assert [file.name for file in files if private.search(file.read_text())] == ["lightning_internals.py"]

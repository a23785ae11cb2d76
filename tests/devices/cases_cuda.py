"""What only CUDA can show: replayed steps, TF32 and the choice of a device."""

import pytest
import torch
from lightning.pytorch import Callback, seed_everything

from models.baselines.graph_wavenet import GraphWaveNet
from models.mip import MIP
from models.rdgcn import RDGCN
from tests.models.test_contract import ENTRIES, build, flags_for
from tests.support import built, data_module, metrics_of, plain_trainer, tiny_series, write_files

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs CUDA")
STEPS = 12


class Losses(Callback):
    def __init__(self, before=lambda model, step: None):
        self.before, self.values = before, []

    def on_train_batch_start(self, trainer, model, batch, index):
        self.before(model, len(self.values))

    def on_train_batch_end(self, trainer, model, outputs, batch, index):
        self.values.append(float(outputs["loss"]))


def losses_of(make, replay, before=lambda model, step: None, **settings):
    seed_everything(0)
    model, data = make()
    model.step_engine.cuda_graphs, losses = replay, Losses(before)
    settings |= {"max_steps": STEPS, "limit_train_batches": 4, "limit_val_batches": 1, "callbacks": [losses]}
    plain_trainer(accelerator="cuda", devices=1, **settings).fit(model, data)
    return losses.values, model.step_engine.replayed


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("name", [name for name in ENTRIES if ENTRIES[name].load().static_step])
def test_replayed_steps_have_the_losses_of_plain_ones_with_dropout_curricula_and_swaps(name, precision, tmp_path):
    def make():
        cli = build([*flags_for(name, tmp_path), "--data.batch_size=8"])
        return cli.model, cli.datamodule

    (plain, _), (losses, replayed) = (losses_of(make, replay, precision=precision) for replay in (False, True))
    assert replayed
    assert losses == pytest.approx(plain, rel=2e-3 if precision == "32-true" else 3e-2)


def change_dropout(model, step):
    model.dropout.p = 0.0 if step < 6 else 0.9


def freeze(model, step):
    model.readout.requires_grad_(step < 6)


def add_a_hook(model, step):
    if step == 6:
        model.readout.register_forward_hook(lambda module, inputs, output: output + model.global_step)


@pytest.mark.parametrize("before", [change_dropout, freeze, add_a_hook])
def test_a_replay_follows_what_a_callback_changes_and_accumulates_gradients(before):
    def make():
        return MIP(width=8, layers=1, auxiliary_width=4, learning_rate=0.01), data_module(batch_size=8)

    (plain, _), (losses, replayed) = (
        losses_of(make, each, before, accumulate_grad_batches=2) for each in (False, True)
    )
    assert replayed
    assert losses == pytest.approx(plain, rel=2e-3)


def test_a_step_that_syncs_is_not_replayed():
    class Asking(RDGCN):
        static_step = True

        def forward(self, batch):
            return super().forward(batch) + (float(batch.origin[0]) % 2)

    (plain, _), (losses, replayed) = (
        losses_of(lambda: (Asking(), data_module(batch_size=8)), x) for x in (False, True)
    )
    assert not replayed
    assert losses == pytest.approx(plain, rel=1e-4)


def test_compiled_steps_are_replayed_too():
    def make(compiles):
        (model := RDGCN()).step_engine.compile = compiles
        return model, data_module(batch_size=8)

    (plain, _), (losses, replayed) = losses_of(lambda: make(False), False), losses_of(lambda: make(True), True)
    assert replayed
    assert losses == pytest.approx(plain, rel=1e-3)


def test_a_forecast_keeps_float32_whatever_torch_is_set_to(request):
    model, batch = built(GraphWaveNet(), tiny_series(nodes=64))
    expected = model.eval().forecast(batch).point.detach()
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    model, batch = model.cuda(), batch.to("cuda")
    exact, rounded = (
        (each.detach().cpu() - expected).abs().max() for each in (model.forecast(batch).point, model(batch))
    )
    assert exact < 2e-5
    assert torch.cuda.get_device_capability() < (8, 0) or rounded > 3 * exact


def test_a_small_default_fit_takes_the_cpu_unless_a_gpu_is_named_and_each_run_records_its_own(shiftcast, tmp_path):
    flags = [*write_files(tmp_path), "--trainer.max_steps=8", "--refit=false", "--pictures=false", "--tf32"]
    for name in ("auto", "gpu"):
        shiftcast("fit", *flags, f"--trainer.accelerator={name}", f"--run_dir={name}")
    auto, gpu = (metrics_of(name)["hardware"] for name in ("auto", "gpu"))
    assert (auto["device"], auto["tf32"], auto["replayed_steps"]) == ("cpu", False, 0)
    assert (gpu["device"], gpu["tf32"], gpu["replayed_steps"] > 0) == (torch.cuda.get_device_name(), True, True)

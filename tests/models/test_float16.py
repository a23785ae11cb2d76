"""Real float16 autocast with a GradScaler, on the CPU. Lightning offers that only as a plugin."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch import seed_everything
from lightning.pytorch.plugins import MixedPrecision

from datamodules.errors import UserError
from models.baselines.stnorm import STNorm
from models.losses import MSE
from models.rdgcn import RDGCN
from tests.models.test_contract import ENTRIES, build, flags_for
from tests.support import data_module, metrics_of, on_two_ranks, plain_trainer, tiny_series, weights_of, write_files

PLUGIN = {"class_path": "lightning.pytorch.plugins.MixedPrecision"}
HALF = f"--trainer.plugins={json.dumps(PLUGIN | {'init_args': {'precision': '16-mixed', 'device': 'cpu'}})}"
QUICK = ["--trainer.logger=false", "--pictures=false", "--monitor=false", "--trainer.max_epochs=-1"]


def in_units(factor, **shape):
    series = tiny_series(**shape)
    return replace(series, values=series.values * factor)


def half_trainer(**settings):
    return plain_trainer(plugins=[MixedPrecision("16-mixed", "cpu")], limit_val_batches=0, **settings)


def adam_steps(run):
    """The updates that the optimiser itself counted."""
    state = torch.load(Path(run, "checkpoints/last.ckpt"), weights_only=True)["optimizer_states"][0]["state"]
    return max((int(each["step"]) for each in state.values()), default=0)


class Overflowing(RDGCN):
    """Its gradient is infinite at every `period`-th step, whatever the scale."""

    def __init__(self, period: int = 2, **kwargs):
        super().__init__(**kwargs)
        self.period = period

    def losses(self, batch):
        loss = super().losses(batch)["loss"]
        if (self.global_step + 1) % self.period == 0:
            loss.register_hook(lambda gradient: gradient * torch.inf)
        return {"loss": loss}


OVERFLOWING = [f"--model={__name__}.Overflowing", HALF, *QUICK]


@pytest.mark.parametrize("name", ["STNorm", "MIP"])
def test_large_units_lose_no_update(name, shiftcast, tmp_path):
    flags = flags_for(name, tmp_path)
    write_files(tmp_path, in_units(1e4, steps=96))
    shiftcast("fit", *flags, HALF, *QUICK, "--trainer.max_steps=4", "--run_dir=run")
    assert adam_steps("run") == 4
    assert metrics_of("run")["training"]["updates"] == 4


@pytest.mark.parametrize(("factor", "clip"), [(1e4, None), (1e4, 0.5), (1e-7, None)])
def test_the_gradient_its_clipping_and_the_logged_loss_are_those_of_float32(factor, clip):
    found = []
    for make in (partial(plain_trainer, limit_val_batches=0), half_trainer):
        seed_everything(0)
        model = STNorm(width=8, layers=2, loss=MSE(), optimizer=torch.optim.SGD, learning_rate=0)
        (trainer := make(max_steps=1, gradient_clip_val=clip)).fit(model, data_module(in_units(factor), batch_size=8))
        gradients = torch.cat(
            [weight.grad.flatten().double() for weight in model.parameters() if weight.grad is not None]
        )
        found.append((gradients, float(trainer.callback_metrics["train/loss"])))
    (exact, exact_loss), (half, half_loss) = found
    assert (half - exact).norm() < 0.05 * exact.norm()
    assert half_loss == pytest.approx(exact_loss, rel=0.01, abs=0)
    assert clip is None or half.norm() == pytest.approx(clip, rel=1e-3)


@pytest.mark.long
def test_skipped_updates_are_counted_across_a_resumption_and_warned_of(shiftcast, tmp_path):
    flags = [*write_files(tmp_path), *OVERFLOWING, "--trainer.limit_train_batches=2", "--data.batch_size=8"]
    with pytest.warns(UserWarning, match="3 of 6 updates were skipped"):
        shiftcast("fit", *flags, "--trainer.max_steps=6", "--run_dir=whole")
    shiftcast("fit", *flags, "--trainer.max_steps=2", "--test_after_fit=false", "--run_dir=broken")
    with pytest.warns(UserWarning, match="3 of 6 updates were skipped"):
        shiftcast("fit", "--ckpt_path=broken/checkpoints/last.ckpt", "--trainer.max_steps=6", "--test_after_fit=true")
    for run in ("whole", "broken"):
        metrics = metrics_of(run)
        assert (metrics["training"]["steps"], metrics["training"]["updates"], adam_steps(run)) == (6, 3, 3)
        assert any("3 of 6 updates were skipped" in warning for warning in metrics["warnings"])
    whole, broken = (weights_of(f"{run}/checkpoints/last.ckpt") for run in ("whole", "broken"))
    torch.testing.assert_close(broken, whole, rtol=0, atol=0)


def test_a_run_without_an_update_fails_and_leaves_no_model(shiftcast, tmp_path):
    flags = [*write_files(tmp_path), *OVERFLOWING, "--model.period=1", "--trainer.max_steps=2", "--data.batch_size=8"]
    assert "0 of 2 updates were made" in shiftcast("fit", *flags, "--run_dir=run", status=2)
    assert not Path("run/metrics.json").exists()
    assert not Path("run/checkpoints/best.ckpt").exists()


@pytest.mark.parametrize(("fused", "accumulated"), [(True, 1), (False, 2)])
def test_the_count_holds_for_a_fused_optimiser_and_accumulated_gradients(fused, accumulated):
    model = Overflowing(period=3, optimizer=partial(torch.optim.Adam, fused=fused))
    (trainer := half_trainer(max_steps=4, accumulate_grad_batches=accumulated)).fit(model, data_module(batch_size=4))
    assert {int(state["step"]) for state in trainer.optimizers[0].state.values()} == {3}
    assert model.skipped_updates == 1


def test_weights_that_are_not_finite_are_never_saved():
    (trainer := plain_trainer(max_steps=1, limit_val_batches=0)).fit(Overflowing(period=1), data_module())
    with pytest.raises(UserError, match="the weights are not finite after step 1"):
        trainer.save_checkpoint("model.ckpt")
    assert not Path("model.ckpt").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRIES)
def test_every_model_makes_its_updates_on_readings_of_half_a_million(name, shiftcast, tmp_path, monkeypatch):
    if name == "Seq2Seq":  # oneDNN has a float16 LSTM on few processors
        monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    flags = flags_for(name, tmp_path)
    write_files(tmp_path, in_units(1e4, steps=96, gaps=0.05))
    trains = build(flags).model.trainable_parameters > 0
    shiftcast("fit", *flags, HALF, *QUICK, "--trainer.max_steps=12", "--run_dir=half")
    shiftcast("test", "--ckpt_path=half/checkpoints/best.ckpt", "--trainer.plugins=null", "--run_dir=single")
    half, single = (metrics_of(run)["domains"]["overall"]["mae"] for run in ("half", "single"))
    assert half == pytest.approx(single, rel=0.02)
    assert metrics_of("half")["training"]["updates"] == 12 * trains


@pytest.mark.slow
@pytest.mark.realdata
@pytest.mark.parametrize(("name", "steps"), [("MIP", 40), ("STNorm", 12)])
def test_covid_counts_lose_no_update(name, steps, shiftcast):
    model = f"--config={Path(__file__).parent / 'tiny' / name}.yaml"
    flags = ["--config=budgets/covid_us", model, HALF, *QUICK, f"--trainer.max_steps={steps}"]
    shiftcast("fit", *flags, "--test_after_fit=false", "--run_dir=run")
    assert adam_steps("run") == steps


@pytest.mark.slow
def test_two_ranks_agree_on_the_scale(tmp_path):
    flags = [*flags_for("STNorm", tmp_path), HALF, *QUICK, "--trainer.max_steps=4", "--data.batch_size=2"]
    write_files(tmp_path, in_units(1e4, steps=96))
    on_two_ranks(["fit", *flags, "--trainer.callbacks+=tests.probes.SaveEachRank", "--run_dir=run"])
    first, second = (torch.load(f"weights-end-{rank}.pt", weights_only=True) for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert adam_steps("run") == 4

from dataclasses import replace

import pytest
import torch

from datamodules.errors import UserError
from models.baselines.dcrnn import DCRNN
from models.baselines.stid import STID
from models.hybrid import Hybrid
from models.losses import Quantile
from tests.support import built, metrics_of, tiny_series, weights_of, write_files


def test_it_is_the_papers_normalisation_around_the_same_network():
    model, batch = built(STID(width=4, layers=1, revin=True), tiny_series(channels=2))
    with torch.no_grad():
        gamma, beta = model.instance_norm.log_scale.normal_().exp(), model.instance_norm.offset.normal_()
        x = model.scale(batch.history)
        mean, deviation = x.mean(1, keepdim=True), (x.var(1, keepdim=True, correction=0) + 1e-5).sqrt()
        inner = model.eval()(replace(batch, history=model.unscale(gamma * (x - mean) / deviation + beta)))
        expected = model.unscale((model.scale(inner) - beta) / gamma * deviation + mean)
        torch.testing.assert_close(model.forecast(batch).point, expected, rtol=1e-4, atol=1e-3)
        error = (expected - batch.target)[batch.target_mask].abs().mean()
        assert float(model.step_losses(batch)["loss"]) == pytest.approx(float(error), rel=1e-4)


def test_quantiles_and_a_loss_of_the_models_own_follow_a_change_of_level_and_scale():
    model, batch = built(DCRNN(hidden=4, revin=True, loss=Quantile()))
    moved = replace(batch, history=5 * batch.history + 300, target=5 * batch.target + 300)
    with torch.no_grad():
        before, after = (model.eval().forecast(each).quantiles for each in (batch, moved))
        torch.testing.assert_close(after, 5 * before + 300, rtol=1e-3, atol=0)
        torch.testing.assert_close(
            model.step_losses(moved)["loss"], 5 * model.step_losses(batch)["loss"], rtol=1e-3, atol=0
        )


def test_a_model_that_reads_beyond_its_window_is_refused():
    with pytest.raises(UserError, match="revin cannot apply"):
        built(Hybrid(revin=True))


def test_the_command_trains_it_with_maml_and_a_checkpoint_keeps_it(shiftcast, tmp_path):
    flags = ["--model.revin=true", "--trainer.max_epochs=1", "--pictures=false", *write_files(tmp_path)]
    shiftcast(
        "fit", "--model=DLinear", *flags, "--trainer.callbacks+=MAML", "--trainer.callbacks.iterations=2", "--run_dir=a"
    )
    shiftcast("test", "--ckpt_path=a", "--run_dir=b")
    assert weights_of("a/checkpoints/best.ckpt")["instance_norm.offset"].abs() > 0
    assert metrics_of("a")["domains"] == metrics_of("b")["domains"]
    assert "would ignore --model.revin" in shiftcast("fit", "--model=Drift", *flags, status=2)

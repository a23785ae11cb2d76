import numpy as np
import pytest
import torch

import shiftcast as sc
from tests.own_model import Linear
from tests.support import built, data_module, on_two_ranks, plain_trainer, tiny_series, weights_of, write_files


def errors_and_mask():
    generator = torch.Generator().manual_seed(0)
    errors, mask = 9 * torch.rand(2, 4, 3, 5, 2, generator=generator, dtype=torch.float64) ** 3
    return errors.where(mask > 1, torch.nan).requires_grad_(), mask > 1


@pytest.mark.parametrize("weight", [0, 0.3, None])
def test_the_value_and_the_gradient_are_those_of_the_formula(weight):
    errors, mask = errors_and_mask()
    kept = errors.detach()[mask].numpy()
    factor = 0.25 / kept.mean() if weight is None else weight
    (loss := sc.InvariantVariance(weight).reduce(errors, mask)).backward()
    assert loss.item() == pytest.approx(kept.mean() + factor * kept.var())
    np.testing.assert_allclose(errors.grad[mask], (1 + 2 * factor * (kept - kept.mean())) / len(kept))
    assert not errors.grad[~mask].any()


def test_the_default_is_free_of_the_unit_and_pushes_no_error_up():
    (errors, mask), loss = errors_and_mask(), sc.InvariantVariance()
    (large := loss.reduce(1e4 * errors, mask)).backward()
    assert large.item() == pytest.approx(1e4 * loss.reduce(errors, mask).item())
    assert (errors.grad[mask] > 0).all()
    assert loss.reduce(errors, mask & False) == loss.reduce(0 * errors, mask) == 0


@pytest.mark.parametrize("batch_size", [4, 64])
def test_the_validation_loss_pools_the_variance_over_all_batches(batch_size):
    model, data = (
        Linear(loss=sc.InvariantVariance(0.5, sc.MSE())),
        data_module(tiny_series(gaps=0.2), batch_size=batch_size),
    )
    (scores,) = plain_trainer().validate(model, data, verbose=False)
    batch = data.domain_windows("source").sample(1000)
    errors = (model(batch) - batch.target)[batch.target_mask].detach().double().square()
    assert scores["val/loss"] == pytest.approx(float(errors.mean() + 0.5 * errors.var(correction=0)), rel=1e-5)


def test_the_default_model_keeps_its_distribution_and_a_quantile_error_gives_quantiles():
    assert built(sc.Hybrid(width=8, loss=sc.InvariantVariance()))[0].spread is not None
    model, batch = built(Linear(loss=sc.InvariantVariance(error=sc.Quantile())))
    assert model.forecast(batch).levels == (0.05, 0.5, 0.95)


@pytest.mark.long
def test_two_ranks_make_the_updates_of_one(shiftcast, tmp_path):
    flags = [*write_files(tmp_path, tiny_series(gaps=0.3)), "--model=tests.own_model.Linear", "--model.optimizer=SGD"]
    flags += ["--model.loss=InvariantVariance", "--trainer.max_epochs=1", "--test_after_fit=false", "--refit=false"]
    runs = {"usual": [], "heavy": ["--model.loss.weight=0.5"]}
    on_two_ranks(*(["fit", *flags, *own, "--data.batch_size=8", f"--run_dir=two/{name}"] for name, own in runs.items()))
    for name, own in runs.items():
        shiftcast("fit", *flags, *own, "--data.batch_size=16", f"--run_dir=one/{name}")
        torch.testing.assert_close(*(weights_of(f"{ranks}/{name}/checkpoints/last.ckpt") for ranks in ("one", "two")))
    usual, heavy = (weights_of(f"one/{name}/checkpoints/last.ckpt")["layer.weight"] for name in runs)
    assert (usual - heavy).abs().max() > 1e-2

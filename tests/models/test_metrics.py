import numpy as np
import pytest
import torch

from datamodules.errors import UserError
from models.baselines.naive import Persistence
from models.core.forecast import Forecast
from models.core.metrics import Scores
from models.losses import L1, MSE, Quantile
from models.schedules import WarmupCosine
from tests.support import built, tiny_series

LEVELS = (0.1, 0.5, 0.9)


def weighted_interval_score(quantiles, target, alpha=0.2):
    """As Bracher and others (2021) define it, for a median and one interval."""
    low, median, high = quantiles.T
    interval = high - low + 2 / alpha * (np.maximum(low - target, 0) + np.maximum(target - high, 0))
    return ((np.abs(target - median) / 2 + alpha / 2 * interval) / 1.5).mean()


def test_an_interval_without_a_median_is_scored_about_the_point_forecast():
    values = torch.randn(9, 1, 4, 1, 4, generator=torch.Generator().manual_seed(0))
    quantiles, target, scores = values[..., :3].sort().values, values[..., 3], Scores(["all"], 1, ["value"])
    forecast = Forecast(quantiles[..., 1], quantiles[..., ::2], (0.1, 0.9))
    scores.update(forecast, target, torch.ones_like(target, dtype=torch.bool), {"all": torch.ones(9, dtype=torch.bool)})
    expected = weighted_interval_score(quantiles.reshape(-1, 3).numpy(), target.ravel().numpy())
    assert scores.compute()["all"]["wis"] == pytest.approx(expected, rel=1e-5)


def whole_array_scores(quantiles, target):
    error, under = quantiles[:, 1] - target, target[:, None] - quantiles
    return {
        "count": len(target),
        "mae": np.abs(error).mean(),
        "rmse": np.sqrt((error**2).mean()),
        "mape": 100 * np.abs(error[target != 0] / target[target != 0]).mean(),
        "l1_relative": 100 * np.abs(error).sum() / np.abs(target).sum(),
        "r2": 1 - (error**2).mean() / target.var(),
        "pinball": np.where(under > 0, np.array(LEVELS) * under, (np.array(LEVELS) - 1) * under).mean(),
        "wis": weighted_interval_score(quantiles, target),
        "coverage": ((quantiles[:, 0] <= target) & (target <= quantiles[:, 2])).mean(),
        "coverage_ties_shared": ((quantiles[:, 0] < target) & (target < quantiles[:, 2])).mean(),
        "width": (quantiles[:, 2] - quantiles[:, 0]).mean(),
    }


@pytest.mark.parametrize("batch_size", [1, 4, 11])
def test_scores_equal_a_whole_array_calculation_at_any_batch_size(batch_size):
    torch.manual_seed(0)
    target = torch.randint(-2, 6, (11, 3, 4, 2)).double()
    quantiles = (target[..., None] + torch.randn(11, 3, 4, 2, 3)).sort().values
    mask, member = torch.rand(target.shape) > 0.3, torch.arange(11) % 3 > 0
    scores = Scores(["unused", "some"], 3, ["a", "b"])
    for part in torch.arange(11).split(batch_size):
        scores.update(
            Forecast(quantiles[part][..., 1], quantiles[part], LEVELS), target[part], mask[part], {"some": member[part]}
        )
    found, mask = scores.compute()["some"], mask & member[:, None, None, None]
    views = [
        (found, np.s_[:]),
        (found.pop("by_step")[2], np.s_[:, 2]),
        (found.pop("by_channel")["b"], np.s_[:, :, :, 1]),
    ]
    for ours, view in views:
        assert ours == pytest.approx(
            whole_array_scores(quantiles[view][mask[view]].numpy(), target[view][mask[view]].numpy())
        )


def test_a_domain_without_observed_values_is_an_error():
    scores, zeros = Scores(["storm"], 1, ["a"]), torch.zeros(2, 1, 3, 1)
    scores.update(Forecast(zeros), zeros, zeros.bool(), {"storm": torch.ones(2, dtype=torch.bool)})
    with pytest.raises(UserError, match="'storm' is empty"):
        scores.compute()


@pytest.mark.parametrize(("loss", "power"), [(L1(), 1), (MSE(), 2)])
def test_a_loss_is_the_mean_over_observed_targets(loss, power):
    model, batch = built(Persistence(loss=loss), tiny_series(gaps=0.3))
    errors = (batch.history[:, -1:] - batch.target)[batch.target_mask].abs() ** power
    torch.testing.assert_close(model.losses(batch)["loss"], errors.mean())


def test_the_quantile_loss_teaches_any_model_its_errors_quantiles():
    model, batch = built(Persistence(loss=Quantile(LEVELS)), windows=80)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    schedule = WarmupCosine(optimizer)
    schedule.span(200)
    for _ in range(200):
        optimizer.zero_grad()
        model.losses(batch)["loss"].backward()
        optimizer.step()
        schedule.step()
    below = (batch.target[..., None] <= model.forecast(batch).quantiles).float().mean((0, 1, 2, 3))
    assert below.tolist() == pytest.approx(LEVELS, abs=0.02)
    assert schedule.get_last_lr() == pytest.approx([0.02 * 0.01])

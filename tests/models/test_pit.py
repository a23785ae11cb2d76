import numpy as np
import pytest
import torch
from scipy import stats

from models.core.forecast import Forecast
from models.core.pit import Pit

DECILES, WIDE = tuple(np.arange(1, 10) / 10), (0.05, 0.95)


def pit_of(quantile_function, values, levels, mask=None):
    quantiles = torch.tensor(quantile_function(np.array([0.5, *levels]))).view(2, 1, -1, 1, len(levels) + 1)
    target = torch.tensor(values, dtype=torch.float64).view(2, 1, -1, 1)
    weight = torch.ones_like(target) if mask is None else torch.tensor(mask).view_as(target).double()
    return Pit(Forecast(quantiles[..., 0], quantiles[..., 1:], levels), target, weight)


def simulated(kind, rng, size=6000):
    """Simulated values, and their true quantile function."""
    if kind.startswith("counts"):
        rates = float(kind.split()[1]) * rng.lognormal(0, 0.5, size)
        return rng.poisson(rates), stats.poisson(rates[:, None]).ppf
    dry = {"rain": rng.uniform(0.3, 0.95, size), "nights": np.arange(size) % 2.0, "ceiling": np.zeros(size)}[kind]
    top = 1.0 if kind == "ceiling" else np.inf

    def quantile(levels):
        return np.log(np.maximum((1 - dry[:, None]) / (1 - levels), 1)).clip(max=top)

    return quantile(rng.random((size, 1))), quantile


@pytest.mark.parametrize("levels", [DECILES, WIDE])
@pytest.mark.parametrize("kind", ["counts 0.1", "counts 2", "counts 20", "rain", "nights", "ceiling"])
def test_true_quantiles_score_their_nominal_levels_despite_ties(kind, levels):
    values, quantile = simulated(kind, np.random.default_rng(0))
    pit, nominal = pit_of(quantile, values, levels), levels[-1] - levels[0]
    assert pit.inside().mean() == pytest.approx(nominal, abs=0.03)
    assert (pit.below().sum(0) / len(values)).tolist() == pytest.approx(levels, abs=0.03)
    assert pit.between_the_ends().mean() > pit.inside().mean()


def test_ties_do_not_hide_an_interval_that_is_too_narrow():
    rng = np.random.default_rng(0)
    rates = 2 * rng.lognormal(0, 0.5, 4000)
    values, claimed = rng.poisson(rates * rng.gamma(2, 0.5, 4000)), stats.poisson(rates)
    exact = rng.uniform(claimed.cdf(values - 1), claimed.cdf(values))  # the randomised transform, from the whole law
    pit = pit_of(stats.poisson(rates[:, None]).ppf, values, DECILES)
    assert pit.inside().mean() == pytest.approx(((exact > 0.1) & (exact < 0.9)).mean(), abs=0.02)
    assert pit.inside().mean() < 0.7 < 0.78 < pit.between_the_ends().mean()


def test_a_tied_value_is_spread_over_the_levels_that_its_quantiles_stand_for():
    quantiles = np.array([[0, 0, 0, 0], [0, 0, 0, 5], [2, 1, 2, 3], [2, 1, 2, 3], [2, 1, 2, 3], [2, 1, 2, 3]], float)
    pit = pit_of(lambda _: quantiles, [0, 0, 1, 2.5, 9, 2], (0.3, 0.5, 0.7), [True] * 5 + [False])
    # The first three are uniform from 0 to 1, from 0 to 0.6, and from 0.2 to 0.4.
    assert pit.inside().flatten().tolist() == pytest.approx([0.4, 0.5, 0.5, 1, 0, 0])
    np.testing.assert_allclose(pit.below(), [[0.3 + 0.5 + 0.5, 0.5 + 5 / 6 + 1, 0.7 + 1 + 1], [0, 0, 1]], atol=1e-12)

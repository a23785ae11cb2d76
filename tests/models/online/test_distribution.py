"""Quantile functions and their calibration, on simulated values whose distribution is known."""

import numpy as np
import pytest
import torch
from scipy import stats

from models.online.calibration import Calibration
from models.online.distribution import KNOTS, Support, mean, quantiles
from models.online.driver import Feed, drive
from models.online.point_errors import error_knots

NORMAL = torch.tensor(stats.norm.ppf(KNOTS), dtype=torch.float32)


def knots_of(distribution):
    return torch.tensor(distribution.ppf(KNOTS), dtype=torch.float32)


def support(floor=-np.inf, whole=False):
    return Support(*map(torch.tensor, (floor, np.inf, whole)))


@pytest.mark.parametrize(("known", "error"), [(stats.logistic(), 1e-4), (stats.norm(), 0.09), (stats.expon(-1), 0.06)])
def test_any_level_is_near_the_true_quantile_tails_included(known, error):
    levels = [0.001, 0.02, 0.2, 0.35, 0.8, 0.975, 0.9995]
    np.testing.assert_allclose(quantiles(knots_of(known), levels), known.ppf(levels), rtol=error, atol=error / 2)


def test_the_mean_is_the_integral_with_point_masses_and_whole_numbers():
    assert mean(knots_of(stats.lognorm(0.5)), support(0.0)) == pytest.approx(np.exp(0.125), rel=0.02)
    assert mean(NORMAL, support(0.0)) == pytest.approx(stats.norm.pdf(0), rel=0.03)
    whole = sum(stats.norm.sf(count - 0.5) for count in range(1, 9))
    assert mean(NORMAL, support(0.0, whole=True)) == pytest.approx(whole, rel=0.1)


def test_many_errors_give_their_own_quantiles_and_few_give_tails_beyond_any_of_them():
    errors = torch.tensor(stats.expon(-np.log(2)).rvs((20_000, 1, 1), 0), dtype=torch.float32)
    np.testing.assert_allclose(error_knots(errors, True)[0, 0], knots_of(stats.expon(-np.log(2))), atol=0.13)
    few = torch.linspace(-1, 1, 6)[:, None, None]
    assert error_knots(few, True)[0, 0, -1] > 1.5


def calibrated(rows, slots=None, floor=-np.inf, knots=NORMAL):
    """The same knots at every origin, calibrated on `[time, node]`: `[time, node, knot]`, one step ahead."""
    times, nodes = rows.shape
    step, origins = Calibration((1, nodes, 1), KNOTS, torch.tensor([False])), list(range(times))
    bounds = (torch.full((times, 1, nodes, 1), each) for each in (floor, np.inf))
    slots = torch.zeros(times, 1).long() if slots is None else slots[:, None]
    feed = Feed(origins, [each + 1 for each in origins], rows[..., None])
    return drive(step, feed, knots.expand(times, 1, nodes, 1, -1), *bounds, slots)[:, 0, :, 0]


def test_each_level_finds_its_own_quantile_of_skewed_values():
    skewed = stats.expon(-np.log(2))
    found = calibrated(torch.tensor(skewed.rvs((500, 60), 0), dtype=torch.float32))
    np.testing.assert_allclose(found[-100:].mean((0, 1)), knots_of(skewed), rtol=0.12, atol=0.02)


def test_nodes_and_times_of_day_get_their_own_widths():
    torch.manual_seed(0)
    slots, by_node = torch.arange(800) % 8, torch.tensor([0.5, 2.0]).repeat(10)
    size = torch.where(slots < 4, 0.7, 1.4)[:, None] * by_node
    width = calibrated(torch.randn(800, 20) * size, slots)[..., -3] / NORMAL[-3] / size
    assert width[-160:].view(-1, 8, 10, 2).mean((0, 2)).flatten().tolist() == pytest.approx([1] * 16, abs=0.25)


def test_it_widens_within_steps_of_a_shock_stays_bounded_and_eases_off_afterwards():
    torch.manual_seed(0)
    rows = torch.randn(260, 40)
    rows[100:130] *= 4
    rows[130:140] *= 1e6
    width = calibrated(rows)[..., -3].mean(1) / NORMAL[-3]
    assert width[[99, 105, 129]].tolist() == pytest.approx([1, 2.2, 4], rel=0.2)
    assert width.max() <= np.exp(3) * 1.001
    assert width[-1] == pytest.approx(1, rel=0.25)


def test_values_on_a_point_mass_do_not_move_the_knots_above_it():
    torch.manual_seed(0)
    found = calibrated((torch.randn(300, 50) - 0.3).clamp(min=0), floor=0.0, knots=NORMAL - 0.3)
    np.testing.assert_allclose(found[-100:].mean((0, 1)).clamp(min=0), (NORMAL - 0.3).clamp(min=0), rtol=0.08)


def test_a_miss_widens_its_step_only_once_its_time_has_come():
    step, everywhere = Calibration((3, 1, 1), KNOTS, torch.tensor([False])), torch.full((1, 1, 1), torch.inf)
    step.apply(10, NORMAL.expand(3, 1, 1, -1), -everywhere, everywhere, torch.zeros(3).long())
    widened = [(step.level[..., -1] > 0).flatten().tolist()]
    for time in (11, 12, 13):
        step.update(time, torch.full((1, 1), 50.0))
        widened.append((step.level[..., -1] > 0).flatten().tolist())
    assert widened == [[False] * 3, [True, False, False], [True, True, False], [True] * 3]

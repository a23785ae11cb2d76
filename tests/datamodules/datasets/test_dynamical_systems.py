import numpy as np
import pytest

from datamodules.datasets.dynamical_systems import (
    SimulatedFitzHughNagumo,
    SimulatedLotkaVolterra,
    SimulatedSEIR,
    SimulatedSine,
)
from datamodules.errors import UserError
from datamodules.splits.parameter_ranges import ParameterRanges
from tests.support import data_module

TABLE_3 = [
    (SimulatedLotkaVolterra, "k", (0, 250), (250, 300)),
    (SimulatedLotkaVolterra, "p0", (30, 200), (0, 30)),
    (SimulatedFitzHughNagumo, "c", (1.5, 5), (0.5, 1.5)),
    (SimulatedFitzHughNagumo, "x0", (2, 10), (0, 2)),
    (SimulatedSEIR, "beta", (0.45, 0.9), (0.3, 0.45)),
    (SimulatedSEIR, "i0", (30, 100), (10, 30)),
]


def runs(dataset):
    return dataset.load(None)[0].values.reshape(dataset.trajectories, 60, -1)


@pytest.mark.parametrize(("kind", "shift", "inside", "outside"), TABLE_3)
def test_the_ranges_are_the_papers(kind, shift, inside, outside):
    drawn = kind(shift).coefficients()[shift]
    for part, (low, high) in ((drawn[:5000], inside), (drawn[5000:], outside)):
        assert (part.min(), part.max()) == pytest.approx((low, high), abs=0.01 * (high - low))


def test_sines_extrapolation_set_is_its_interpolation_set_one_higher():
    values = runs(SimulatedSine(trajectories=12))
    np.testing.assert_allclose(values[10:], values[8:10] + 1, atol=1e-6)


def test_two_shifts_share_their_source_and_conserve_the_population():
    first, second = (runs(SimulatedSEIR(shift, trajectories=12)) for shift in ("beta", "i0"))
    np.testing.assert_array_equal(first[:10], second[:10])
    assert first[10:, 0, 2].min() > 30 > second[10:, 0, 2].max()
    np.testing.assert_allclose(first.sum(-1), 1000, rtol=1e-6)


def test_noise_is_a_share_of_each_channels_deviation():
    clean, noisy = (runs(SimulatedSEIR(trajectories=60, noise=noise)) for noise in (0, 0.1))
    np.testing.assert_allclose((noisy - clean).std((0, 1)), 0.1 * clean[:40].std((0, 1)), rtol=0.05)


def test_the_split_gives_each_trajectory_to_one_domain():
    series, graph = SimulatedSine(trajectories=24).load(None)
    plan = data_module(series, graph, split=ParameterRanges(validation=0.25), history=30, horizon=30).prepared.plan
    found = {name: (origins // 60).tolist() for name, origins in {"train": plan.train, **plan.domains}.items()}
    ends = {"train": (0, 12), "source": (12, 16), "interpolation": (16, 20), "extrapolation": (20, 24)}
    assert found == {name: list(range(*each)) for name, each in ends.items()}


def test_the_split_refuses_a_series_without_labels():
    with pytest.raises(UserError, match="needs trajectories that are labelled"):
        _ = data_module(split=ParameterRanges()).prepared

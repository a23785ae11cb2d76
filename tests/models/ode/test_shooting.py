import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from datamodules.datasets.dynamical_systems import (
    SimulatedFitzHughNagumo,
    SimulatedLotkaVolterra,
    SimulatedSEIR,
    SimulatedSine,
)
from datamodules.errors import UserError
from models.ode.shooting import Shooting
from models.ode.system import System, Unknown
from models.ode.systems import SEIR, FitzHughNagumo, LotkaVolterra, Sine


class Forced(System):
    def __init__(self):
        self.variables = {"x": Unknown(), "y": Unknown(high=3)}
        self.parameters = {"share": Unknown(0, 1), "known": Unknown(2, 2)}

    def derivative(self, time, state, parameters):
        return parameters["share"] * state[1] * time.cos(), parameters["known"] * time.sin() - state[0]


def problem_of(system, hidden=0):
    generator = torch.Generator().manual_seed(0)
    names = list(system.variables)[: len(system.variables) - hidden]
    readings = {name: 1 + torch.rand(5, 3, generator=generator, dtype=torch.float64) for name in names}
    seen = {name: torch.rand(5, 3, generator=generator) < 0.8 for name in names}
    problem = Shooting(system, {**system.variables, **system.parameters}, readings, seen, 0.2, 1)
    return problem, problem.zeros().normal_(0, 0.3, generator=generator)


@pytest.mark.parametrize("system", [Sine(), LotkaVolterra(3), FitzHughNagumo(), SEIR(), Forced()], ids=type)
def test_the_jacobian_matches_finite_differences(system):
    problem, offsets = problem_of(system, hidden=1)
    pull, nudges = offsets.new_tensor([0, 0.3, 1]), 1e-6 * torch.eye(len(offsets), dtype=torch.float64)[..., None]
    above, below = (problem.residuals(problem.path(offsets[:, None] + side * nudges, pull)) for side in (1, -1))
    jacobian = problem.jacobian(offsets, problem.path(offsets, pull), pull)
    torch.testing.assert_close(jacobian, (above - below).permute(2, 0, 1) / 2e-6, rtol=1e-4, atol=1e-6)


def test_seir_conserves_the_population():
    problem, offsets = problem_of(SEIR())
    path = problem.path(offsets)
    totals = torch.cat([path, problem.onward(offsets, path[-1], 30)]).sum(1)
    assert (path[-1] - path[0]).abs().min() > 1e-4
    torch.testing.assert_close(totals, totals[:1].expand_as(totals), rtol=1e-12, atol=0)


def true_unknowns(dataset):
    """The coefficients that the simulator drew, under the system's names."""
    drawn = {name: torch.from_numpy(values).T for name, values in dataset.coefficients().items()}
    if isinstance(dataset, SimulatedSine):
        return Sine(), [drawn["level"] + drawn["phase"].sin(), drawn["phase"].cos(), drawn["frequency"], drawn["level"]]
    if isinstance(dataset, SimulatedLotkaVolterra):
        return LotkaVolterra(), [drawn["p0"], drawn["r"], drawn["k"], drawn["a"][~torch.eye(4).bool().flatten()]]
    if isinstance(dataset, SimulatedFitzHughNagumo):
        return FitzHughNagumo(), [drawn[name] for name in ("x0", "y0", "a", "b", "c")]
    first = [drawn["n"] - drawn["e0"] - drawn["i0"], drawn["e0"], drawn["i0"], 0 * drawn["n"]]
    return SEIR(), [*first, drawn["beta"], drawn["sigma"], drawn["gamma"]]


@pytest.mark.parametrize("kind", [SimulatedSine, SimulatedLotkaVolterra, SimulatedFitzHughNagumo, SimulatedSEIR])
def test_each_system_with_the_true_parameters_retraces_scipys_simulation(kind):
    dataset = kind(trajectories=12)
    (series, _), (system, truth) = dataset.load(None), true_unknowns(dataset)
    values, truth = torch.from_numpy(series.values).view(12, 60, -1)[-2:, :12].double(), torch.cat(truth)[:, -2:]
    readings = dict(zip(series.channels, values.permute(2, 1, 0), strict=True))
    seen = {name: each.isfinite() for name, each in readings.items()}
    for i in range(2):
        names = [*system.variables, *system.parameters]
        fixed = {name: Unknown(value, value) for name, value in zip(names, truth[:, i].tolist(), strict=True)}
        problem = Shooting(system, fixed, readings, seen, series.frequency, 60 if kind.interval < 1 else 8)
        assert problem.loss(problem.path(problem.zeros()))[i].sqrt() < 1e-3


BOUNDS = [(-math.inf, math.inf), (0, math.inf), (-math.inf, -1), (2, 5), (3, 3)]


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.sampled_from(BOUNDS), st.floats(-10, 10), st.floats(-50, 50))
def test_an_unknown_starts_at_its_guess_and_never_leaves_its_bounds(bounds, guess, offset):
    (low, high), one = bounds, torch.ones((), dtype=torch.float64)
    value = Unknown(low, high).around(guess * one, one)
    assert low <= value(offset * one) <= high
    assert float(value(0 * one)) == pytest.approx(min(max(guess, low), high), abs=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"variables": {"x": 1.0}}, "does not describe"),
        ({"parameters": {"x": Unknown()}}, "as a variable and as a parameter"),
        ({"derivative": lambda time, state, parameters: [state[0]]}, "one tensor for each of 'x', 'y'"),
    ],
)
def test_a_system_whose_parts_disagree_is_refused(change, cause):
    system = Forced()
    vars(system).update(change)
    with pytest.raises(UserError, match=cause):
        system.check()

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from datamodules.errors import UserError
from models.ode.integrator import advance, integrate

START = torch.tensor([1.0, 0.0], dtype=torch.float64)


def forced_pendulum(t, y, stiffness=2.0):
    return torch.stack([y[1], math.cos(t) - stiffness * y[0].sin() - 0.1 * y[1]])


def exact(times):
    def field(t, y):
        return [y[1], np.cos(t) - 2 * np.sin(y[0]) - 0.1 * y[1]]

    solution = solve_ivp(field, (times[0], times[-1]), START.numpy(), "DOP853", times, rtol=1e-13, atol=1e-13)
    return torch.from_numpy(solution.y.T)


@pytest.mark.parametrize(("method", "order", "steps"), [("rk4", 4, 32), ("euler", 1, 256)])
def test_the_error_falls_at_the_order_of_the_method(method, order, steps):
    truth = exact([0, 2])[-1]
    coarse, fine = ((advance(forced_pendulum, START, 0, 2, method, n) - truth).norm() for n in (steps, 2 * steps))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("times", [[0, 0.3, 1, 1.1, 2], [2, 1.5, 0.5]])
def test_agrees_with_scipy_at_uneven_and_descending_times(times):
    torch.testing.assert_close(integrate(forced_pendulum, START, times, substeps=50), exact(times), rtol=0, atol=1e-7)


def test_gradients_match_finite_differences():
    def path(start, stiffness):
        return integrate(lambda t, y: forced_pendulum(t, y, stiffness), start, [0, 0.5, 1], substeps=2)

    inputs = START.clone().requires_grad_(), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(path, inputs, atol=1e-8, rtol=1e-6)


def test_a_tuple_moves_as_its_parts_would_in_one_tensor():
    parts = integrate(lambda t, y: tuple(forced_pendulum(t, y)), tuple(START), [0, 1, 2], substeps=3)
    torch.testing.assert_close(torch.stack(parts, 1), integrate(forced_pendulum, START, [0, 1, 2], substeps=3))


def test_small_changes_of_a_large_state_survive_bfloat16():
    start, rate = torch.full((1, 1), 1000.0, dtype=torch.bfloat16), torch.full((1, 1), 0.5)
    with torch.autocast("cpu", torch.bfloat16):
        end = advance(lambda t, y: rate @ rate, start, 0, 1, substeps=4)
    assert end.dtype == torch.float32
    assert float(end) == pytest.approx(1000.25, abs=1e-3)


@pytest.mark.parametrize(("method", "substeps", "cause"), [("rk5", 1, "no integration method"), ("rk4", 0, "0 steps")])
def test_refuses_wrong_settings(method, substeps, cause):
    with pytest.raises(UserError, match=cause):
        advance(forced_pendulum, START, 0, 1, method, substeps)

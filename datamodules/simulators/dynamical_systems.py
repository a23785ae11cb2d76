"""Trajectories of the AutoODE paper's systems, from scipy's adaptive solver and so independent of our integrator.

Each function takes one row of coefficients for each trajectory and returns `[trajectory, time, variable]`.
"""

from collections.abc import Callable

import numpy as np


def sine(times: np.ndarray, frequency: np.ndarray, phase: np.ndarray, level: np.ndarray) -> np.ndarray:
    """level + sin(frequency t + phase)."""
    return (level + np.sin(frequency * times + phase))[..., None]


def lotka_volterra(times: np.ndarray, p0: np.ndarray, r: np.ndarray, k: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Equation 5.1. The diagonal of the competition matrix `a` is taken as 1."""
    species = p0.shape[1]
    competition = np.where(np.eye(species, dtype=bool), 1, a.reshape(-1, species, species))
    crowding = np.ascontiguousarray((competition * (r / k)[..., None]).transpose(1, 2, 0))

    def field(log_p: np.ndarray) -> np.ndarray:  # in logarithms, a species that dies out fast is not stiff
        return r.T - np.einsum("ijn,jn->in", crowding, np.exp(log_p.clip(-700, 50)))

    return np.exp(_solve(field, np.log(p0), times))


def fitzhugh_nagumo(
    times: np.ndarray, x0: np.ndarray, y0: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray
) -> np.ndarray:
    """Equation 5.2."""
    a, b, c = a[:, 0], b[:, 0], c[:, 0]

    def field(state: np.ndarray) -> np.ndarray:
        x, y = state
        return np.stack([c * (x + y - x * x * x / 3), -(x + b * y - a) / c])

    return _solve(field, np.hstack([x0, y0]), times)


def seir(
    times: np.ndarray,
    n: np.ndarray,
    e0: np.ndarray,
    i0: np.ndarray,
    beta: np.ndarray,
    sigma: np.ndarray,
    gamma: np.ndarray,
) -> np.ndarray:
    """Equation 5.3, in a population `n` of whom nobody is removed at first."""

    def field(state: np.ndarray) -> np.ndarray:
        s, e, i, _ = state
        infections, onsets, removals = beta[:, 0] * s * i / n[:, 0], sigma[:, 0] * e, gamma[:, 0] * i
        return np.stack([-infections, infections - onsets, onsets - removals, removals])

    return _solve(field, np.hstack([n - e0 - i0, e0, i0, np.zeros_like(n)]), times)


def _solve(field: Callable[[np.ndarray], np.ndarray], start: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Solve all trajectories as one system, whose field maps `[variable, trajectory]` to the same."""
    from scipy.integrate import solve_ivp

    shape = start.T.shape
    with np.errstate(over="ignore", invalid="ignore"):  # in trial steps, which the solver then rejects
        solution = solve_ivp(
            lambda _, y: field(y.reshape(shape)).ravel(),
            (times[0], times[-1]),
            start.T.ravel(),
            method="DOP853",
            t_eval=times,
            rtol=1e-9,
            atol=1e-9,
        )
    if not solution.success:
        raise RuntimeError(f"the simulation failed: {solution.message}")
    return solution.y.reshape(*shape, -1).transpose(1, 2, 0)

"""The AutoODE paper's simulated tasks. Table 3 gives the shifted ranges; the paper leaves the others open."""

from abc import ABC
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from datamodules.datasets.base import Dataset
from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.simulators import dynamical_systems
from datamodules.splits.base import SOURCE
from datamodules.time.trajectories import Trajectories

_STEPS = 60


class _SimulatedSystem(Dataset, ABC):
    """Trajectories of 60 steps at one node, with a channel for each variable.

    Args:
        trajectories: How many there are. A sixth each is for interpolation and for extrapolation.
        noise: The readings' standard error, as a share of each channel's deviation in the source.
        seed: Seeds the coefficients and the noise.
    """

    simulated = True
    simulate: ClassVar[Callable[..., np.ndarray]]
    channels: ClassVar[tuple[str, ...]]
    interval: ClassVar[float] = 1.0
    ranges: ClassVar[dict[str, tuple[float, float, int]]]  # uniform from low to high, so many for each trajectory
    shifts: ClassVar[dict[str, tuple[float, float]]]  # the range that extrapolation has instead
    shift: str

    def __init__(self, trajectories: int = 6000, noise: float = 0.0, seed: int = 0) -> None:
        if trajectories < 12 or noise < 0 or seed < 0:
            raise UserError(
                f"{trajectories} trajectories with noise {noise} and seed {seed} cannot be simulated",
                "give at least 12 trajectories, and no negative value",
            )
        self.trajectories, self.noise, self.seed = trajectories, noise, seed
        self.tested = trajectories // 6

    def coefficients(self) -> dict[str, np.ndarray]:
        """The true parameters and first values `[trajectory, count]`. The last sixth is shifted."""
        rng = np.random.default_rng(self.seed)
        drawn = {name: rng.uniform(low, high, (self.trajectories, n)) for name, (low, high, n) in self.ranges.items()}
        shifted = drawn[self.shift][-self.tested :]
        shifted[:] = rng.uniform(*self.shifts[self.shift], shifted.shape)
        return drawn

    def load(self, root: Path) -> tuple[Series, Graph]:
        count, source, times = self.trajectories, self.trajectories - 2 * self.tested, np.arange(_STEPS) * self.interval
        drawn = self.coefficients()
        parts = (slice(-self.tested), slice(-self.tested, None))  # apart, so the source is the same for every shift
        values = np.concatenate(
            [type(self).simulate(times, **{k: x[part] for k, x in drawn.items()}) for part in parts]
        )
        if self.noise:
            deviation = self.noise * values[:source].std((0, 1))
            values = values + np.random.default_rng([self.seed, 1]).normal(0, deviation, values.shape)
        labels = (SOURCE,) * source + ("interpolation",) * self.tested + ("extrapolation",) * self.tested
        runs = Trajectories(tuple(map(str, range(count))), np.arange(count) * _STEPS, labels)
        values = np.ascontiguousarray(values, np.float32).reshape(count * _STEPS, 1, -1)
        return Series(
            values, pd.Index(np.tile(times, count)), self.interval, ("system",), self.channels, runs
        ), Graph.empty(1)


class SimulatedSine(_SimulatedSystem):
    """Simulated sine waves. The extrapolation set is the interpolation set, shifted up by 1."""

    name = "simulated-sine"
    simulate, channels, shift = dynamical_systems.sine, ("value",), "level"
    ranges: ClassVar = {"frequency": (0.2, 0.8, 1), "phase": (0, 2 * np.pi, 1), "level": (0, 0, 1)}
    shifts: ClassVar = {"level": (1, 1)}

    def coefficients(self) -> dict[str, np.ndarray]:
        drawn = super().coefficients()
        for name in ("frequency", "phase"):
            drawn[name][-self.tested :] = drawn[name][-2 * self.tested : -self.tested]
        return drawn


class SimulatedLotkaVolterra(_SimulatedSystem):
    """Simulated populations of four competing species.

    Args:
        shift: What extrapolation changes: the capacities or the first populations.
    """

    name = "simulated-lotka-volterra"
    simulate, channels = dynamical_systems.lotka_volterra, tuple(f"species_{i}" for i in range(1, 5))
    ranges: ClassVar = {"k": (0, 250, 4), "p0": (30, 200, 4), "r": (0, 1, 4), "a": (0, 1, 16)}
    shifts: ClassVar = {"k": (250, 300), "p0": (0, 30)}

    def __init__(self, shift: Literal["k", "p0"] = "k", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shift = shift


class SimulatedFitzHughNagumo(_SimulatedSystem):
    """Simulated spikes of a neuron.

    Args:
        shift: What extrapolation changes: the ratio of the time scales or the first voltage.
    """

    name = "simulated-fitzhugh-nagumo"
    simulate, channels, interval = dynamical_systems.fitzhugh_nagumo, ("voltage", "recovery"), 0.25
    ranges: ClassVar = {"c": (1.5, 5, 1), "x0": (2, 10, 1), "y0": (-1, 1, 1), "a": (0.1, 0.5, 1), "b": (0.1, 0.5, 1)}
    shifts: ClassVar = {"c": (0.5, 1.5), "x0": (0, 2)}

    def __init__(self, shift: Literal["c", "x0"] = "c", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shift = shift


class SimulatedSEIR(_SimulatedSystem):
    """Simulated epidemics among 1,000 people.

    Args:
        shift: What extrapolation changes: the transmission rate or the number infected at first.
    """

    name = "simulated-seir"
    simulate, channels = dynamical_systems.seir, ("susceptible", "exposed", "infected", "removed")
    ranges: ClassVar = {
        "beta": (0.45, 0.9, 1),
        "i0": (30, 100, 1),
        "e0": (0, 30, 1),
        "sigma": (0.1, 0.3, 1),
        "gamma": (0.05, 0.2, 1),
        "n": (1000, 1000, 1),
    }
    shifts: ClassVar = {"beta": (0.3, 0.45), "i0": (10, 30)}

    def __init__(self, shift: Literal["beta", "i0"] = "beta", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shift = shift

"""Several runs of one system along a single time axis."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Independent runs of one system, laid end to end along a series' time axis.

    Attributes:
        names: One name for each run.
        starts: Each run's first step, ascending from 0.
        labels: What each run is for (such as "extrapolation"), where its maker says so.
    """

    names: tuple[str, ...]
    starts: np.ndarray
    labels: tuple[str, ...] | None = None

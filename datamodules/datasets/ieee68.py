"""Simulated transients of a power grid, after the DeepGraphONet paper's first experiment."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.datasets.base import Dataset
from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.simulators import grid
from datamodules.simulators.trials import Trial, cached_trials
from datamodules.time.trajectories import Trajectories

_VERSION = 1  # of the simulation: raising it sets cached trials aside


class Ieee68(Dataset):
    """Simulated bus voltages of the 68-bus grid, every 10 ms for 5 s after a random short circuit and line trip.

    Args:
        trajectories: How many faults. The paper has 1,830; a larger number extends a smaller one's data.
        seed: Seeds the faults.
        unstable: Keep the trials in which a machine loses synchronism, rather than draw others.
        workers: How many processes simulate. By default one for each core.
    """

    name = "ieee68"
    simulated = True

    def __init__(
        self, trajectories: int = 300, seed: int = 0, unstable: bool = False, workers: int | None = None
    ) -> None:
        if trajectories < 1 or seed < 0 or (workers is not None and workers < 1):
            raise UserError(
                f"ieee68 cannot simulate {trajectories} trajectories with seed {seed} and {workers or 'no'} workers",
                "give at least 1 trajectory, a seed of at least 0, and at least 1 worker or none",
            )
        self.trajectories, self.seed, self.unstable, self.workers = trajectories, seed, unstable, workers

    def load(self, root: Path) -> tuple[Series, Graph]:
        graph, folder = grid.bus_graph(), f"{self.name}/v{_VERSION}-seed{self.seed}"
        kept: dict[str, np.ndarray] = {}
        drawn = lost = 0
        while len(kept) < self.trajectories:
            numbers = range(drawn, drawn := drawn + self.trajectories - len(kept))
            trials = cached_trials(partial(_trial, self.seed), numbers, root, folder, self.workers)
            for number, trial in zip(numbers, trials, strict=True):
                lost += not trial["stable"]
                if trial["stable"] or self.unstable:
                    kept[_name(number, trial)] = trial["voltage"]
        seconds = (grid.CLEARED + grid.SAMPLE * np.arange(1, grid.SAMPLES + 1)).round(9)
        fate = "their names end in 'unstable'" if self.unstable else "they are left out"
        series = Series(
            values=np.concatenate(list(kept.values()))[..., None],
            times=pd.Index(np.tile(seconds, len(kept))),
            frequency=grid.SAMPLE,
            nodes=tuple(str(bus) for bus in range(1, grid.BUSES + 1)),
            channels=("voltage",),
            trajectories=Trajectories(tuple(kept), np.arange(len(kept)) * grid.SAMPLES),
            notes=(f"{lost} of {drawn} simulated faults lost synchronism; {fate}.",) if lost else (),
        )
        return series, graph


def _trial(seed: int, number: int) -> Trial:
    fault = grid.draw_fault(seed, number)
    voltage, stable = grid.simulate(fault)
    return {name: np.asarray(value) for name, value in {**vars(fault), "voltage": voltage, "stable": stable}.items()}


def _name(number: int, trial: Trial) -> str:
    fault = f"line {trial['bus']}-{trial['far_bus']} {1000 * trial['duration']:.0f} ms"
    return f"{number}: {fault}{'' if trial['stable'] else ' unstable'}"

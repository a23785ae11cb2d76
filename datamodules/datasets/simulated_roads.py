"""A road network that needs no download."""

from pathlib import Path

import pandas as pd

from datamodules.datasets.base import Dataset
from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.simulators.roads import ring_roads, simulate_speeds


class SimulatedRoads(Dataset):
    """Simulated speeds on linked ring roads, with rush hours on weekdays and one long peak at weekends.

    Args:
        roads: How many ring roads there are.
        length: Sensors on each road.
        days: Days to simulate, in 5-minute steps from a Thursday.
        noise: The sensors' standard error, in miles an hour.
        seed: Seeds the demand, the incidents and the noise.
    """

    name = "simulated-roads"
    simulated = True

    def __init__(self, roads: int = 3, length: int = 18, days: int = 7, noise: float = 2.0, seed: int = 0) -> None:
        if roads < 1 or length < 2 or days < 1:
            raise UserError("the simulated network is empty", "give at least 1 road, a length of 2 and 1 day")
        self.roads, self.length, self.days, self.noise, self.seed = roads, length, days, noise, seed

    def load(self, root: Path) -> tuple[Series, Graph]:
        graph = ring_roads(self.roads, self.length)
        times = pd.date_range("2024-01-04", periods=288 * self.days, freq="5min")
        speeds = simulate_speeds(graph, times, self.noise, self.seed)
        nodes = tuple(f"road{road}-{cell}" for road in range(self.roads) for cell in range(self.length))
        return Series(speeds[..., None], times, "5min", nodes, ("speed",)), graph

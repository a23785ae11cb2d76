"""The demo's dataset, which needs no download."""

from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.datasets.base import Dataset
from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.simulators.transit import radial_lines, simulate_entries
from datamodules.time.days_off import DaysOff

_FIRST_DAY, _LOCKDOWN, _LAST_DAY = map(pd.Timestamp, ("2021-01-01", "2024-03-11", "2024-09-30"))


class SimulatedTransit(Dataset):
    """Simulated daily entries at metro stations, 2021 to September 2024, with a lockdown from 11 March 2024.

    Entries fall for ten days, stay low until 6 May, and then recover in part. US holidays are like Sundays.

    Args:
        lines: How many lines leave the central station.
        length: Stations on each line.
        seed: Seeds the network and the entries.
    """

    name = "simulated-transit"
    simulated = True

    def __init__(self, lines: int = 5, length: int = 8, seed: int = 0) -> None:
        if min(lines, length) < 1 or seed < 0:
            raise UserError("the simulated metro is impossible", "give lines and length from 1, and a seed from 0")
        self.lines, self.length, self.seed = lines, length, seed

    def load(self, root: Path) -> tuple[Series, Graph]:
        rng, days = np.random.default_rng(self.seed), pd.date_range(_FIRST_DAY, _LAST_DAY)
        graph = radial_lines(self.lines, self.length, rng)
        entries = simulate_entries(graph, days, DaysOff(holidays="US").is_holiday(days), _LOCKDOWN, rng)
        nodes = ("centre", *(f"line{line}-{stop + 1}" for line in range(self.lines) for stop in range(self.length)))
        return Series(entries[..., None], days, "1D", nodes, ("entries",)), graph

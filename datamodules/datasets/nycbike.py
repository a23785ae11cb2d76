"""Hourly bike rentals on a grid over New York City (Zhang, Zheng and Qi, 2017)."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.datasets.base import Dataset
from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.machine.download import on_github
from datamodules.series import Series

_ARCHIVE = on_github(
    "fanyubupt/TrafficData",
    "641f48762f04218bc8b998c43148e9f9e71e23ea",
    "BikeNYC.zip",
    "sha256:384baa974caf823554f660a13e0e185a5d35f041112e8bb5abfab8a068750f13",
)
_MEMBER = "BikeNYC/NYC14_M16x8_T60_NewEnd.h5"


class NycBike1(Dataset):
    """Rides that start (`new`) and finish (`end`) each hour in 16 x 8 cells of New York, April to September 2014.

    Args:
        diagonals: Link each cell with its 8 neighbours rather than 4.
    """

    name = "nycbike1"
    missing = 0.0  # the benchmark's convention: an hour without rides is not scored

    def __init__(self, diagonals: bool = True) -> None:
        self.diagonals = diagonals

    def load(self, root: Path) -> tuple[Series, Graph]:
        import h5py

        path = _ARCHIVE.get(root, self.name)
        try:
            with zipfile.ZipFile(path) as archive, h5py.File(io.BytesIO(archive.read(_MEMBER))) as file:
                rides, slots = file["data"][:], pd.Index(file["date"][:].astype(str))
            steps, _, rows, columns = rides.shape
            # A slot is a day followed by the hour's number, 01 to 24.
            times = pd.to_datetime(slots.str[:8]) + pd.to_timedelta(slots.str[8:].astype(int) - 1, unit="h")
            times = pd.DatetimeIndex(times, freq="1h")
        except (zipfile.BadZipFile, KeyError, OSError, ValueError) as error:
            cause = f"is not the published archive with {_MEMBER} ({error})"
            raise UserError(cause, "delete it, so that it is downloaded again", file=path) from error
        values = np.ascontiguousarray(rides.reshape(steps, 2, -1).swapaxes(1, 2), dtype=np.float32)
        nodes = tuple(f"r{row}c{column}" for row in range(rows) for column in range(columns))
        return Series(values, times, "1h", nodes, ("new", "end")), Graph.grid(rows, columns, self.diagonals)

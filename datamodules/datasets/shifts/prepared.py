"""Datasets that are kept as a folder of plain tables, built once from their public sources."""

from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from datamodules.datasets.base import Dataset
from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.readers.graph import read_coordinates, read_graph
from datamodules.readers.series import read_series
from datamodules.series import Series
from datamodules.storage import cache_folder

SERIES, EDGES, COORDINATES = "series.csv.gz", "edges.csv", "coordinates.csv"


class PreparedDataset(Dataset):
    """A folder whose tables are read exactly as `--data.series` and `--data.edges` would read them.

    Attributes:
        edges: The table that gives the graph, if there is one.
    """

    edges: ClassVar[str | None] = None

    def load(self, root: Path) -> tuple[Series, Graph]:
        folder = self.folder(root)
        series = read_series(folder / SERIES)
        graph = read_graph(folder / self.edges if self.edges else None, series.nodes)
        if graph.coordinates is None and (folder / COORDINATES).is_file():
            graph = replace(graph, coordinates=read_coordinates(folder / COORDINATES, series.nodes))
        return series, graph

    def folder(self, root: Path) -> Path:
        """The prepared folder."""
        for folder in (root / "shifts" / self.name, root / self.name, cache_folder() / "shifts" / self.name):
            if (folder / SERIES).is_file():
                return folder
        raise UserError(f"{self.name} is not on this machine", f"put {SERIES} in {root / 'shifts' / self.name}")

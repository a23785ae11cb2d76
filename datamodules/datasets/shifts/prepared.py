"""Datasets that are kept as a folder of plain tables, built once from their public sources."""

import sys
from abc import ABC, abstractmethod
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from datamodules.datasets.base import Dataset
from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.machine.download import Published, on_github
from datamodules.machine.locks import Lock
from datamodules.machine.storage import atomic, cache_folder, writable_folder
from datamodules.readers.graph import read_coordinates, read_graph
from datamodules.readers.series import read_series
from datamodules.series import Series

SERIES, COVARIATES = "series.csv.gz", "covariates.csv.gz"
EDGES, COORDINATES, NODES, GROUPS = "edges.csv", "coordinates.csv", "nodes.csv", "groups.csv"


class Pinned(NamedTuple):
    """Files of a GitHub repository at a fixed commit. The end of a path may be a pattern over checksums.csv."""

    repository: str
    commit: str
    path: str

    def locate(self, file: str) -> str | None:
        """The path of a `file` of checksums.csv, if it is one of these. A name that repeats has its folder."""
        parts, depth = PurePosixPath(self.path).parts, len(PurePosixPath(file).parts)
        return "/".join((*parts[:-depth], file)) if fnmatchcase(file, "/".join(parts[-depth:])) else None


@cache
def checksums() -> pd.DataFrame:
    """The `sha256` of each source `file` of each `dataset`."""
    return pd.read_csv(Path(__file__).with_name("checksums.csv"))


class PreparedDataset(Dataset, ABC):
    """A folder whose tables are read exactly as `--data.series` and `--data.edges` would read them.

    Attributes:
        edges: The table that gives the graph, if there is one.
        sources: What the tables are built from.
    """

    edges: ClassVar[str | None] = None
    sources: ClassVar[tuple[Pinned, ...]]

    @abstractmethod
    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        """The folder's tables by file name, from the source files by theirs. A table's index is written too."""

    def load(self, root: Path) -> tuple[Series, Graph]:
        folder = self.folder(root)
        series = read_series(folder / SERIES)
        graph = read_graph(folder / self.edges if self.edges else None, series.nodes)
        if graph.coordinates is None and (folder / COORDINATES).is_file():
            graph = replace(graph, coordinates=read_coordinates(folder / COORDINATES, series.nodes))
        return series, graph

    def covariate_tables(self, root: Path) -> tuple[Path | None, Path | None]:
        by_time, by_node = (
            path if (path := self.folder(root) / name).is_file() else None for name in (COVARIATES, NODES)
        )
        return by_time, by_node

    def folder(self, root: Path) -> Path:
        """The prepared folder, which is built first if there is none."""
        own = f"shifts/{self.name}"
        for folder in (root / own, root / self.name, cache_folder() / own):
            if (folder / SERIES).is_file():
                return folder
        folder = writable_folder(root, own)
        with Lock(folder / ".lock"):  # other runs wait here, and then find the tables
            if not (folder / SERIES).is_file():
                self._prepare(root, folder)
        return folder

    def published(self) -> list[Published]:
        """The source files."""
        known = checksums()[checksums().dataset == self.name]
        return [
            replace(on_github(source.repository, source.commit, path, f"sha256:{sha256}"), name=file.replace("/", "-"))
            for source in self.sources
            for file, sha256 in zip(known.file, known.sha256, strict=True)
            if (path := source.locate(file))
        ]

    def _prepare(self, root: Path, folder: Path) -> None:
        published, own = self.published(), f"shifts/{self.name}"
        print(f"Building {self.name} in {folder}, from {len(published)} published files.", file=sys.stderr)
        try:
            files = {each.name: each.get(root, f"{own}/source") for each in published}
        except UserError as error:
            fix = f"{error.fix}; or copy a prepared folder, which holds {SERIES}, to {root / own}"
            raise UserError(error.cause, fix, file=error.file) from error
        try:
            tables = self.build(files)
        except UserError:
            raise
        except Exception as error:  # a file that was put there by hand has had no check, and can fail in any way
            raise UserError(
                f"these are not the published files of {self.name} ({type(error).__name__}: {error})",
                "delete the folder, so that they are downloaded again",
                file=next(iter(files.values())).parent,
            ) from error
        for name in sorted(tables, key=SERIES.__eq__):  # the series goes last, since it marks the folder as complete
            with atomic(folder / name) as scratch:
                tables[name].to_csv(scratch, float_format="%.15g")


def both_ways(neighbours: dict[str, str]) -> pd.DataFrame:
    """An edge list with each link in both directions, from nodes and their neighbours, which spaces separate."""
    links = [(node, other) for node, others in neighbours.items() for other in others.split()]
    return pd.DataFrame(sorted(links + [link[::-1] for link in links]), columns=["from", "to"]).set_index("from")


def read_r_data(path: Path) -> dict[str, Any]:
    """The objects of one of R's data files, with times as seconds since 1970."""
    try:
        import rdata
    except ImportError:
        raise UserError(
            "this dataset is built from R's data files with the package rdata, which is not installed",
            "run `pip install rdata`, which is the extra shiftcast[rivers]",
        ) from None
    plain: dict[str | bytes, Any] = dict.fromkeys(["POSIXct", "ws_monitor"], lambda values, attributes: values)
    return rdata.read_rda(path, constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **plain})

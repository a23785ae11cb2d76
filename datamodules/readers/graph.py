"""Read a network's links."""

import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.graph import Graph
from datamodules.readers.options import GraphOptions


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return {"_reconstruct": np.empty(0).__reduce__()[0], "ndarray": np.ndarray, "dtype": np.dtype}[name]


def read_graph(
    source: str | Path | pd.DataFrame | None, nodes: Sequence[str], options: GraphOptions | None = None
) -> Graph:
    """Read the links between `nodes`."""
    if source is None:
        return Graph.empty(len(nodes))
    if not isinstance(source, pd.DataFrame):
        if Path(source).suffix == ".txt":
            return Graph.from_matrix(np.loadtxt(source, delimiter=","))
        if Path(source).suffix == ".pkl":
            with open(source, "rb") as stream:
                ids, _, matrix = _ArraysOnly(stream, encoding="latin1").load()
            return Graph.from_matrix(matrix).select_nodes(pd.Index(ids).get_indexer(list(nodes)))
        source = pd.read_csv(source, dtype=str)
    start, end = (pd.Index(nodes).get_indexer(source.iloc[:, i].astype(str)) for i in (0, 1))
    keep = (start >= 0) & (end >= 0)
    weight = source.iloc[:, 2].to_numpy(float)[keep] if source.shape[1] > 2 else None
    if weight is not None and source.columns[2] in ("cost", "distance"):
        weight = np.exp(-((weight / np.sqrt(np.mean(weight**2))) ** 2))
    return Graph.from_edges(len(nodes), start[keep], end[keep], weight)

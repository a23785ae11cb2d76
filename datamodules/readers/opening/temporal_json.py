"""The datasets of PyTorch Geometric Temporal, which keep readings and links in one JSON document."""

from typing import Any

import numpy as np

from datamodules.readers.opening.kinds import foreign
from datamodules.readers.source import Source

_MATRICES = ("FX", "X", "block", "y")


def is_temporal_dataset(document: Any) -> bool:
    if not isinstance(document, dict):
        return False
    nodes = document.get("nodes")
    if "links" in document and isinstance(nodes, list) and nodes and isinstance(nodes[0], dict):
        return isinstance(nodes[0].get("y"), list)
    return "time_periods" in document or ("edges" in document and any(key in document for key in (*_MATRICES, "LABEL")))


def temporal_readings(source: Source, document: dict[str, Any]) -> dict[str, np.ndarray]:
    """The targets as the array "data", `[time, node]`, with the ids "nodes"."""
    if "LABEL" in document:
        raise foreign(source, "a PyG-Temporal dataset of labelled motions")
    with source.parsing("PyG-Temporal dataset"):
        if "links" in document:
            values = np.array([node["y"] for node in document["nodes"]], np.float32).T
        elif key := next((key for key in _MATRICES if key in document), None):
            values = np.array(document[key], np.float32)
        else:
            values = np.array([document[str(t)]["y"] for t in range(int(float(document["time_periods"])))], np.float32)
        source.check_cells(values.size)
        source.note("A PyG-Temporal dataset.")
        return {"data": values} | _ids(document)


def temporal_links(source: Source, document: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arrays "edge_index" and, where there are such, "edge_weight" and "nodes". The key picks a graph's step."""
    with source.parsing("PyG-Temporal dataset"):
        ids = _ids(document)
        weights: Any
        if "links" in document:
            position = {name: index for index, name in enumerate(ids["nodes"])}
            edges = [(position[link["source"]], position[link["target"]]) for link in document["links"]]
            weights = [link.get("weight", 1) for link in document["links"]]
        elif "edges" in document:
            edges, weights = document["edges"], document.get("weights")
        else:
            if source.key is None:  # later graphs would tell the model about its targets
                source.note("The links change with time. Used the first step's (see --data.edge_key).")
            mapping = document.get("edge_mapping")
            steps = [name for name in (mapping["edge_index"] if mapping else document) if name.isdecimal()]
            step = source.choose(sorted(steps, key=int), source.key or "0", "step")
            edges = mapping["edge_index"][step] if mapping else document[step]["edges"]
            weights = mapping["edge_weight"][step] if mapping else document[step].get("weights")
        arrays = {"edge_index": np.array(edges, np.float64).reshape(len(edges), 2).T} | ids
        return arrays if weights is None else arrays | {"edge_weight": np.array(weights, np.float64).ravel()}


def _ids(document: dict[str, Any]) -> dict[str, np.ndarray]:
    if "links" in document:
        names = [node["id"] for node in document["nodes"]]
    elif ids := document.get("node_ids"):
        names = sorted(ids, key=lambda name: float(ids[name]))
    else:
        return {}
    return {"nodes": np.array([str(name) for name in names], object)}

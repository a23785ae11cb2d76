"""Links as a file lists them, and how they become a graph over a series' nodes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.errors import some
from datamodules.graph import Graph
from datamodules.readers.ids import match_ids, positions
from datamodules.readers.options import GraphOptions
from datamodules.readers.source import Source


@dataclass(frozen=True)
class Links:
    """Edges between a file's own nodes.

    Attributes:
        ids: The file's nodes; their number, if it does not name them; or None, if they are the series' own.
        ends: `[2, edge]`, positions among those nodes.
        values: Each edge's number, or None.
        meaning: "weight" or "distance", where the file says which.
        place: Where an edge is in the file.
        coordinates: As `Graph.coordinates`, if the links were made from them.
    """

    ids: Sequence[str] | int | None
    ends: np.ndarray
    values: np.ndarray | None
    meaning: str | None
    place: Callable[[int], str]
    coordinates: np.ndarray | None = None


def warn_of_coverage(source: Source, warning: str) -> None:
    if not getattr(source.options, "partial_graph", False):
        source.warn(warning, "Check that both files use the same ids. If they do, set --data.partial_graph true.")


def join_ids(source: Source, ids: Sequence[str] | int, nodes: Sequence[str], first: int | None) -> np.ndarray:
    """The node of the series that each of a file's nodes is, or -1."""
    if isinstance(ids, int):
        if ids != len(nodes):
            fix = "Label the rows and columns with node ids, or give one row for each of the series' nodes."
            raise source.error(f"The file has {ids} nodes without ids, and the series has {len(nodes)}.", fix)
        source.note("The graph's nodes have no ids, so they are taken in the order of the series' columns.")
        return np.arange(ids)
    if first is not None:
        source.note(f"The graph's ids are taken as positions among the series' columns, counted from {first}.")
        index = match_ids(ids, [str(first + position) for position in range(len(nodes))], source.name)
        if (index < 0).any():
            cause = f"{ids[int(index.argmin())]!r} is no position from {first} to {first + len(nodes) - 1}."
            raise source.error(cause, "Check --data.edge_positions_from.", "node ids")
        return index
    index = match_ids(ids, nodes, source.name)
    unknown = [name for name, found in zip(ids, index, strict=True) if found < 0]
    unnamed = tuple(nodes) == positions(len(nodes))
    if unnamed and unknown == [str(len(nodes))] and "0" not in ids:
        cause = f"The graph counts its nodes up to {len(nodes)}, and the series' columns count from 0."
        raise source.error(cause, "Set --data.edge_positions_from 1.", "node ids")
    if len(unknown) == len(ids):
        cause = f"The graph shares no id with the series. It has {some(ids, 3)}; the series has {some(nodes, 3)}."
        fix = "Use the same ids in both files."
        if all(name.isdecimal() for name in ids):
            fix += f" If the graph counts the series' columns, set --data.edge_positions_from {int('0' not in ids)}."
        raise source.error(cause, fix, "node ids")
    if unknown:
        overlap = f"The graph names {len(ids):,} nodes, of which {len(ids) - len(unknown):,} are in the series."
        source.note(f"{overlap} Used that overlap, and left out {some(sorted(unknown))}.")
        source.note("To forecast a node that has links and no sensor, name it in --data.new_nodes.")
    if pairs := sorted((name, nodes[i]) for name, i in zip(ids, index, strict=True) if i >= 0 and nodes[i] != name):
        source.note(f"Joined {len(pairs):,} ids spelled otherwise, such as {pairs[0][0]!r} to {pairs[0][1]!r}.")
    if absent := sorted(nodes[i] for i in np.setdiff1d(range(len(nodes)), index)):
        source.note(f"The graph does not name {len(absent):,} of the series' nodes: {some(absent)}.")
    if absent and unknown:
        warning = f"Only the graph has {some(sorted(unknown), 3)}, and only the series has {some(absent, 3)}."
        warn_of_coverage(source, warning)
    return index


def to_graph(source: Source, links: Links, nodes: Sequence[str], options: GraphOptions) -> Graph:
    """Join the links to `nodes`, and turn their numbers into weights."""
    ends = links.ends
    if links.ids is not None:
        ends = join_ids(source, links.ids, nodes, options.edge_positions_from)[ends]
    values, meaning = links.values, options.edge_values or links.meaning
    kept = np.flatnonzero((ends >= 0).all(axis=0) & (ends[0] != ends[1]))
    if values is None or meaning == "ignore":
        if meaning == "distance":
            raise source.error("The file holds no distances.", "Add a column of them, or drop --data.edge_values.")
        source.note("All links have the weight 1.")
        return Graph.from_edges(len(nodes), *ends[:, kept])
    _check_values(source, links, values, meaning or "value")
    if meaning is None and not np.isin(values, (0, 1)).all():
        edge = int(np.isin(values, (0, 1)).argmin())
        cause = f"It is not evident whether numbers such as {values[edge]:g} are weights or distances."
        fix = "Set --data.edge_values weight (larger is closer), --data.edge_values distance, or ignore."
        raise source.error(cause, fix, links.place(edge))
    pairs = pd.Series(values[kept], ends[0, kept] * len(nodes) + ends[1, kept])
    if pairs.index.has_duplicates:
        pairs = _merge(source, links, pairs, kept, options.edge_duplicates)
    weights = pairs.to_numpy()
    if meaning == "distance":
        weights = _kernel(source, weights, options.kernel_width)
    else:
        source.note("The edges' numbers are weights: larger is closer, and 0 is no link.")
    linked = weights > 0
    weights = np.maximum(weights, 1e-30)  # stays above zero in float32
    start, end = np.divmod(pairs.index.to_numpy()[linked], len(nodes))
    return Graph.from_edges(len(nodes), start, end, weights[linked])


def _check_values(source: Source, links: Links, values: np.ndarray, meaning: str) -> None:
    problems = {
        f"The {meaning} is missing.": np.isnan(values),
        f"The {meaning} {{:g}} is negative.": values < 0,
        f"The {meaning} {{:g}} is infinite, or too large to compute with.": values > np.finfo(np.float32).max,
    }
    for cause, wrong in problems.items():
        if wrong.any():
            fix = "Give a finite number of at least 0, or remove the edge. --data.edge_values ignore skips the numbers."
            raise source.error(cause.format(values[wrong][0]), fix, links.place(int(wrong.argmax())))


def _merge(source: Source, links: Links, pairs: pd.Series, edges: np.ndarray, rule: str) -> pd.Series:
    first = pairs.groupby(level=0).transform("first").to_numpy()
    differs = pairs.to_numpy() != first
    if rule == "error" and differs.any():
        index = int(differs.argmax())
        earlier = edges[np.argmax(pairs.index == pairs.index[index])]
        cause = f"This edge has {pairs.iloc[index]:g} here, and {first[index]:g} in {links.place(earlier)}."
        fix = "Remove one, or set --data.edge_duplicates mean (or min, max or sum)."
        raise source.error(f"Conflicting duplicates. {cause}", fix, links.place(edges[index]))
    source.note(f"Merged {pairs.index.duplicated().sum():,} repeated edges.")
    return pairs.sort_values().groupby(level=0).agg("first" if rule == "error" else rule)


def _kernel(source: Source, distances: np.ndarray, width: float | None) -> np.ndarray:
    """exp(-(d / width)^2), never 0, so that no link is lost."""
    if width is None:
        width = math.sqrt(math.fsum(distances**2) / max(1, len(distances))) or 1.0  # fsum: the same in any order
    elif not 0 < width < math.inf:
        raise source.error(f"--data.kernel_width is {width}.", "Give a distance above 0.")
    source.note(f"The edges' numbers are distances d, and the weights are exp(-(d / {width:.6g})^2).")
    scaled = np.minimum(distances / width, 1e15)
    # Past what float32 can hold, a slow tail keeps far links in their order.
    return np.where(scaled < 7, np.exp(-(scaled**2)), math.exp(-49) * 7 / np.maximum(scaled, 7))

"""Link each node with its nearest neighbours."""

from collections.abc import Sequence

import numpy as np

from datamodules.readers.cells.numbers import read_numbers
from datamodules.readers.graphs.links import Links, join_ids
from datamodules.readers.options import GraphOptions
from datamodules.readers.table import Table
from datamodules.series import natural_order

EARTH_RADIUS = 6_371_008.8  # metres


def coordinate_links(
    table: Table, node: int | None, axes: list[int], on_earth: bool, nodes: Sequence[str], options: GraphOptions
) -> Links:
    """Distances from each of `nodes` to its nearest. The `axes` are latitude and longitude, or x and y."""
    if options.neighbours < 1:
        raise table.source.error(f"--data.neighbours is {options.neighbours}.", "Give a number of at least 1.")
    points = read_numbers(table, axes)
    if on_earth and (outside := np.argwhere(np.abs(points) > (90, 360))).size:
        row, axis = outside[0]
        cause = f"{points[row, axis]:g} is not a {('latitude', 'longitude')[axis]} in degrees."
        raise table.error(cause, "Check the columns' order. Name projected coordinates x and y.", row, axes[axis])
    codes, ids = (np.arange(len(table)), len(table)) if node is None else table.labels(node, "node id")
    node_of = join_ids(table.source, ids, nodes, options.edge_positions_from)[codes]
    rows = np.flatnonzero((node_of >= 0) & ~np.isnan(points).any(axis=1))
    located = np.full((len(nodes), len(axes)), np.nan)
    located[node_of[rows[::-1]]] = points[rows[::-1]]
    if (moved := (located[node_of[rows]] != points[rows]).any(axis=1)).any():
        row = rows[moved.argmax()]
        raise table.error(f"Node {nodes[node_of[row]]!r} is listed twice, in different places.", "Keep one row.", row)
    order = natural_order(nodes)
    order = order[~np.isnan(located[order, 0])]
    if blank := len(set(node_of[node_of >= 0])) - len(order):
        table.source.note(f"{blank:,} nodes have blank coordinates, and get no links.")
    ends, distances = _nearest(_on_sphere(located[order]) if on_earth else located[order], options.neighbours)
    if on_earth:
        distances = 2 * EARTH_RADIUS * np.arcsin(np.minimum(1, distances / 2))
    measure = "great-circle distance in metres" if on_earth else "straight lines"
    linked = f"each node is linked to its {options.neighbours} nearest (see --data.neighbours), by {measure}"
    table.source.note(f"Coordinates in columns {', '.join(map(table.name, axes))}: {linked}.")
    places = located if on_earth else located[:, 1::-1]
    return Links(None, order[ends], distances, "distance", lambda edge: "coordinates", places)


def _on_sphere(degrees: np.ndarray) -> np.ndarray:
    latitude, longitude = np.radians(degrees).T
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], 1)


def _nearest(points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Edges `[2, edge]` to each point's k nearest, and their lengths. Ties go to the earlier point."""
    from scipy.spatial import KDTree

    k = min(k, len(points) - 1)
    if k < 1:
        return np.empty((2, 0), np.int64), np.empty(0)
    tree = KDTree(points)
    targets = np.empty((len(points), k), np.int64)

    def choose(own: np.ndarray, near: np.ndarray) -> None:
        near = np.sort(near, axis=1)
        lengths = np.linalg.norm(points[near] - points[own, None], axis=2).astype(np.float32)  # so that ties are exact
        lengths[near == own[:, None]] = np.inf
        targets[own] = np.take_along_axis(near, np.argsort(lengths, axis=1, kind="stable")[:, :k], axis=1)

    for own in np.array_split(np.arange(len(points)), 1 + len(points) * k // 500_000):
        distance, near = tree.query(points[own], min(len(points), 2 * k + 2))
        choose(own, near)
        reach = distance[:, k] * (1 + 1e-6)
        for row in np.flatnonzero(distance[:, -1] <= reach):  # yet more points may tie with the k-th
            choose(own[[row]], np.array([tree.query_ball_point(points[own[row]], reach[row])]))
    ends = np.stack([np.repeat(np.arange(len(points)), k), targets.ravel()])
    return ends, np.linalg.norm(points[ends[0]] - points[ends[1]], axis=1)

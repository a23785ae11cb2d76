"""Simulated traffic: Daganzo's cell transmission model, which conserves vehicles and forms queues."""

import numpy as np
import pandas as pd

from datamodules.graph import Graph

_FREE_SPEED = 70.0
_SUBSTEPS = 4
_JUNCTION_SPACING = 6


def ring_roads(roads: int, length: int) -> Graph:
    """One-way ring roads, each with ramps to the next. A weight is the share of traffic that takes the link."""
    cell = np.arange(roads * length).reshape(roads, length)
    ahead = np.roll(cell, -1, axis=1)
    junction = np.broadcast_to((np.arange(length) % _JUNCTION_SPACING == 0) & (roads > 1), cell.shape)
    source = np.concatenate([cell.ravel(), cell[junction]])
    target = np.concatenate([ahead.ravel(), np.roll(ahead, -1, axis=0)[junction]])
    share = np.concatenate([np.where(junction, 0.8, 1.0).ravel(), np.full(junction.sum(), 0.2)])
    return Graph.from_edges(roads * length, source, target, share)


def demand(times: pd.DatetimeIndex) -> np.ndarray:
    """Arrivals as a share of capacity: two rush hours on weekdays, one long afternoon at weekends."""
    hour = times.hour.to_numpy() + times.minute.to_numpy() / 60

    def peak(centre: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((hour - centre) / width) ** 2)

    weekday = 0.75 * peak(8, 1.1) + 0.8 * peak(17.5, 1.4) + 0.25 * peak(13, 3.5)
    weekend = 0.85 * peak(14, 2.8) + 0.35 * peak(22, 1.2)
    return 0.1 + np.where(times.day_of_week.to_numpy() >= 5, weekend, weekday)


def simulate_speeds(graph: Graph, times: pd.DatetimeIndex, noise: float, seed: int) -> np.ndarray:
    """Noisy speed readings `[time, node]`. Densities are shares of the jam density."""
    rng = np.random.default_rng(seed)
    cells, (source, target) = graph.num_nodes, graph.edge_index
    capacity = np.where(rng.random(cells) < 0.12, 0.18, 0.25)  # lane drops are the bottlenecks
    popularity = rng.uniform(0.7, 1.3, cells)
    leaving = 0.1
    density, surge, blocked = np.full(cells, 0.03), np.zeros(cells), np.zeros(cells)
    speeds = np.empty((len(times), cells), dtype=np.float32)
    for step, level in enumerate(demand(times)):
        surge = 0.9 * surge + 0.12 * rng.standard_normal(cells)
        blocked = np.where(rng.random(cells) < 3e-4, 0.7, 0.92 * blocked)  # incidents, which clear slowly
        arriving = 0.25 * leaving * level * popularity * np.exp(surge)
        for _ in range(_SUBSTEPS):
            sending = np.minimum(_flow(np.minimum(density, 0.5)), capacity * (1 - blocked))
            offered = (1 - leaving) * graph.weight * sending[source]
            wanted = np.bincount(target, offered, cells) + arriving
            admitted = np.minimum(1, _flow(np.maximum(density, 0.5)) / wanted)
            moved = np.bincount(source, offered * admitted[target], cells)
            density = density + 0.8 * (wanted * admitted - moved - leaving * sending)
        speeds[step] = _FREE_SPEED * (1 - density) + noise * rng.standard_normal(cells)
    return np.maximum(speeds, 1.0, out=speeds)


def _flow(density: np.ndarray) -> np.ndarray:
    return density * (1 - density)  # Greenshields' fundamental diagram

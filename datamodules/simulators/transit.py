"""Simulated daily entries at the stations of a metro that goes through a lockdown."""

from dataclasses import replace
from itertools import accumulate

import numpy as np
import pandas as pd

from datamodules.graph import Graph

_OFFICE_WEEK = np.array([0.95, 1.05, 1.05, 1.03, 0.92, 0.25, 0.18])  # from Monday
_OTHER_WEEK = np.array([0.85, 0.9, 0.9, 0.95, 1.1, 1.1, 0.8])
_FALL_DAYS, _CLOSED_DAYS, _RECOVERY_DAYS = 10, 56, 70


def radial_lines(lines: int, length: int, rng: np.random.Generator) -> Graph:
    """Two-way lines that wind outwards from node 0, with coordinates in kilometres."""
    station = 1 + np.arange(lines * length).reshape(lines, length)
    inward = np.concatenate([np.zeros((lines, 1), int), station[:, :-1]], axis=1)
    heading = 2 * np.pi * np.arange(lines)[:, None] / lines + rng.normal(0, 0.15, station.shape).cumsum(1)
    place = np.append(0, (rng.uniform(0.9, 1.4, station.shape) * np.exp(1j * heading)).cumsum(1))
    graph = Graph.from_edges(len(place), station.ravel(), inward.ravel()).undirected()
    return replace(graph, coordinates=np.stack([place.imag, place.real], axis=1))


def simulate_entries(
    graph: Graph, days: pd.DatetimeIndex, holiday: np.ndarray, lockdown: pd.Timestamp, rng: np.random.Generator
) -> np.ndarray:
    """Counts `[day, station]` of office trips, which crowd the centre and fall hardest, and of other trips."""
    assert graph.coordinates is not None
    central = np.exp(-np.linalg.norm(graph.coordinates, axis=1) / 4)
    size = 1200 * np.exp(2.2 * central + rng.normal(0, 0.4, graph.num_nodes))
    office = (0.25 + 0.6 * central + rng.normal(0, 0.08, graph.num_nodes)).clip(0.05, 0.95)
    weekday, since = np.where(holiday, 6, days.day_of_week), (days - lockdown).days.to_numpy()
    trips = np.outer(_OFFICE_WEEK[weekday] * _remaining(since, 0.05, 0.6), office)
    trips += np.outer(_OTHER_WEEK[weekday] * _remaining(since, 0.25, 0.9), 1 - office)

    season = -0.08 * np.cos(2 * np.pi * days.day_of_year.to_numpy() / 365.25)
    weather = _lingering(rng.normal(0, 0.03, len(days)), 0.6)
    local = _lingering(rng.normal(0, 0.015, trips.shape), 0.9)
    source, target = graph.edge_index
    np.add.at(local.T, target, 0.5 * local.T[source])  # neighbours share their good and bad weeks
    return rng.poisson(size * trips * np.exp((season + weather)[:, None] + local)).astype(np.float32)


def _lingering(shocks: np.ndarray, memory: float) -> np.ndarray:
    """Each day's shock, plus this share of the day before's sum."""
    return np.array(list(accumulate(shocks, lambda before, shock: memory * before + shock)))


def _remaining(since: np.ndarray, lowest: float, final: float) -> np.ndarray:
    """The share of trips that are still made, so many days after the lockdown began."""
    fallen = lowest ** (since / _FALL_DAYS).clip(0, 1)
    return fallen + (final - lowest) * -np.expm1(-(since - _CLOSED_DAYS).clip(0) / _RECOVERY_DAYS)

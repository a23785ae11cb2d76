"""The one copy of a series that batches are gathered from, made in blocks so that it may exceed memory."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from datamodules.machine.locks import Lock
from datamodules.machine.storage import atomic, cache_folder, writable_folder

_BLOCK_CELLS = 1 << 21


@dataclass(frozen=True, eq=False)
class Readings:
    """Values `[time, node, channel]` with each gap carried forward from the past, and which were observed."""

    values: np.ndarray
    observed: np.ndarray
    copies: dict[Any, Any] = field(default_factory=dict, repr=False)  # by device; see `windows.resident`


@dataclass(frozen=True, eq=False)
class Moments:
    """Counts, means and standard deviations of observed values, each `[node, channel]`."""

    count: np.ndarray
    mean: np.ndarray
    std: np.ndarray

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each channel over all nodes."""
        share = self.count / np.maximum(self.count.sum(0), 1)
        mean = (share * self.mean).sum(0)
        return mean, np.sqrt((share * (self.std**2 + (self.mean - mean) ** 2)).sum(0))


def blocks(values: np.ndarray) -> Iterator[slice]:
    """Ranges of steps that are small enough to work on in memory."""
    rows = max(1, _BLOCK_CELLS // values[0].size)
    return (slice(first, min(first + rows, len(values))) for first in range(0, len(values), rows))


def is_observed(values: np.ndarray, missing: float | None) -> np.ndarray:
    """Which values are readings."""
    observed = ~np.isnan(values)
    return observed if missing is None else observed & (values != values.dtype.type(missing))


def moments(values: np.ndarray, missing: float | None, steps: np.ndarray | None = None) -> Moments:
    """The moments of the values at `steps` (bool `[time]`), or of all."""
    count, total, squares = np.zeros((3, *values.shape[1:]))
    for block in blocks(values):
        part = values[block] if steps is None else values[block][steps[block]]
        observed = is_observed(part, missing)
        part = np.where(observed, part, 0).astype(np.float64)
        count += observed.sum(0)
        total += part.sum(0)
        squares += np.square(part, out=part).sum(0)
    mean = total / np.maximum(count, 1)
    return Moments(count, mean, np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, 0)))


def fill_gaps(
    values: np.ndarray, missing: float | None, run_start: np.ndarray, withheld: np.ndarray, default: np.ndarray
) -> Readings:
    """Carry values forward, never from one trajectory into the next or from a withheld step into any other.

    A gap with nothing before it takes `default` (`[node, channel]`). A memory-mapped series is filled into a
    file in the cache folder, which ranks and later runs share.
    """
    if all(is_observed(values[block], missing).all() for block in blocks(values)):
        return Readings(values, np.broadcast_to(True, values.shape))
    arguments = (values, missing, run_start, withheld, default)
    if not isinstance(values, np.memmap):
        return _fill(Readings(np.empty(values.shape, np.float32), np.empty(values.shape, bool)), *arguments)

    key = hashlib.sha256(repr((values.shape, missing)).encode())
    for part in (run_start, withheld, default, *(values[block] for block in blocks(values))):
        key.update(np.ascontiguousarray(part).tobytes())
    stem = writable_folder(cache_folder(), "filled") / key.hexdigest()[:24]
    filled, observed = stem.with_suffix(".values.npy"), stem.with_suffix(".observed.npy")
    with Lock(stem.with_suffix(".lock")):
        if not (filled.exists() and observed.exists()):
            with atomic(filled) as first, atomic(observed) as second:
                create = np.lib.format.open_memmap
                into = Readings(create(first, "w+", np.float32, values.shape), create(second, "w+", bool, values.shape))
                _fill(into, *arguments)
    return Readings(np.load(filled, mmap_mode="r"), np.load(observed, mmap_mode="r"))


def _fill(
    into: Readings,
    values: np.ndarray,
    missing: float | None,
    run_start: np.ndarray,
    withheld: np.ndarray,
    default: np.ndarray,
) -> Readings:
    latest = latest_in_source = default
    for block in blocks(values):
        into.observed[block] = is_observed(values[block], missing)
    for step, (row, observed) in enumerate(zip(np.asarray(values), np.asarray(into.observed), strict=True)):
        if run_start[step] == step:
            latest = latest_in_source = default
        latest = np.where(observed, row, latest)
        if not withheld[step]:
            latest_in_source = np.where(observed, row, latest_in_source)
        into.values[step] = latest if withheld[step] else latest_in_source
    return into

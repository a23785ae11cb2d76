"""Numbers that are codes for an outage, and no readings."""

import re

import numpy as np

from datamodules.errors import some
from datamodules.memory import available_memory
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source
from datamodules.schema import Schema
from datamodules.series import Series

_USUAL = (-1, -2, -9)
_NINES = re.compile(r"-?9{2,}(\.9+)?")
_LEAST = 12  # readings, for a lone value to stand out
ByChannel = dict[str, tuple[float, ...]]


def infer_codes(
    source: Source, series: Series, flags: SeriesOptions, stored: Schema | None
) -> tuple[ByChannel, ByChannel]:
    """The `codes` and `ranges` of a `Schema`. A stored code stays one, and a stored range holds readings alone."""
    lowest, highest = _extremes(source, series)
    old, codes, ranges = stored or Schema(), {}, {}
    for index, name in enumerate(series.channels):
        former = old.channels[0] if len(series.channels) == len(old.channels) == 1 else name  # a wide table names none
        values, low, high = series.values[..., index], lowest[:, index], highest[:, index]
        known, usual = list(old.codes.get(former, ())), old.ranges.get(former, ())
        if flags.outage_codes is False or flags.events:
            known = []
        else:
            if present := [code for code in known if np.any(low <= code) and np.any(high >= code)]:
                source.note(f"{', '.join(f'{code:g}' for code in present)} is missing, as it was in training.")
            for code in _likely_codes(values, low, high, usual, bool(flags.outage_codes)):
                if code not in known and (flags.missing is None or np.float32(flags.missing) != np.float32(code)):
                    known.append(_announced(source, code, values, flags))
        codes |= {name: tuple(known)} if known else {}
        if len(ends := _ends(values, np.append(low, high), [*known, flags.missing], usual)):
            ranges[name] = (float(ends.min()), float(ends.max()))
    return codes, ranges


def _extremes(source: Source, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value `[node, channel]`. Infinite values, or none at all, are refused."""
    lowest, highest = np.asarray(np.fmin.reduce(series.values)), np.asarray(np.fmax.reduce(series.values))
    for node, channel in np.argwhere(np.isinf(lowest) | np.isinf(highest))[:1]:
        place = f"time {series.times[np.isinf(series.values[:, node, channel]).argmax()]}, node {series.nodes[node]!r}"
        raise source.error("A value is infinite, or too large to compute with.", "Replace it with NaN.", place)
    if (empty := np.isnan(lowest).all(axis=1)).all():
        raise source.error("Every reading is missing.", "Check the export, and the columns chosen by --data.values.")
    if empty.any():
        source.note(f"Nodes with no readings at all: {some(np.array(series.nodes)[empty])}.")
    return lowest, highest


def _ends(values: np.ndarray, extremes: np.ndarray, codes: list, usual: tuple[float, ...]) -> np.ndarray:
    """Numbers among which are the lowest and the highest reading."""
    marks = np.array([code for code in codes if code is not None], values.dtype)
    if np.isin(extremes, marks).any():
        blocks = (block[~np.isin(block, marks)] for block in np.array_split(values, 1 + values.size // (1 << 22)))
        extremes = np.array([each.reduce(block) for block in blocks if block.size for each in (np.fmin, np.fmax)])
    return np.append(extremes[~np.isnan(extremes)], usual)


def _announced(source: Source, code: float, values: np.ndarray, flags: SeriesOptions) -> float:
    answer = f"--data.missing {code:g}" if flags.missing is None else "--data.outage_codes true"
    fix = f"If it is, set {answer}; if it is a reading, set --data.outage_codes false."
    if isinstance(values, np.memmap) and 4 * values.nbytes > available_memory():  # leaving it out takes a copy
        raise source.error(f"{code:g} looks like a code for an outage.", fix)
    if not flags.outage_codes:
        source.warn(f"Took {code:g} as missing, since it looks like a code for an outage.", fix)
    return code


def _likely_codes(
    values: np.ndarray, low: np.ndarray, high: np.ndarray, usual: tuple[float, ...], all_: bool
) -> list[float]:
    """Nines or round hundreds far beyond the readings, and the only negative value among counts or speeds.

    Args:
        values: One channel, `[time, node]`.
        low: Each node's lowest value.
        high: Its highest.
        usual: The lowest and the highest reading of training, or nothing.
        all_: Whether to take those too that the readings could reach.
    """
    found = []
    for code in np.unique(np.append(low[low <= -99], high[high >= 999])):
        ends, sign = (low, -1) if code < 0 else (high, 1)
        if not _NINES.fullmatch(f"{code:.8g}" if code % 1 == 0 else f"{code:g}") and not (
            code < 0 and code % 100 == 0 and (low == code).sum() > 1
        ):
            continue
        cells = values[:, ends == code]
        times, reach = (cells == code).sum(), np.fmax.reduce(sign * np.append(cells[cells != code], usual), initial=0)
        if not reach:  # a node that is out throughout
            reach = np.fmax.reduce(sign * ends[ends != code], initial=0) if code > 0 else 0
        apart = reach < abs(code) / (2 if code < 0 or times > 1 else 5) and (code < 0 or reach > 0)
        if apart or (code in (-999, -9999, -99999) and (all_ or (times > 2 and reach < abs(code)))):
            found.append(code)
    negative = np.unique(low[(low < 0) & ~np.isin(low, found)])
    if len(negative) == 1 and (code := negative[0]) % 1 == 0 and values.size >= _LEAST and min(usual, default=0) >= 0:
        cells = values[:, low == code]
        outages, rest = cells == code, cells[(cells != code) & ~np.isnan(cells)]
        if (rest >= 0).all() and (outages.sum() > 2 or (code in _USUAL and (rest % 1 == 0).all())):
            found += [code] if all_ or not _passes_through(cells, outages, code) else []
    return [float(str(code)) for code in found]


def _passes_through(cells: np.ndarray, outages: np.ndarray, code: float) -> bool:
    """Whether the readings reach the value by their ordinary small steps, as a temperature does."""
    steps = np.abs(np.diff(cells, axis=0))
    edges, plain = outages[1:] != outages[:-1], ~(outages[1:] | outages[:-1])
    into, others = steps[edges & ~np.isnan(steps)], steps[plain & ~np.isnan(steps)]
    if not len(into) or not len(others) or outages.sum() > 2 * (cells == code + 1).sum():
        return False
    smooth = outages.sum() <= 2 or others.mean() < 0.5 * np.nanstd(cells[~outages])
    return bool(smooth and np.median(into) <= np.quantile(others, 0.9))

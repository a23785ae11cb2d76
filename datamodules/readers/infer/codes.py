"""Numbers that are codes for an outage, and no readings."""

import re
from dataclasses import replace

import numpy as np

from datamodules.errors import some
from datamodules.machine.memory import available_memory
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source
from datamodules.schema import Schema
from datamodules.series import Series

_USUAL = (-1, -2, -9)
_NINES = re.compile(r"-?9{2,}\.(0|9+)")
_LIKE_CODES = [sign * (10.0**digits - 1) for digits in range(2, 7) for sign in (-1, 1)]
_WHOLE_NINES = 10.0 ** np.arange(2, 16) - 1
_MOST = 3  # negative codes in a channel
_LEAST = 12  # readings, for a lone value to stand out


def with_codes(schema: Schema, source: Source, series: Series, flags: SeriesOptions, stored: Schema | None) -> Schema:
    """The schema with its `codes`, `spared` and `genuine`. Stored ones hold, whatever a few rows may suggest."""
    lowest, highest = _extremes(source, series)
    old, schema = stored or Schema(), replace(schema, codes={}, spared={}, genuine={})
    for index, name in enumerate(() if schema.layout.events or flags.outage_codes is False else series.channels):
        former = old.channels[0] if len(series.channels) == len(old.channels) == 1 else name  # a wide table names none
        values, low, high = series.values[..., index], lowest[:, index], highest[:, index]
        known, real, spared = old.codes.get(former, ()), old.genuine.get(former, ()), dict(old.spared.get(former, {}))
        if present := [f"{code:g}" for code in known if np.any(low <= code) and np.any(high >= code)]:
            source.note(f"{' and '.join(present)} is missing, as it was in training.")
        negatives = [] if -1 in real else _lone_negatives(values, low, bool(flags.outage_codes))
        found = list(dict.fromkeys(float(str(code)) for code in _far_codes(values, low, high) + negatives))
        for code in [code for code in found if code not in (*known, *real, flags.missing)]:
            nodes = [series.nodes[node] for node in _ordinary_at(values, low, high, code, [*known, *found])]
            _announce(source, code, values, flags, nodes)
            known, spared = (*known, code), spared | {node: (*spared.get(node, ()), code) for node in nodes}
        if real := tuple(sorted({*real, *_reached(values, np.append(low, high), (*known, flags.missing or 0))})):
            schema.genuine[name] = real
        if known:
            schema.codes[name], schema.spared[name] = known, spared
    return schema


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


def _reached(values: np.ndarray, ends: np.ndarray, codes: tuple[float, ...]) -> list[float]:
    """The numbers like codes that the readings reach. `ends` are the nodes' lowest and highest values."""
    readings = ends[~np.isin(ends, np.array(codes, ends.dtype))]
    found = [number for number in _LIKE_CODES if number not in codes and (ends / number >= 1).any()]
    found = [number for number in found if (readings / number >= 1).any() or number in values]
    return found + [-1.0] * bool((readings < 0).any())


def _announce(source: Source, code: float, values: np.ndarray, flags: SeriesOptions, spared: list[str]) -> None:
    answer = f"--data.missing {code:g}" if flags.missing is None and not spared else "--data.outage_codes true"
    fix = f"If it is, set {answer}; if it is a reading, set --data.outage_codes false."
    if isinstance(values, np.memmap) and 4 * values.nbytes > available_memory():  # leaving it out takes a copy
        raise source.error(f"{code:g} looks like a code for an outage.", fix)
    if not flags.outage_codes:
        source.warn(f"Took {code:g} as missing, since it looks like a code for an outage.", fix)
    if spared:
        source.note(f"{code:g} stays a reading at {some(spared)}, among whose readings it does not stand out.")


def _ordinary_at(values: np.ndarray, low: np.ndarray, high: np.ndarray, code: float, codes: list[float]) -> list[int]:
    """The nodes that have readings within a tenth of a code, one of them at least half as often as the code."""
    reach, found = abs(code) / 10, []
    for node in np.flatnonzero((low < code + reach) & (high > code - reach) & (low != code) & (high != code)):
        cells = values[:, node]
        near = cells[(np.abs(cells - code) < reach) & ~np.isin(cells, np.array(codes, cells.dtype))]
        if len(near) and (cells == code).sum() <= 2 * np.unique(near, return_counts=True)[1].max():
            found.append(int(node))
    return found


def _far_codes(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[float]:
    """Nines, or hundreds below 0 at several nodes, far beyond the other values `[time, node]` of their nodes."""
    found = []
    for code in np.unique(np.append(low[low <= -99], high[(np.floor(high)[:, None] == _WHOLE_NINES).any(1)])):
        ends, sign = (low, -1) if code < 0 else (high, 1)
        if _NINES.fullmatch(np.format_float_positional(code, trim="0")) or (
            code < 0 and code % 100 == 0 and (low == code).sum() > 1
        ):
            cells = values[:, ends == code]
            rest, times = cells[(cells != code) & ~np.isnan(cells)], (cells == code).sum()
            reach = np.fmax.reduce(sign * (rest if len(rest) else ends[ends != code]), initial=0)
            apart = reach < abs(code) / (2 if code < 0 or times > 1 else 5) and (code < 0 or reach > 0)
            apart &= code != 99 or times >= _LEAST  # it is also an ordinary reading
            found += [code] if apart or (code in (-999, -9999, -99999) and times > 2) else []
    return found


def _lone_negatives(values: np.ndarray, low: np.ndarray, even_if_reached: bool) -> list[float]:
    """The negative values among counts or speeds, if each is the only one of its nodes."""
    codes = np.unique(low[low < 0])
    if len(codes) > _MOST or values.size < _LEAST:
        return []
    for code in codes:
        cells = values[:, low == code]
        outages, rest = cells == code, cells[(cells != code) & ~np.isnan(cells)]
        plain = code % 1 == 0 if len(codes) == 1 else code in _USUAL
        likely = outages.sum() > 2 or (code in _USUAL and (rest % 1 == 0).all())
        if not (likely and (plain or re.fullmatch(r"-[09]+\.(0|9+)", str(code))) and (rest >= 0).all()):
            return []
        if not even_if_reached and _passes_through(cells, outages, code):
            return []
    return list(codes)


def _passes_through(cells: np.ndarray, outages: np.ndarray, code: float) -> bool:
    """Whether the readings reach the value by their ordinary small steps, as a temperature does."""
    steps = np.abs(np.diff(cells, axis=0))
    edges, plain = outages[1:] != outages[:-1], ~(outages[1:] | outages[:-1])
    into, others = steps[edges & ~np.isnan(steps)], steps[plain & ~np.isnan(steps)]
    if not len(into) or not len(others) or outages.sum() > 2 * (cells == np.ceil(code + 0.5)).sum():
        return False
    smooth = outages.sum() <= 2 or others.mean() < 0.5 * np.nanstd(cells[~outages])
    return bool(smooth and np.median(into) <= np.quantile(others, 0.9))

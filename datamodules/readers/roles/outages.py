"""Find numbers that are codes for an outage, and no readings."""

import re

import numpy as np

from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source

_USUAL = (-1, -2, -9)
_NINES = re.compile(r"9{2,}(\.9+)?")
_LEAST = 12  # readings, for a lone value to stand out


def remove_outages(source: Source, values: np.ndarray, options: SeriesOptions) -> np.ndarray:
    """The values `[time, node, channel]` with NaN for outage codes, unless they are mapped from disk."""
    if options.outage_codes is False:
        return values
    for channel in range(values.shape[2]):
        part = values[..., channel]
        for code, sure in _codes(part).items():
            if options.missing is not None and np.float32(options.missing) == code:
                continue
            fix = f"If it is, set --data.missing {code:g}; if it is a reading, set --data.outage_codes false."
            if options.missing is not None:
                fix = "If it is, set --data.outage_codes true; if it is a reading, set --data.outage_codes false."
            if options.outage_codes or (sure and not isinstance(values, np.memmap)):
                values = values if values.flags.writeable and values.flags.owndata else np.array(values)
                values[..., channel][values[..., channel] == code] = np.nan
                if not options.outage_codes:
                    source.warn(f"Took {code:g} as missing, since it looks like a code for an outage.", fix)
            else:
                source.warn(f"Took {code:g} as a reading, though it could be a code for an outage.", fix)
    return values


def _codes(values: np.ndarray) -> dict[np.float32, bool]:
    """The extreme values that look like codes, and whether each is more likely a code than a reading."""
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    found = {}
    for code in np.unique(lowest[lowest <= -99]):
        if _NINES.fullmatch(f"{-code:g}") or (code % 1 == 0 and (lowest == code).sum() > 1 and code % 100 == 0):
            cells = values[:, lowest == code]
            apart = np.fmin.reduce(cells[cells != code], initial=0) > code / 2
            if apart or code in (-999, -9999, -99999):
                found[code] = bool(apart)
    for code in np.unique(highest[highest >= 999]):
        if _NINES.fullmatch(f"{code:g}") and (values == code).sum() > 1:
            cells = values[:, highest == code]
            if np.fmax.reduce(cells[cells != code], initial=0) < code / 2:
                found[code] = False
    negative = np.unique(lowest[lowest < 0])
    if len(negative) == 1 and (code := negative[0]) not in found and code % 1 == 0 and values.size >= _LEAST:
        cells = values[:, lowest == code]
        outages = cells == code
        rest = cells[~outages & ~np.isnan(cells)]
        if (rest >= 0).all() and (outages.sum() > 2 or (code in _USUAL and (rest % 1 == 0).all())):
            found[code] = not _passes_through(cells, outages, code)
    return found


def _passes_through(cells: np.ndarray, outages: np.ndarray, code: np.float32) -> bool:
    """Whether the readings reach the value by their ordinary small steps, as a temperature does."""
    steps = np.abs(np.diff(cells, axis=0))
    edges, plain = outages[1:] != outages[:-1], ~(outages[1:] | outages[:-1])
    into, others = steps[edges & ~np.isnan(steps)], steps[plain & ~np.isnan(steps)]
    if not len(into) or not len(others):
        return False
    smooth = outages.sum() <= 2 or others.mean() < 0.5 * np.nanstd(cells[~outages])
    return bool(
        smooth and np.median(into) <= np.quantile(others, 0.9) and outages.sum() <= 2 * (cells == code + 1).sum()
    )

"""Readings so large that float32, in which models compute, would blur their changes.

Such a node, a meter near two billion for instance, has a float64 offset. Its values are held and forecast less that
offset, which forecast files, pictures and relative scores add back.
"""

from dataclasses import replace

import numpy as np

from datamodules.errors import some
from datamodules.readings import is_observed
from datamodules.series import Series

_LARGE = 2**14  # below this, float32 keeps three decimals
_NARROW = 2**-10  # a range that is this share of the values' size leaves float32 four digits
_NEGLIGIBLE, _BEARABLE = 128, 16  # a usual change, as a multiple of the mean rounding error
_HEADROOM = 1024  # usual changes between the offset and the first readings, so that the values stay positive
_FIRST = 25  # readings, so that no later one has a part in the offset


def needs_float64(exact: np.ndarray, rounded: np.ndarray) -> bool:
    """Whether `rounded`, the float32 copy of numbers `[row, ...]`, has lost digits that may matter."""
    if not rounded.size:
        return False
    low, high = np.fmin.reduce(rounded), np.fmax.reduce(rounded)
    size = np.fmax(-low, high)
    with np.errstate(invalid="ignore", over="ignore"):
        at_risk = np.isfinite(size) & ((size >= _LARGE) | ((high > low) & (high - low < _NARROW * size)))
    return bool(at_risk.any() and ((rounded != exact) & ~np.isnan(rounded) & at_risk).any())


def with_offsets(series: Series, missing: float | None, known: np.ndarray | None = None) -> Series:
    """The series in float32.

    Args:
        series: As it was read.
        missing: The value that stands for no reading.
        known: `[node, channel]`, a trained model's offsets, with NaN for a node that it does not know.
    """
    values = series.values
    offset = np.full(values.shape[1:], np.nan) if known is None else known.copy()
    if values.dtype == np.float32 and not np.nan_to_num(offset).any():
        return series
    blurred = []
    for node, channel in np.argwhere(_may_blur(values)):
        readings = values[:, node, channel]
        readings = readings[is_observed(readings, missing)].astype(np.float64)
        changes = np.abs(np.diff(readings))
        if not (change := _usual(changes)):
            continue
        if np.isnan(offset[node, channel]) and _rounding(readings) > change / _NEGLIGIBLE:
            offset[node, channel] = _offset(readings[:_FIRST], change)
        if _rounding(readings - np.nan_to_num(offset[node, channel])) > change / _BEARABLE:
            blurred.append(series.nodes[node])
    offset = np.nan_to_num(offset)
    held = (values - offset).astype(np.float32)
    if missing is not None and offset.any():
        marked = values == values.dtype.type(missing)
        held[(held == np.float32(missing)) & (offset != 0)] = np.nextafter(np.float32(missing), np.float32(np.inf))
        held[marked] = missing
    return replace(series, values=held, offset=offset if offset.any() else None, blurred=tuple(dict.fromkeys(blurred)))


def blur_of(series: Series) -> tuple[str, str]:
    """What to tell the user about the nodes that no offset could mend, and the fix."""
    return (
        f"The readings of {some(series.blurred)} lie so far from where they began, or from those of training, that "
        "float32 cannot resolve their changes",
        "Fit a model on readings at their present level, or give a counter's increments",
    )


def _offset(first: np.ndarray, change: float) -> float:
    """A round number below a node's first readings: just below for a counter, which never falls."""
    counts = len(first) == _FIRST and (np.diff(first) >= 0).all() and np.ptp(first) < _HEADROOM * change
    start, room = (first[0], change) if counts else (np.median(first), _HEADROOM * change)
    unit = 10 ** np.floor(np.log10(room))
    return float((start - room) // unit * unit)


def _may_blur(values: np.ndarray) -> np.ndarray:
    """bool `[node, channel]`: a quick first look, at a sample of the changes."""
    steps = np.unique(np.linspace(0, max(0, len(values) - 2), 64).astype(int))
    changes = np.abs(values[np.minimum(steps + 1, len(values) - 1)] - values[steps])
    clear = changes > _NEGLIGIBLE * np.spacing(np.abs(values[steps]).astype(np.float32))
    return ~(clear.sum(0) > 0.75 * np.count_nonzero(changes > 0, axis=0)) & (values.dtype != np.float32)


def _usual(changes: np.ndarray) -> float:
    """Their mean, in which the few largest, such as a meter's reset, count no more than the others."""
    moves = changes[changes > 0]
    return float(np.minimum(moves, np.quantile(moves, 0.9, method="lower")).mean()) if len(moves) else 0.0


def _rounding(readings: np.ndarray) -> float:
    return float(np.abs(readings.astype(np.float32) - readings).mean())

"""Readings so large that float32, in which everything is computed, blurs their changes."""

import numpy as np

from datamodules.errors import some
from datamodules.readers.source import Source
from datamodules.series import Series

_MOST_VALUES = 1_000_000  # of a longer series, the latest are examined
_LARGE, _EXACT_INTEGERS = 2**14, 2**24  # below the first, float32 keeps three decimals
_FEWEST_CHANGES = 8
_FEWEST_LEVELS = 30  # that float32 should tell apart within a usual change


def warn_of_rounding(source: Source, series: Series) -> None:
    """Name the nodes whose changes are not much larger than the rounding of their values."""
    values = np.asarray(series.values[-max(3, _MOST_VALUES // series.values[0].size) :])
    if not ((size := np.fmax.reduce(np.abs(values))) >= _LARGE).any():
        return
    pairs = np.isfinite(changes := np.abs(np.diff(values, axis=0))).sum(0)
    changes = np.nan_to_num(changes)
    rounding, moves = np.spacing(size), np.count_nonzero(changes, axis=0)
    usual = changes.sum(0, dtype=np.float64) / np.maximum(moves, 1)
    exact = (size <= _EXACT_INTEGERS) & ((moves == 0) | (np.nan_to_num(values) % 1 == 0).all(0))
    blurred = (size >= _LARGE) & (pairs >= _FEWEST_CHANGES) & (usual < _FEWEST_LEVELS * rounding) & ~exact
    if blurred.any():
        worst = np.unravel_index(np.where(blurred, rounding, 0).argmax(), size.shape)
        source.warn(
            f"The readings of {some(np.array(series.nodes)[blurred.any(1)])} are too large for float32 to resolve "
            f"their changes: near {size[worst]:,.0f}, they and the forecasts are multiples of {rounding[worst]:g}.",
            "Subtract a constant from each node first, or give a counter's increments.",
        )

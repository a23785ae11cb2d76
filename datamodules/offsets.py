"""Readings so large that float32, in which models compute, would blur their changes."""

import numpy as np

_LARGE = 2**14  # below this, float32 keeps three decimals


def needs_float64(exact: np.ndarray, rounded: np.ndarray) -> bool:
    """Whether `rounded`, the float32 copy of some numbers, has lost digits of a large one."""
    large = np.isfinite(rounded) & (np.abs(rounded) >= _LARGE)
    return bool(large.any() and (rounded[large] != exact[large]).any())


def as_float32(values: np.ndarray) -> np.ndarray:
    return values if values.dtype == np.float32 else values.astype(np.float32)

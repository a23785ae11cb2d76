"""Absolute steps: numbers for times that are the same in every table of one frequency."""

import numpy as np
import pandas as pd

from datamodules.readers.cells.frequency import parse_frequency
from datamodules.readers.read.grid import to_ticks
from datamodules.time.timetable import timetable_of


def absolute_steps(times: pd.Index, frequency: str | float) -> np.ndarray:
    """int64 `[time]`. Times that are one step apart differ by 1."""
    if (timetable := timetable_of(frequency)) is not None:
        return timetable.ticks(times)[0].astype(np.int64)
    step = parse_frequency(frequency)
    # The odd margin keeps rounding errors, and grids that start at a half or a third of a step, off the boundary.
    return np.floor(to_ticks(times, step) / step.size + 0.0137).astype(np.int64)

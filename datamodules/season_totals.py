"""The cases so far this epidemic season, which may reach further back than a window's history."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from datamodules.clock import step_seconds
from datamodules.errors import UserError
from datamodules.windows import Extra, Gather, Windows

SEASON_TOTAL = "season_total"
_BLOCK = 8  # one running total is kept for this many steps, so the series is not held twice


class SeasonTotals(Extra):
    """The extra `season_total`, `[batch, node, channel]`: the sum of the readings from the season's start to the origin.

    A step that is missing, withheld from training or earlier than the series adds nothing.

    Args:
        month: A season starts on the first day of this month.
    """

    def __init__(self, month: int = 8) -> None:
        if not 1 <= month <= 12:
            raise UserError(f"a season cannot start in month {month}", "give a month from 1 to 12")
        self.month = month

    def bind(self, windows: Windows) -> Gather:
        if not isinstance(windows.times, pd.DatetimeIndex):
            raise UserError(
                "epidemic seasons need dates, and this series has none", "give --data.start and --data.frequency"
            )
        times, steps = windows.times[: windows.steps].tz_localize(None), np.arange(windows.steps)
        season = (times.year - (times.month < self.month)).to_numpy()
        begins = (np.diff(season, prepend=-1) != 0) | (windows.run_start == steps)
        age = steps - np.maximum.accumulate(np.where(begins, steps, 0))
        self._warn_of_late_start(windows, times, season, steps - age)
        block_start = steps - age % _BLOCK
        before: dict[int, Tensor] = {}  # the season's total before a block, by the block's first step

        def within_block(ends: np.ndarray) -> Tensor:
            offsets = np.arange(1 - _BLOCK, 1)
            values, observed = windows.read(ends, offsets)
            inside = torch.from_numpy(ends[:, None] + offsets >= block_start[ends, None])
            return values.clamp(min=0).where(observed & inside[..., None, None], 0).sum(1)

        def before_block(origin: int) -> Tensor:
            if block_start[origin] not in before:
                total = torch.zeros(len(windows.nodes), len(windows.channels))
                for start in range(origin - age[origin], origin + 1, _BLOCK):
                    if start not in before:
                        before[start] = total + within_block(np.array([start - 1]))[0] if age[start] else total
                    total = before[start]
            return before[block_start[origin]]

        return lambda origins: {SEASON_TOTAL: torch.stack([*map(before_block, origins)]) + within_block(origins)}

    def _warn_of_late_start(
        self, windows: Windows, times: pd.DatetimeIndex, season: np.ndarray, first_step: np.ndarray
    ) -> None:
        step = pd.Timedelta(seconds=step_seconds(windows.frequency) or 0)
        for first in np.intersect1d(first_step[windows.origins], windows.run_start):
            start = pd.Timestamp(season[first], self.month, 1)
            if times[first] - step >= start:
                windows.warnings.append(
                    f"The readings begin on {times[first]:%Y-%m-%d}, and their epidemic season began on "
                    f"{start:%Y-%m-%d}. The cases in between count as 0, which leaves too many people susceptible "
                    f"and raises that season's forecasts. Give the readings since {start:%Y-%m-%d}."
                )
                return

"""Sums of case counts that reach further back than a window's history."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from datamodules.errors import UserError
from datamodules.time.clock import step_seconds, steps_in
from datamodules.windows.gather import Extra, Gather, Windows

SEASON_TOTAL, YEAR_TOTAL = "season_total", "year_total"
_BLOCK = 8  # one running total is kept for this many steps, so the series is not held twice


def steps_per_year(frequency: str | float) -> float:
    """How many steps a year has. Numeric times are refused."""
    if step_seconds(frequency) is None:
        raise UserError(
            "epidemic seasons need dates, and this series has none", "give --data.start and --data.frequency"
        )
    return steps_in(365.25 * 86_400, frequency)


class SeasonTotals(Extra):
    """`season_total` `[batch, node, channel]`: the sum of the readings from the season's start to the origin.

    A step that is missing, withheld from training or earlier than the series adds nothing.

    Args:
        month: A season starts on the first day of this month.
        past_year: Also give `year_total`: the cases of the year that ends at the origin, from the mean of its
            readings. It is 0 where the series does not reach so far back, or most of the year is missing.
        known_since: When the readings of training began. A table that leaves out some of its last season's readings
            from after that time is refused, since they can be had.
    """

    def __init__(self, month: int = 8, past_year: bool = False, known_since: pd.Timestamp | None = None) -> None:
        if not 1 <= month <= 12:
            raise UserError(f"a season cannot start in month {month}", "give a month from 1 to 12")
        self.month, self.past_year, self.known_since = month, past_year, known_since

    def steps_back(self, windows: Windows) -> int:
        return round(steps_per_year(windows.frequency) * 1.02) + 2

    def bind(self, windows: Windows) -> Gather:
        year = max(1, round(steps_per_year(windows.frequency)))
        times, steps = windows.times[: windows.steps].tz_localize(None), np.arange(windows.steps)
        season = (times.year - (times.month < self.month)).to_numpy()
        begins = (np.diff(season, prepend=-1) != 0) | (windows.run_start == steps)
        age = steps - np.maximum.accumulate(np.where(begins, steps, 0))
        wanted = np.flatnonzero(np.any(list(windows.domains.values()), axis=0)) if windows.domains else windows.origins

        step = pd.Timedelta(seconds=step_seconds(windows.frequency) or 0)
        for first in np.intersect1d(wanted - age[wanted], windows.run_start):
            if times[first] - step >= (start := pd.Timestamp(season[first], self.month, 1)):
                cause = (
                    f"The readings begin on {times[first]:%Y-%m-%d}, and their epidemic season began on "
                    f"{start:%Y-%m-%d}. The cases in between count as 0, which leaves too many people susceptible "
                    "and raises that season's forecasts"
                )
                trimmed = self.known_since is not None and self.known_since <= times[first] - step
                if trimmed and "wanted" in windows.domains and season[wanted[-1]] == season[first]:
                    raise UserError(cause, f"Give the readings since {start:%Y-%m-%d}")
                windows.warnings.append(f"{cause}. Give the readings since {start:%Y-%m-%d}.")
                break
        season_total = _season_total(windows, age)
        if not self.past_year:
            return lambda origins: {SEASON_TOTAL: season_total(origins)}
        if (wanted - windows.run_start[wanted] < year - 1).any():
            windows.warnings.append(
                f"Populations come from the past year's cases. A forecast with fewer than {year} steps before it "
                "uses the populations of the training years instead."
            )
        return lambda origins: {SEASON_TOTAL: season_total(origins), YEAR_TOTAL: _year_total(windows, origins, year)}


def _season_total(windows: Windows, age: np.ndarray) -> Callable[[np.ndarray], Tensor]:
    """A function from origins to their totals. `age` is each step's distance from its season's first."""
    block_start = np.arange(len(age)) - age % _BLOCK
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

    return lambda origins: torch.stack([*map(before_block, origins)]) + within_block(origins)


def _year_total(windows: Windows, origins: np.ndarray, year: int) -> Tensor:
    total, count = torch.zeros(2, len(origins), len(windows.nodes), len(windows.channels))
    for first in range(1 - year, 1, _BLOCK):
        values, observed = windows.read(origins, np.arange(first, min(first + _BLOCK, 1)))
        total += values.clamp(min=0).where(observed, 0).sum(1)
        count += observed.sum(1)
    reaches_back = torch.from_numpy(origins - windows.run_start[origins] >= year - 1)
    return (total * year / count).where(reaches_back[:, None, None] & (2 * count > year), 0)

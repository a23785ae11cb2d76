"""Backtests: one forecast from each of some dates."""

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.splits.base import Domain, Partition, Split


class Origins(Split):
    """Score one forecast for each date that you name. Everything before the first date is the source.

    Args:
        origins: The first day of each forecast, in local time, as in [2020-07-13,2020-08-23]. It names the target.
            A series finer than daily takes times of day too.
        validation_windows: How many forecasts, ending just before the first date, are held out as `source`.
    """

    def __init__(self, origins: list[str] | str, validation_windows: int = 1) -> None:
        written = origins.split(",") if isinstance(origins, str) else origins
        self.origins = sorted({_moment(text) for text in written})
        if not self.origins:
            raise UserError("the Origins split has no date", "give some, as in --data.split.origins [2020-07-13]")
        if validation_windows < 1:
            raise UserError(
                f"{validation_windows} forecasts cannot validate a model",
                "give --data.split.validation_windows a whole number of at least 1",
            )
        self.validation_windows = validation_windows

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        times, steps = self.local_times(series), np.arange(len(series))
        held_out = horizon + self.validation_windows - 1
        firsts = {_name(origin): _step_of(origin, times, held_out, horizon) for origin in self.origins}
        targets = {name: Domain((steps >= first) & (steps < first + horizon)) for name, first in firsts.items()}
        end = min(firsts.values())
        return Partition(steps < end - held_out, (steps >= end - held_out) & (steps < end), targets)


def _moment(text: str) -> pd.Timestamp:
    moment = pd.to_datetime(str(text).strip(), format="ISO8601", errors="coerce")
    if pd.isna(moment):
        raise UserError(f"the origin {text!r} is no date", "write it as 2020-07-13 or 2020-07-13 18:00")
    return moment.tz_localize(None)


def _name(moment: pd.Timestamp) -> str:
    return moment.isoformat(sep=" ").removesuffix(" 00:00:00")


def _step_of(origin: pd.Timestamp, times: pd.DatetimeIndex, held_out: int, horizon: int) -> int:
    """The first step of a forecast, which needs a source before it and the truth for all its steps."""
    span = f"the series runs from {_name(times[0])} to {_name(times[-1])}"
    if len(times) < horizon or origin > times[-horizon]:
        raise UserError(
            f"a forecast of {horizon} steps from {_name(origin)} cannot be scored: {span}",
            "choose an earlier origin; `shiftcast predict` forecasts past the end of the series",
        )
    if origin <= times[min(held_out, len(times) - 1)]:
        raise UserError(
            f"the origin {_name(origin)} leaves no source: {span}",
            f"choose a later origin, with --data.history steps and {held_out} more for validation before it",
        )
    step = int(np.abs(times - origin).argmin())
    if times[step] != origin:
        raise UserError(f"the series has no step at {_name(origin)}", f"name one of its times, as {_name(times[step])}")
    return step

"""Times between the steps of a series: those that a user asks about, and those of irregular readings."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from datamodules.errors import UserError
from datamodules.info import DataInfo
from datamodules.readings import is_observed
from datamodules.series import Series
from datamodules.settings import DataSettings
from datamodules.time.timetable import timetable_of


def query_times(distances: list[str], info: DataInfo) -> Tensor:
    """Distances from the origin, such as "7min", as ascending steps within the model's horizon."""
    return torch.tensor(sorted({_in_steps(distance, info) for distance in distances or [""]}), dtype=torch.float64)


def irregular_history(series: Series, info: DataInfo, settings: DataSettings) -> tuple[Series, Tensor]:
    """The rows within the span of the model's history, and their times in steps from the last.

    Nodes need not report together: a gap between two of a node's readings is interpolated in time.
    """
    _require_even_steps(info, "--irregular")
    if series.dated and not pd.tseries.frequencies.to_offset(info.frequency).is_on_offset(series.times[-1]):
        raise UserError(
            f"ends at {series.times[-1]}, and the model counts steps of {info.frequency} from fixed dates",
            "end the history on such a date",
            file=settings.title,
        )
    before = series.times - series.times[-1]
    steps = np.asarray(before.total_seconds() / info.step_seconds if series.dated else before / info.frequency)
    steps = steps.round(4)  # rows that are closer than this count as one, the later
    keep = (steps >= 1 - info.history) & (np.diff(steps, append=1) > 0)
    if keep.sum() < min(2, info.history):
        raise UserError(
            f"has one row within the model's memory of {info.history} steps of {info.frequency}",
            "give two rows at least within that span",
            file=settings.title,
        )
    values = series.values[keep]
    table = pd.DataFrame(np.where(is_observed(values, settings.missing), values, np.nan).reshape(len(values), -1))
    filled = table.set_axis(steps[keep]).interpolate("index", limit_area="inside").to_numpy(np.float32)
    within = replace(series, values=filled.reshape(values.shape), times=series.times[keep])
    return within, torch.tensor(steps[keep], dtype=torch.float32)


def _in_steps(distance: str, info: DataInfo) -> float:
    _require_even_steps(info, "--at")
    try:
        if info.step_seconds is None:
            steps = float(distance) / float(info.frequency)
        elif distance[-1:].isalpha() or ":" in distance:  # pandas would take a bare number for nanoseconds
            steps = pd.Timedelta(distance).total_seconds() / info.step_seconds
        else:
            steps = np.nan
    except (ValueError, OverflowError):
        steps = np.nan
    if np.isnan(steps := round(steps, 12)):
        example = "7min or 90s" if info.step_seconds else f"{1.5 * float(info.frequency):g}, in the time column's unit"
        raise UserError(f"--at {distance!r} is no distance in time", f"give one such as {example}")
    if not 0 < steps <= info.horizon:
        raise UserError(
            f"--at {distance} is {steps:g} steps ahead, outside the horizon of {info.horizon} steps of "
            f"{info.frequency} that the model was trained for",
            "ask for a time after the origin and within the horizon, or fit a model with a longer --data.horizon",
        )
    return steps


def _require_even_steps(info: DataInfo, flag: str) -> None:
    if timetable_of(info.frequency) is not None:
        raise UserError(
            f"{flag} needs evenly spaced steps, and the model's follow the timetable {info.frequency!r}",
            f"leave out {flag}, or fit with a plain --data.frequency such as 1h",
        )

"""Windows for forecasting past the end of a series."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from datamodules.covariates.prediction import without_blank_end
from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.info import DataInfo
from datamodules.offsets import blur_of
from datamodules.readings import Readings, fill_gaps, moments
from datamodules.series import Series
from datamodules.settings import DataSettings
from datamodules.stored.learnt import first_step, learnt_steps, trained_on_just, unrecorded
from datamodules.stored.magnitudes import require_computable_covariates, require_computable_readings
from datamodules.stored.new_nodes import changes_in_words, require_no_misspelling
from datamodules.time.any_time import irregular_history, query_times
from datamodules.time.clock import extend
from datamodules.time.days_off import DaysOff
from datamodules.time.freshness import closed_times, old_readings
from datamodules.windows.gather import Windows
from datamodules.windows.needs import Needs
from datamodules.windows.origins import chosen_origins, plan_windows, with_history


@dataclass(frozen=True)
class Request:
    """Which forecasts are wanted. By default, each step of the horizon from the end of each trajectory.

    Attributes:
        backtest: Forecast from every origin with a full history, unless the model has learnt from its targets.
        at: The times to forecast, as distances from the origin, in place of each step of the horizon.
        irregular: Take the rows at their own times, rather than on a regular grid.
        lead_in: How many origins before the first the stages see. By default as many as they ask for.
        successor: A later model. A backtest then takes only the origins whose targets that one has learnt from.
    """

    backtest: bool = False
    at: str | float | list[str | float] | None = None
    irregular: bool = False
    lead_in: int | None = None
    successor: DataInfo | None = None

    @property
    def distances(self) -> list[str] | None:
        if self.at is None:
            return None
        return [
            str(each).strip() for each in (self.at if isinstance(self.at, list | tuple) else str(self.at).split(","))
        ]


class LatestWindows(Windows):
    """Windows to forecast from.

    Attributes:
        steps_wanted: How many of each forecast's steps go into its table.
        left_out: How many origins a backtest lacks, because the model has learnt from their targets.
    """

    def __init__(
        self,
        *task: Any,
        request: Request,
        steps_wanted: int,
        left_out: int = 0,
        history_times: Tensor | None = None,
        query_times: Tensor | None = None,
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
        **settings: Any,
    ) -> None:
        super().__init__(*task, **settings)
        self.warnings, self.backtest = [*warnings, *self.warnings], request.backtest
        self.lead_in = None if request.lead_in is None else max(0, request.lead_in)
        self.adaptive = request.at is None and not request.irregular
        if self.trajectories is None:  # so that even a table of one history has forecasts to adapt on
            self.shortest_history = -(-self.history // 2)
        self.notes += tuple(notes)
        self.steps_wanted, self.left_out = steps_wanted, left_out
        self.history_times = self.history_times if history_times is None else history_times
        self.query_times = self.query_times if query_times is None else query_times


def latest_windows(
    series: Series, graph: Graph, info: DataInfo, settings: DataSettings, request: Request, needs: Needs
) -> LatestWindows:
    """The windows that answer a request, for a model that was built for `info`."""
    series, history, history_times = without_blank_end(series), info.history, None
    if request.irregular:
        if request.backtest or series.run_start.any():
            raise UserError("an irregular history gives one forecast", "give one trajectory, and leave out --backtest")
        series, history_times = irregular_history(series, info, settings)
        history = len(series)
    origins = with_history(series, history)
    ends = np.append(np.flatnonzero(np.diff(series.run_start)), len(series) - 1)
    if not np.isin(ends, origins).all():
        shortest = (ends - series.run_start[ends]).min() + 1
        raise UserError(
            f"has {shortest} steps of {series.frequency}, and the model needs {history}",
            f"give the last {history} steps at least",
            file=settings.title,
        )
    require_computable_readings(series, info, settings.missing, settings.title)
    require_computable_covariates(series)
    warnings = [*series.warnings, *graph.warnings]
    if series.nodes != info.nodes:
        require_no_misspelling(series.nodes, info.nodes, settings.changed_nodes(), settings.title)
        warnings += changes_in_words(series.nodes, info.nodes, settings.changed_nodes())
    if series.blurred and info.held_out:
        raise UserError(*blur_of(series), file=settings.title)
    if series.blurred:  # a model of an earlier format has no offsets, and forecasts as it always did
        warnings.append("{}. {}.".format(*blur_of(series)))
    silent = moments(series.values, settings.missing).count.sum(1) == 0
    if silent.all():
        raise UserError("holds no reading", "check the file and --data.missing", file=settings.title)
    if (silent := silent & ~info.is_new(series.nodes).numpy()).any():
        names = some([series.nodes[i] for i in np.flatnonzero(silent)])
        warnings.append(f"There is no reading at all for {names}: their forecasts start from training means.")
    default = info.fallback_values(series.nodes)
    readings = fill_gaps(series.values, settings.missing, series.run_start, np.zeros(len(series), bool), default)

    wanted = everywhere = chosen_origins(origins, series, settings, origins[0]) if request.backtest else ends
    if not len(wanted):
        raise UserError(f"has no window that ends at {settings.origin_time}", "give more rows", file=settings.title)
    learnt = np.zeros(len(series), bool)
    if needs.learns:
        learnt, unsure = _learnt(series, graph, info, settings)
        warnings += unsure * request.backtest
    if request.backtest:
        wanted = wanted[~_has_target_among(learnt, wanted, series, settings.horizon)]
    left_out = len(everywhere) - len(wanted)
    if request.successor is not None:
        wanted = wanted[_has_target_among(learnt_steps(request.successor, series), wanted, series, settings.horizon)]
    notes, stale = remarks_on_latest(
        series, readings, settings.days_off, extend(series.times[-1:], series.frequency, settings.horizon)
    )
    warnings += stale
    return LatestWindows(
        *(series, readings, graph, wanted, history, info.horizon),
        domains={"wanted": wanted},  # an extra warns of these windows alone
        request=request,
        steps_wanted=settings.horizon if request.distances is None else len(request.distances),
        left_out=left_out,
        learnt=learnt,
        first_step=first_step(info, series),
        history_times=history_times,
        query_times=None if request.distances is None else query_times(request.distances, info),
        notes=notes,
        warnings=warnings,
        extras=needs.all_extras,
        days_off=settings.days_off,
    )


def remarks_on_latest(
    series: Series, readings: Readings, days_off: DaysOff, times: pd.Index
) -> tuple[list[str], list[str]]:
    """Notes and warnings on a forecast from the last row. `times` are that row's and those of the forecast."""
    notes, warnings = old_readings(series, readings)
    warnings += closed_times(series, readings, len(times) - 1)
    if series.dated:
        warnings += days_off.check(times)
    return notes, warnings


def _learnt(series: Series, graph: Graph, info: DataInfo, settings: DataSettings) -> tuple[np.ndarray, list[str]]:
    """The steps that the weights learnt from, and any warning. Earlier formats know them only in their own table."""
    if not info.held_out:
        with suppress(UserError):
            own = plan_windows(series, graph, settings).partition
            if trained_on_just(info, series, own, settings.missing):
                return own.train, []
    return learnt_steps(info, series), unrecorded(info)


def _has_target_among(steps: np.ndarray, origins: np.ndarray, series: Series, horizon: int) -> np.ndarray:
    run_start, total = series.run_start, np.append(0, steps.cumsum())
    run_end = np.searchsorted(run_start, run_start[origins], side="right")
    return total[np.minimum(origins + horizon + 1, run_end)] > total[origins + 1]

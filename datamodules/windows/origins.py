"""Which windows belong to which domain. A window is named by its origin: the last step of its history."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.settings import DataSettings
from datamodules.splits.base import SOURCE, Partition, Split
from datamodules.splits.chronological import Chronological


@dataclass(frozen=True, eq=False)
class WindowPlan:
    """The origins of the training windows and of each domain's windows."""

    partition: Partition
    train: np.ndarray
    domains: dict[str, np.ndarray]
    notes: tuple[str, ...] = ()


def with_history(series: Series, history: int) -> np.ndarray:
    """The origins that have a full history within their own trajectory."""
    return np.flatnonzero(np.arange(len(series)) - series.run_start >= history - 1)


def chosen_origins(origins: np.ndarray, series: Series, settings: DataSettings, first: np.ndarray) -> np.ndarray:
    """Those at `origin_time`, or else those a whole number of strides from `first`."""
    if settings.origin_time is None:
        return origins[(origins - first) % settings.stride == 0]
    return origins[_once_a_day(series, settings.origin_time)[origins]]


def _once_a_day(series: Series, time: str) -> np.ndarray:
    """bool `[time]`. Where the clocks skip that time it is the next step, and where they repeat it, the first."""
    if not (found := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", str(time).strip())):
        raise UserError(f"--data.origin_time is {time!r}", "give a local time of day, such as 09:00")
    if not series.dated:
        raise UserError("--data.origin_time needs dates, and this series has none", "give --data.stride instead")
    wall = series.times.tz_localize(None) - pd.Timedelta(hours=int(found[1]), minutes=int(found[2]))
    if not (exact := np.asarray(wall == wall.normalize())).any():
        fix = f"give the time of a step, such as {series.times[0]:%H:%M}"
        raise UserError(f"--data.origin_time is {time}, and no step of the series is at that time", fix)
    days, elapsed = wall.normalize().asi8, series.times.as_unit("us").asi8
    new_day = np.append(True, days[1:] > np.maximum.accumulate(days)[:-1]) | (np.diff(series.run_start, prepend=0) > 0)
    skipped = np.append(False, np.diff(wall.as_unit("us").asi8) > np.diff(elapsed))
    return new_day & (exact | skipped)


def plan_windows(series: Series, graph: Graph, settings: DataSettings, split: Split | None = None) -> WindowPlan:
    """Assign each window to the domain of its target steps, and keep the targets out of training histories."""
    history, horizon = settings.history, settings.horizon
    split, notes = (split or settings.split or Chronological()).for_windows(series, history, horizon)
    partition = split.partition(series, graph, horizon)
    run_start = series.run_start
    origins = with_history(series, history)
    origins = origins[origins + horizon < len(series)]
    origins = origins[run_start[origins + horizon] == run_start[origins]]

    def count(steps: np.ndarray, first: int, last: int) -> np.ndarray:
        total = np.append(0, np.cumsum(steps))
        return total[origins + last + 1] - total[origins + first]

    clean = count(partition.withheld, 1 - history, 0) == 0
    domains = {}
    for name, domain in partition.domains.items():
        inside = count(domain.steps, 1, horizon) == horizon
        members = origins[inside & clean if name == SOURCE else inside]
        chosen = chosen_origins(members, series, settings, run_start[members])
        # A source that is too short for that time of day still validates, and a target is scored at no other time.
        instead = members[:1] if settings.origin_time is None else members if name == SOURCE else chosen
        domains[name] = chosen if len(chosen) else instead
    if partition.partial:
        domains = {name: members for name, members in domains.items() if len(members)}
        targets = {name: domain for name, domain in partition.targets.items() if name in domains}
        partition = replace(partition, validation=partition.validation & (SOURCE in domains), targets=targets)
    train = origins[clean & (count(partition.train, 1, horizon) == horizon)]
    return WindowPlan(partition, train, domains, (*notes, *partition.notes))


def require_windows(plan: WindowPlan, series: Series, settings: DataSettings, training: bool) -> None:
    """Refuse a plan in which a domain is empty."""
    if plan.partition.partial and not (plan.partition.targets or plan.partition.to_forecast):
        raise UserError(
            f"nothing is left to score in its {len(series):,} steps: no window of {settings.history} steps in and "
            f"{settings.horizon} out has targets that the weights never saw",
            f"give later rows, with the {settings.history} before them; `shiftcast crossval` scores earlier periods",
            file=settings.title,
        )
    parts = {
        f"the domain {name!r}": (plan.domains[name], domain.steps) for name, domain in plan.partition.domains.items()
    }
    if training:
        parts["the training set"] = (plan.train, plan.partition.train)
    for name, (origins, steps) in parts.items():
        if len(origins) == 0:
            shorter = "lower --data.history or --data.horizon, " if steps.any() else ""
            if len(series) < settings.history + 3 * settings.horizon:
                shorter = _for_a_short_series(len(series), settings)
            elif steps is plan.partition.validation and steps.any():
                shorter = f"raise --data.split.validation, {shorter}"
            shorter = "leave out --data.origin_time, " * bool(settings.origin_time) + shorter
            raise UserError(
                f"{name} is empty: it has {steps.sum()} of the {len(series)} steps from {series.times[0]} to "
                f"{series.times[-1]}, and no window of {settings.history} steps in and {settings.horizon} out",
                f"{shorter}use a longer series, or choose another --data.split",
                file=settings.title,
            )


def _for_a_short_series(steps: int, settings: DataSettings) -> str:
    """Training, validation and a test take a horizon each, after one history."""
    horizon = min(settings.horizon, (steps - 1) // 3)
    flags = f"--data.history {min(settings.history, steps - 3 * horizon)} --data.horizon {horizon}"
    return f"this window needs {settings.history + 3 * settings.horizon} steps: " + f"give {flags}, " * (horizon > 0)

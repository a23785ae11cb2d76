"""The latest rows of a series that goes on."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from datamodules.batch import Edges
from datamodules.covariates.covariate import Covariate
from datamodules.covariates.kept import covariate_from_state, covariate_state, since, times_from_state, times_state
from datamodules.errors import UserError
from datamodules.groups import Groups
from datamodules.info import DataInfo
from datamodules.readers.ids import match_ids
from datamodules.readings import Readings, is_observed
from datamodules.series import Series
from datamodules.stored.learnt import learnt_steps
from datamodules.time.axis import TimeAxis
from datamodules.time.clock import DAY, extend, step_seconds
from datamodules.time.days_off import DaysOff
from datamodules.time.steps import absolute_steps
from datamodules.windows.gather import Windows
from datamodules.windows.latest import LatestWindows, Request
from datamodules.windows.needs import Needs

_LONGEST_GAP = 60 * DAY  # or six steps. A later row has more likely a mistyped date.
_SPARE_STEPS = 64  # of the time axis, which is made anew when the rows have used them up


@dataclass(frozen=True, eq=False)
class SeriesStore:
    """Rows up to the last that has a reading. A store never changes: each method returns another.

    Attributes:
        values: `[time, node, channel]`, less any offsets, with NaN where there is no reading.
        before: `[node, channel]`, what is carried forward into a gap at the first row.
        first_step: The absolute step of the first row.
        frame: The rows' times, names, offsets and covariates. Its own values are not used.
        graph: The links between the nodes.
        days_off: The weekend and the holidays.
        filled: The first rows of `readings().values`, as far as an earlier store has worked them out.
    """

    values: Tensor
    before: Tensor
    first_step: int
    frame: Series
    graph: Edges
    days_off: DaysOff
    filled: np.ndarray | None = None
    _axes: dict[DaysOff, tuple[int, TimeAxis]] = field(default_factory=dict)  # shared with the stores made from it

    @classmethod
    def of(cls, series: Series, windows: Windows, rows: int) -> Self:
        """The last `rows` of those that some windows were made from."""
        steps = np.arange(first := max(0, windows.steps - rows), windows.steps)
        before = windows.read(steps[:1], np.zeros(1, int))[0][0, 0]
        frame = replace(series, values=np.zeros(0), times=series.times[steps], notes=(), warnings=(), blurred=())
        store = cls(windows.at(steps), before, int(windows.clock[first]), frame, windows.graph, windows.days_off)
        return store.with_covariates(series.covariates)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def last_step(self) -> int:
        return self.first_step + len(self) - 1

    @property
    def series(self) -> Series:
        return replace(self.frame, values=self.values.numpy())

    def readings(self) -> Readings:
        """The values with each gap carried forward."""
        return self._readings

    @cached_property
    def _readings(self) -> Readings:
        values = self.values.numpy()
        if (observed := ~np.isnan(values)).all():
            return Readings(values, np.broadcast_to(True, observed.shape))
        done = values[:0] if self.filled is None else self.filled
        rest = np.concatenate([done[-1:] if len(done) else self.before[None].numpy(), values[len(done) :]])
        latest = np.maximum.accumulate(observed[len(done) :] * np.arange(1, len(rest))[:, None, None])
        return Readings(np.concatenate([done, np.take_along_axis(rest, latest, 0)]), observed)

    def axis(self, ahead: int) -> TimeAxis:
        """The rows' times and so many more. Calendars and lags are worked out in advance, and not for each new row."""
        frame, count = self.frame, len(self) + ahead
        first, axis = self._axes.get(self.days_off, (0, None))
        if axis is None or not 0 <= self.first_step - first <= len(axis.times) - count:
            axis = TimeAxis(extend(frame.times, frame.frequency, ahead + _SPARE_STEPS), frame.frequency, self.days_off)
            self._axes[self.days_off] = (first := self.first_step), axis
        return axis.part(self.first_step - first, count)

    def windows(self, origins: np.ndarray, needs: Needs, steps: int | None = None) -> LatestWindows:
        """The windows at some rows for a built model, of whose forecasts so many `steps` are wanted.

        They are a view: batches are gathered from the store's own rows, graph and time axis.
        """
        info = needs.trained_on
        assert info is not None
        return LatestWindows(
            *(self.series, self.readings(), self.graph, origins, info.history, info.horizon),
            domains={"wanted": origins[-1:]},
            request=Request(),
            steps_wanted=steps or info.horizon,
            learnt=self._learnt(info) if needs.learns else None,
            first_step=self.first_step,
            axis=self.axis(info.horizon),
            extras=needs.all_extras,
            days_off=self.days_off,
        )

    def _learnt(self, info: DataInfo) -> np.ndarray:
        if self.frame.dated:
            return learnt_steps(info, self.series)
        ends = [marks["until"] for marks in info.learnt if isinstance(marks.get("until"), float)]
        last = absolute_steps(pd.Index(ends[-1:], dtype=float), self.frame.frequency)
        return self.first_step + np.arange(len(self)) <= last.max(initial=self.first_step - 1)

    def append(
        self, rows: Series, missing: float | None, keep: int, max_gap: int | None = None
    ) -> tuple[Self, np.ndarray]:
        """The store with some readings, and the absolute steps at which they changed it.

        A reading replaces an earlier one of its time and node, and a blank replaces nothing. Rows that lie more than
        `keep` steps back are left out, as are nodes that it does not hold.
        """
        frame = self.frame
        columns = np.arange(len(frame.nodes)) if rows.nodes == frame.nodes else match_ids(rows.nodes, frame.nodes)
        if (columns < 0).any():
            rows, columns = rows.select_nodes(np.flatnonzero(columns >= 0)), columns[columns >= 0]
        times, places = self._on_own_clock(rows.times), self.places(rows.times)
        observed = is_observed(rows.values, missing)
        used = observed.any((1, 2)) & (places >= min(0, len(self) - keep))
        if not used.any():
            return self, places[:0]
        if not used.all():
            places, times = places[used], times[used]
        self._require_no_leap(places, times, max_gap)
        earlier, later = max(0, -places[0]), max(0, places[-1] + 1 - len(self))
        grid = self.axis(int(later)).times if later else frame.times
        grid = extend(times[:1], frame.frequency, earlier - 1).append(grid) if earlier else grid
        if not (on_grid := _same_times(grid[(places := places + earlier)], times)).all() or not grid.is_unique:
            raise UserError(
                f"the time {times[on_grid.argmin()]} falls between the steps of the earlier rows",
                f"give times that are whole steps of {frame.frequency} from {frame.times[-1]}",
            )
        held = rows.values[used] if frame.offset is None else rows.values[used] - frame.offset[columns]
        values = np.full((len(grid), *self.before.shape), np.nan, np.float32)
        values[earlier : earlier + len(self)] = self.values.numpy()
        old = values[cells := np.ix_(places, columns)]
        values[cells] = np.where(observed[used], held, old)
        changed = (observed[used] & (values[cells] != old)).any((1, 2))
        first = self.first_step - int(earlier)
        frame, filled = replace(frame, times=grid), self.readings().values[: places[changed].min(initial=len(self))]
        store = replace(self, values=torch.from_numpy(values), first_step=first, frame=frame, filled=filled)
        return store, first + places[changed]

    def places(self, times: pd.Index) -> np.ndarray:
        """How many steps some times lie after the first row."""
        first, frequency = self.frame.times[:1], self.frame.frequency
        return absolute_steps(self._on_own_clock(times), frequency) - absolute_steps(first, frequency)

    def _on_own_clock(self, times: pd.Index) -> pd.Index:
        if not self.frame.dated or times.tz is self.frame.times.tz:
            return times
        zone, by_day = self.frame.times.tz, (step_seconds(self.frame.frequency) or 0) >= DAY and times.is_normalized
        if zone is not None and times.tz is not None and not by_day:  # dates name the same days anywhere
            return times.tz_convert(zone)
        return times.tz_localize(None).tz_localize(
            zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward"
        )

    def _require_no_leap(self, places: np.ndarray, times: pd.Index, most: int | None) -> None:
        """One row from the far future would make every true row a late one."""
        new = places >= len(self)
        gaps = np.diff(places[new], prepend=len(self) - 1) - 1
        seconds = step_seconds(self.frame.frequency)
        if gaps.max(initial=0) > (most if most is not None else max(6, _LONGEST_GAP / seconds) if seconds else 1000):
            raise UserError(
                f"the time {times[new][gaps.argmax()]} comes after a gap of {gaps.max():,} steps, and looks mistyped. "
                f"The last row so far is at {self.frame.times[-1]}",
                f"correct it, send the rows in between first, or allow the gap with --data.max_gap {gaps.max()}",
            )

    def last(self, rows: int) -> Self:
        """No more than the last so many rows."""
        if (first := len(self) - rows) <= 0:
            return self
        filled, frame = self.readings().values[first:], replace(self.frame, times=self.frame.times[first:])
        rest = {"values": self.values[first:], "before": torch.tensor(filled[0]), "filled": filled}
        return replace(self, first_step=self.first_step + first, frame=frame, **rest)  # type: ignore[arg-type]

    def with_covariates(self, covariates: tuple[Covariate, ...]) -> Self:
        """With as much of some covariates as bears on its rows, in place of its own."""
        kept = tuple(since(each, self.frame.times[0]) for each in covariates)
        return replace(self, frame=replace(self.frame, covariates=kept))

    def for_model(self, info: DataInfo, nodes: tuple[str, ...]) -> Self:
        """The same readings for another model, over these nodes and with its offsets."""
        frame, columns = self.frame, match_ids(nodes, self.frame.nodes)
        if (frame.frequency, frame.channels) != (info.frequency, info.channels) or (columns < 0).all():
            cause = "the state holds readings of other nodes, channels or steps than those of this model"
            raise UserError(cause, "give its own --ckpt_path, or start a new --state")
        offset = np.nan_to_num(info.offsets_for(nodes))
        both = torch.cat([self.before[None], self.values]).double().numpy() + (
            0 if frame.offset is None else frame.offset
        )
        both = np.where((columns >= 0)[:, None], both[:, columns] - offset, np.nan).astype(np.float32)
        before = np.where(np.isnan(both[0]), info.fallback_values(nodes), both[0])
        attributes = {name: each[columns] for name, each in frame.attributes.items() if (columns >= 0).all()}
        frame = replace(frame, nodes=nodes, offset=offset if offset.any() else None, attributes=attributes)
        store = replace(
            self, values=torch.from_numpy(both[1:]), before=torch.from_numpy(before), frame=frame, filled=None
        )
        if nodes != info.nodes:
            return store
        frame = replace(frame, attributes={name: each.numpy() for name, each in info.attributes.items()})
        return replace(store, frame=frame, graph=info.graph, days_off=info.days_off)

    def state(self) -> dict[str, Any]:
        """The same as tensors and plain values."""
        frame = self.with_covariates(self.frame.covariates).frame
        return {
            "values": self.values.clone(),  # a view would be saved with all the rows that it was cut from
            **{name: getattr(self, name) for name in ("before", "first_step")},
            **{name: getattr(frame, name) for name in ("frequency", "nodes", "channels", "rates")},
            "groups": frame.groups and dict(vars(frame.groups)),
            "times": times_state(frame.times),
            "offset": None if frame.offset is None else torch.tensor(frame.offset),
            "attributes": {name: torch.tensor(each) for name, each in frame.attributes.items()},
            "covariates": [covariate_state(each) for each in frame.covariates],
            "graph": (self.graph.index, self.graph.weight),
            "days_off": dict(vars(self.days_off)),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        frame = Series(
            *(np.zeros(0), times_from_state(state["times"]), state["frequency"], state["nodes"], state["channels"]),
            attributes={name: each.numpy() for name, each in state["attributes"].items()},
            covariates=tuple(map(covariate_from_state, state["covariates"])),
            offset=None if state["offset"] is None else state["offset"].numpy(),
            groups=state["groups"] and Groups(**state["groups"]),
            rates=state["rates"],
        )
        graph, days_off = Edges(len(frame.nodes), *state["graph"]), DaysOff(**state["days_off"])
        return cls(state["values"], state["before"], state["first_step"], frame, graph, days_off)


def require_one_series(series: Series, title: str) -> None:
    if series.trajectories is not None:
        raise UserError("holds several trajectories, and a state follows one series", "give one", file=title)


def _same_times(ours: pd.Index, theirs: pd.Index) -> np.ndarray:
    return np.asarray(ours == theirs) if isinstance(ours, pd.DatetimeIndex) else np.isclose(ours, theirs, rtol=1e-9)

"""The latest rows of a series that goes on."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from datamodules.batch import Batch, Edges
from datamodules.covariates.covariate import Covariate
from datamodules.covariates.kept import covariate_from_state, covariate_state, since, times_from_state, times_state
from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.info import DataInfo
from datamodules.readers.ids import match_ids
from datamodules.readings import Readings, is_observed
from datamodules.series import Series
from datamodules.stored.learnt import learnt_steps
from datamodules.time.clock import DAY, extend, step_seconds
from datamodules.time.days_off import DaysOff
from datamodules.time.steps import absolute_steps
from datamodules.windows.gather import Windows
from datamodules.windows.latest import LatestWindows, Request
from datamodules.windows.needs import Needs

_LONGEST_GAP = 60 * DAY  # or six steps. A later row has more likely a mistyped date.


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
    """

    values: Tensor
    before: Tensor
    first_step: int
    frame: Series
    graph: Edges
    days_off: DaysOff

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
        if (observed := ~self.values.isnan()).all():
            return Readings(self.values.numpy(), np.broadcast_to(True, observed.shape))
        latest = (observed * torch.arange(1, len(self) + 1)[:, None, None]).cummax(0).values
        return Readings(torch.cat([self.before[None], self.values]).gather(0, latest).numpy(), observed.numpy())

    def windows(self, origins: np.ndarray, needs: Needs, steps: int | None = None) -> LatestWindows:
        """The windows at some rows for a built model, of whose forecasts so many `steps` are wanted."""
        info, series = needs.trained_on, self.series
        assert info is not None
        links = Graph(self.graph.num_nodes, np.zeros((2, 0), np.int64), np.zeros(0, np.float32))
        windows = LatestWindows(
            *(series, self.readings(), links, origins, info.history, info.horizon),
            domains={"wanted": origins[-1:]},
            request=Request(),
            steps_wanted=steps or info.horizon,
            learnt=self._learnt(info) if needs.learns else None,
            first_step=self.first_step,
            extras=needs.all_extras,
            days_off=self.days_off,
        )
        windows.graph = self.graph  # with all that a model has derived from it
        return windows

    def gather(self, origins: np.ndarray, needs: Needs) -> Batch:
        """The batch at some absolute steps. Its shapes depend on their number alone."""
        return self.windows(rows := origins - self.first_step, needs).batch(rows)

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
        `keep` steps back are left out.
        """
        frame, columns = self.frame, match_ids(rows.nodes, self.frame.nodes)
        if (columns < 0).any():
            raise UserError(
                f"there are nodes that the state does not know ({some(np.array(rows.nodes)[columns < 0].tolist())})",
                "leave them out, or start a new state with a model that covers them",
            )
        times, places = self._on_own_clock(rows.times), self.places(rows.times)
        observed = is_observed(rows.values, missing)
        used = observed.any((1, 2)) & (places >= min(0, len(self) - keep))
        if not used.any():
            return self, places[:0]
        places, times = places[used], times[used]
        self._require_no_leap(places, times, max_gap)
        earlier, later = max(0, -places[0]), max(0, places[-1] + 1 - len(self))
        grid = extend(frame.times, frame.frequency, later) if later else frame.times
        grid = extend(times[:1], frame.frequency, earlier - 1).append(grid) if earlier else grid
        if not (on_grid := _same_times(grid[(places := places + earlier)], times)).all() or not grid.is_unique:
            raise UserError(
                f"the time {times[on_grid.argmin()]} falls between the steps of the earlier rows",
                f"give times that are whole steps of {frame.frequency} from {frame.times[-1]}",
            )
        held = rows.values[used] if frame.offset is None else rows.values[used] - frame.offset[columns]
        values = np.pad(self.values.numpy(), ((earlier, later), (0, 0), (0, 0)), constant_values=np.nan)
        old = values[cells := np.ix_(places, columns)]
        values[cells] = np.where(observed[used], held, old)
        changed = (observed[used] & (values[cells] != old)).any((1, 2))
        first = self.first_step - int(earlier)
        store = replace(self, values=torch.from_numpy(values), first_step=first, frame=replace(frame, times=grid))
        return store, first + places[changed]

    def places(self, times: pd.Index) -> np.ndarray:
        """How many steps some times lie after the first row."""
        steps = absolute_steps(self.frame.times[:1].append(self._on_own_clock(times)), self.frame.frequency)
        return steps[1:] - steps[0]

    def _on_own_clock(self, times: pd.Index) -> pd.Index:
        if not self.frame.dated:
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
        """No more than the last so many rows, and the covariates that bear on them."""
        if (first := len(self) - rows) <= 0:
            return self
        before, frame = torch.tensor(self.readings().values[first]), self.frame
        store = replace(self, values=self.values[first:].clone(), before=before, first_step=self.first_step + first)
        return replace(store, frame=replace(frame, times=frame.times[first:])).with_covariates(frame.covariates)

    def with_covariates(self, covariates: tuple[Covariate, ...]) -> Self:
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
        frame = replace(frame, nodes=nodes, offset=offset if offset.any() else None)
        store = replace(self, values=torch.from_numpy(both[1:]), before=torch.from_numpy(before), frame=frame)
        if nodes != info.nodes:
            return store
        frame = replace(frame, attributes={name: each.numpy() for name, each in info.attributes.items()})
        return replace(store, frame=frame, graph=info.graph, days_off=info.days_off)

    def state(self) -> dict[str, Any]:
        """The same as tensors and plain values."""
        frame = self.frame
        return {
            **{name: getattr(self, name) for name in ("values", "before", "first_step")},
            **{name: getattr(frame, name) for name in ("frequency", "nodes", "channels")},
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
        )
        graph, days_off = Edges(len(frame.nodes), *state["graph"]), DaysOff(**state["days_off"])
        return cls(state["values"], state["before"], state["first_step"], frame, graph, days_off)


def require_one_series(series: Series, title: str) -> None:
    if series.trajectories is not None:
        raise UserError("holds several trajectories, and a state follows one series", "give one", file=title)


def _same_times(ours: pd.Index, theirs: pd.Index) -> np.ndarray:
    return np.asarray(ours == theirs) if isinstance(ours, pd.DatetimeIndex) else np.isclose(ours, theirs, rtol=1e-9)

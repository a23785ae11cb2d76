"""Batches, each one indexed gather from the one copy of the series."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Batch, Edges, Lagged
from datamodules.covariates.gather import CovariateWindows
from datamodules.graph import Graph
from datamodules.info import DataInfo
from datamodules.machine.devices import send
from datamodules.readings import Readings
from datamodules.series import Series
from datamodules.time.axis import TimeAxis
from datamodules.time.clock import extend
from datamodules.time.days_off import DaysOff
from datamodules.time.steps import absolute_steps
from datamodules.windows.resident import Resident

Gather = Callable[[np.ndarray], Mapping[str, Any]]  # tensors, or `Lagged` readings


class Extra(ABC):
    """An input that only some models need. A model lists its extras in `Forecaster.extras`."""

    @abstractmethod
    def bind(self, windows: "Windows") -> Gather:
        """Return a function from origins to named tensors `[batch, ...]`, which reads nothing after an origin."""

    def steps_back(self, windows: "Windows") -> int:
        """How many rows up to an origin it may read. A `Predictor` keeps no more than its extras ask for."""
        return 1000


class Windows:
    """Some windows of a series, over some of its nodes.

    Args:
        series: Gives the times and names; the values come from `readings`.
        readings: The series with its gaps filled.
        graph: The whole graph; or as `Edges`, the links between the `nodes`.
        origins: The last history step of each window, ascending.
        history: Steps in.
        horizon: Steps out.
        nodes: The nodes to cover; None for all.
        withheld: bool `[time]`, steps that `read` must not reveal.
        usable: bool `[time]`, the steps that `observations` returns.
        domains: The origins of each domain that is scored on these windows.
        extras: What the model asks for.
        require_last_input: Mask the targets of nodes whose last input is missing.
        days_off: The weekend and the holidays. By default Saturday and Sunday, and none.
        learnt: bool `[time]`, steps that the stages must not adapt to: the errors there are those of training.
        first_step: The absolute step of the first row, where its time does not tell.
        axis: The series' times and those of a horizon after it, where they are at hand.
    """

    adaptive = True  # whether the histories and the forecasts are on the grid of steps, so that stages can adapt
    backtest = False
    lead_in: int | None = None  # how many origins the stages get before the first, if not as many as they ask for
    resident: Resident | None = None  # where batches are gathered, if not on the host
    fixed_shapes = False  # whether all batches of one size must have the same shapes

    def __init__(
        self,
        series: Series,
        readings: Readings,
        graph: Graph | Edges,
        origins: np.ndarray,
        history: int,
        horizon: int,
        *,
        nodes: np.ndarray | None = None,
        withheld: np.ndarray | None = None,
        usable: np.ndarray | None = None,
        domains: dict[str, np.ndarray] | None = None,
        extras: Sequence[Extra] = (),
        require_last_input: bool = False,
        days_off: DaysOff | None = None,
        learnt: np.ndarray | None = None,
        first_step: int | None = None,
        axis: TimeAxis | None = None,
    ) -> None:
        self.origins, self.history, self.horizon = origins, history, horizon
        self.frequency, self.channels, self.trajectories = series.frequency, series.channels, series.trajectories
        self.steps = len(series)
        self.notes = series.notes
        if isinstance(graph, Graph):
            self.notes, graph = (
                (*self.notes, *graph.notes),
                Edges.of(graph if nodes is None else graph.select_nodes(nodes)),
            )
        self.warnings: list[str] = []
        self.nodes = series.nodes if nodes is None else tuple(series.nodes[i] for i in nodes)
        self.graph, self.days_off = graph, days_off or DaysOff()
        self.axis = axis or TimeAxis(extend(series.times, series.frequency, horizon), series.frequency, self.days_off)
        self.times, self.calendar = self.axis.times, self.axis.calendar
        self.covariates = CovariateWindows(series, self.times, self.nodes)
        self.run_start = series.run_start
        self.history_times = torch.arange(1.0 - history, 1.0)
        self.query_times = torch.arange(1.0, horizon + 1.0)
        self.attributes = {
            name: torch.tensor(values if nodes is None else values[nodes], dtype=torch.float32)
            for name, values in series.attributes.items()
        }
        self._readings, self._nodes, self._withheld, self._usable = readings, nodes, withheld, usable
        self._require_last_input, self._offset = require_last_input, series.offset
        self.groups, self.adds = series.groups, [name not in series.rates for name in series.channels]
        self.all_nodes = series.nodes
        self.domains = {name: np.bincount(each, minlength=self.steps) > 0 for name, each in (domains or {}).items()}
        self.learnt = np.zeros(self.steps, bool) if learnt is None else learnt
        self.shortest_history, self._first_step = history, first_step
        self._asked, self._extras = extras, [extra.bind(self) for extra in extras]

    def __len__(self) -> int:
        return len(self.origins)

    @cached_property
    def clock(self) -> np.ndarray:
        """Each row's absolute step. Trajectories share no clock, and lie more than a horizon apart."""
        rows = np.arange(self.steps)
        if self.trajectories is not None:
            return rows + self.horizon * np.searchsorted(self.trajectories.starts, rows, "right")
        return rows + (absolute_steps(self.times[:1], self.frequency) if self._first_step is None else self._first_step)

    @property
    def offset(self) -> np.ndarray | None:
        """As `Batch.offset`."""
        return self._offset if self._offset is None or self._nodes is None else self._offset[self._nodes]

    def continues(self, info: DataInfo) -> bool:
        """Whether these windows share their clock and some nodes with those of a model's validation."""
        return self.trajectories is None and (self.nodes == info.nodes or bool(info.places_of(self.nodes).max() >= 0))

    def adaptable_origins(self, whole: bool) -> np.ndarray:
        """The origins with a target that stages may adapt to, or with only such targets in the series if `whole`."""
        hidden = self.learnt if self._withheld is None else self.learnt | self._withheld
        rows, total = np.arange(self.steps), np.pad(~hidden, (0, self.horizon), constant_values=not whole).cumsum()
        count, enough = total[rows + self.horizon] - total[rows], rows - self.run_start >= self.shortest_history - 1
        if whole:
            enough &= self.run_start[(rows + self.horizon).clip(max=self.steps - 1)] == self.run_start
        return rows[enough & (count >= (self.horizon if whole else 1))]

    def unlearnt(self, steps: np.ndarray) -> Tensor:
        """As `at`, and NaN where the weights have learnt from the step."""
        return self.at(steps).masked_fill_(torch.from_numpy(self.learnt[steps])[:, None, None], torch.nan)

    def any_unread(self, among: np.ndarray, origins: np.ndarray) -> bool:
        """Whether one of some nodes, bool `[node]`, has no reading in the history of one of these origins."""
        if (observed := self._readings.observed).strides[0] == 0:
            return False
        columns = np.flatnonzero(among) if self._nodes is None else self._nodes[among]
        read = np.pad(observed[:, columns].any(2).cumsum(0, dtype=np.int32), ((self.history, 0), (0, 0)))
        return bool((read[origins + self.history] == read[origins]).any())

    def without_readings(self) -> Self:
        """The same times and nodes, with every reading missing and no covariate."""
        blank, shape = copy.copy(self), self._readings.values.shape
        blank._readings = Readings(np.broadcast_to(np.float32(0), shape), np.broadcast_to(False, shape))
        blank._withheld, blank._extras, blank.covariates = np.ones(self.steps, bool), [], copy.copy(self.covariates)
        blank.covariates.covariates = {}
        return blank

    def select_nodes(self, index: np.ndarray, graph: Edges) -> Self:
        """The same windows over some of the nodes, with these links between them. It copies no readings."""
        some = copy.copy(self)
        some.nodes, some.graph = tuple(self.nodes[i] for i in index.tolist()), graph
        some.attributes = {name: values[index] for name, values in self.attributes.items()}
        some.covariates = self.covariates.select_nodes(index)
        some._nodes = index if self._nodes is None else self._nodes[index]
        some.fixed_shapes = False
        return some._rebound()

    def for_batches(self, device: torch.device | None, fixed_shapes: bool = False) -> Self:
        """The same windows, whose batches are gathered on a device if the series fits there."""
        resident = None if device is None else Resident.of(self._readings, device)
        if resident is None and not fixed_shapes:
            return self
        placed = copy.copy(self)
        placed.resident, placed.fixed_shapes = resident, fixed_shapes
        return placed._rebound()

    def asking(self, extras: Sequence[Extra]) -> Self:
        """The same windows with other extras."""
        (other := copy.copy(self))._asked = list(dict.fromkeys(extras))
        return other._rebound()

    def _rebound(self) -> Self:
        notes, self.warnings = self.notes, []  # the first binding has given them
        self._extras = [extra.bind(self) for extra in self._asked]
        self.notes = notes
        return self

    def read(self, origins: np.ndarray, offsets: np.ndarray, for_batch: bool = False) -> tuple[Tensor, Tensor]:
        """Values and masks `[origin, offset, node, channel]` at some steps from each origin.

        A step outside the origin's trajectory, or withheld from training, is masked and takes the origin's value.
        They are on the host, unless they are `for_batch` and the series is resident on a device.
        """
        known = self.readable(origins, offsets)
        steps = origins[:, None] + offsets * known
        if for_batch and self.resident is not None:
            return self.resident.read(steps, known, self._nodes)
        observed = self._take(self._readings.observed, steps)
        if not known.all():
            observed[~known] = False
        return torch.from_numpy(self._take(self._readings.values, steps)), torch.from_numpy(observed)

    def readable(self, origins: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """bool `[origin, offset]`: whether a step lies in the origin's trajectory, and is not withheld."""
        steps = origins[:, None] + offsets
        inside = steps.clip(0, self.steps - 1)
        known = (steps == inside) & (self.run_start[inside] == self.run_start[origins, None])
        return known if self._withheld is None else known & ~self._withheld[inside]

    def observations(self, most: int | None = None) -> tuple[np.ndarray, Tensor]:
        """The training steps, and their values `[step, node, channel]` with NaN where missing.

        Args:
            most: Keep the latest steps that fit in this many values.
        """
        if self._usable is None:
            raise RuntimeError("only the training windows may be summarised")
        steps = np.flatnonzero(self._usable)
        if most is not None:
            steps = steps[-max(2, most // (len(self.nodes) * len(self.channels))) :]
        return steps, self.at(steps)

    def at(self, steps: np.ndarray) -> Tensor:
        """The values `[step, node, channel]` at some steps, with NaN where missing or withheld."""
        values, observed = self.read(steps, np.zeros(1, int))
        return values.masked_fill_(~observed, torch.nan)[:, 0]

    def same_inputs(self, other: "Windows") -> np.ndarray:
        """bool `[time]`: the origins at which these windows and others show a model the same readings."""
        ours, theirs = (np.zeros(self.steps, bool) if x._withheld is None else x._withheld for x in (self, other))
        if self._readings is not other._readings or self.nodes != other.nodes:
            return np.zeros(self.steps, bool)
        return (ours != theirs).cumsum() == 0

    def sample(self, most: int) -> Batch:
        """A batch of windows spread evenly over all."""
        return self.batch(self.origins[np.linspace(0, len(self) - 1, min(most, len(self))).astype(int)])

    def batch(self, origins: np.ndarray) -> Batch:
        """The windows at these origins."""
        size, offsets = len(origins), np.arange(1 - self.history, 1)
        history, history_mask = self.read(origins, offsets, for_batch=True)
        ahead = np.ceil(queries := self.query_times.numpy()).astype(int)
        target, target_mask = self.read(origins, ahead, for_batch=True)
        if (between := ahead != queries).any():  # nothing was observed between two steps
            target_mask &= send(torch.from_numpy(~between), target_mask.device)[:, None, None]
        calendar = torch.from_numpy(self.calendar[(origins[:, None] + np.append(offsets, ahead)).clip(0)])
        extras = {name: values.expand(size, *values.shape) for name, values in self.attributes.items()}
        gathered = {name: each for gather in self._extras for name, each in gather(origins).items()}
        extras |= {name: each for name, each in gathered.items() if isinstance(each, Tensor)}
        batch = Batch(
            history=history,
            history_mask=history_mask,
            history_times=self.history_times.expand(size, -1),
            query_times=self.query_times.float().expand(size, -1),
            history_calendar=calendar[:, : self.history],
            query_calendar=calendar[:, self.history :],
            origin=torch.from_numpy(origins.copy()),
            graph=self.graph,
            nodes=self.nodes,
            times=self.times,
            extras=extras,
            offset=self.offset,
            covariates=self.covariates.batch(origins, offsets, ahead),
            lagged={name: each for name, each in gathered.items() if isinstance(each, Lagged)},
            target=target,
            target_mask=target_mask & history_mask[:, -1:] if self._require_last_input else target_mask,
            domains={name: torch.from_numpy(member[origins]) for name, member in self.domains.items()},
        )
        return batch if self.resident is None else batch.to(history.device)

    def _take(self, array: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if array.strides[0] == 0:  # such as the mask of a series without gaps
            return np.full((*steps.shape, len(self.nodes), len(self.channels)), array.flat[0])
        if self._nodes is None:
            return np.asarray(array)[steps]
        rows, where = np.unique(steps, return_inverse=True)  # picking nodes is slow, so each row is picked from once
        return np.asarray(array)[rows[:, None], self._nodes][where.reshape(steps.shape)]

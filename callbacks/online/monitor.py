"""The shift monitor: where and when inputs have left the source's range, or errors have grown beyond it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from callbacks.evaluation.findings import Findings, Reporter, data_of
from callbacks.online.alarms import Found
from callbacks.online.covariate_alarms import COVARIATE_REACH, WHOLE_NETWORK, covariate_limits, covariate_severities
from datamodules.batch import Batch
from datamodules.splits.base import SOURCE
from datamodules.windows.gather import Windows
from models.analysis.running_statistics import stretches
from models.core.forecast import Forecast
from models.core.stages import EVERY_STEP, BatchStage, Order, Pass
from models.online.driver import NEVER, State, for_nodes, is_tracked, spacing
from models.online.monitor import ERRORS_WANTED, STUCK, Monitor, error_limits, node_blocks, range_limits, whole_runs

_MOST_VALUES, _FEWEST_STEPS = 8_000_000, 100  # of a larger series the latest values are examined, but so many steps
_LATEST_STEPS = 200  # whose alarms come with one forecast
_SHOWN, _LISTED = 3, 200


class _Severities(NamedTuple):
    """For each kind of alarm, `[row, node, channel]`, which is above 1 where it sounds."""

    rows: np.ndarray
    nodes: tuple[str, ...]
    channels: tuple[str, ...]
    by_kind: dict[str, Tensor]
    of_readings: bool = False


class _Seen(NamedTuple):
    """Some rows' values, the errors at those that were forecast and not learnt from, and which rows those are."""

    values: Tensor
    errors: Tensor
    at: Tensor


@dataclass(eq=False)
class _Made:
    """The model's own latest forecasts one step ahead, `[node, channel]`, by the absolute step that they are for."""

    points: dict[int, Tensor] = field(default_factory=dict)

    def add(self, origins: Sequence[int], points: Tensor) -> None:
        self.points.update(zip((origin + 1 for origin in origins), points, strict=True))
        for step in list(islice(self.points, max(0, len(self.points) - _most_steps(points.shape[1:].numel())))):
            del self.points[step]

    def seen(self, windows: Windows, rows: np.ndarray) -> _Seen:
        steps, values = windows.clock[rows], windows.at(rows)
        at = np.flatnonzero(np.isin(steps, list(self.points)) & ~windows.learnt[rows])
        points = torch.stack([self.points[step] for step in steps[at].tolist()]) if len(at) else values[:0]
        return _Seen(values, (points - values[at]).abs(), torch.from_numpy(at))


class ShiftMonitor(BatchStage, Reporter):
    """Keeps each node's source range in every checkpoint and, if `report`, lists what falls outside it."""

    order = Order.MONITORING

    def __init__(self, report: bool = True) -> None:
        self.report = report
        self.limits: dict[str, Tensor] = {}  # each [node, channel]
        self._lead_in, self._now = 0, NEVER

    def state_dict(self) -> State:
        return dict(self.limits)

    def load_state_dict(self, state_dict: State) -> None:
        self.limits = {name: each for name, each in state_dict.items() if isinstance(each, Tensor)}

    @property
    def lead_in(self) -> int:
        return (
            EVERY_STEP if self._lead_in and self._now != NEVER else self._lead_in
        )  # once it watches, it misses no row

    @property
    def _on(self) -> bool:
        return self.report and bool(self.limits)

    def begin(self, walk: Pass) -> None:
        self._info, self._windows, self._made, self._phase = walk.model.info, walk.windows, _Made(), walk.phase
        self._lead_in, self._now = 0, NEVER
        if walk.phase == "validate":
            if not self.limits:
                self._learn_ranges(data_of(walk.model.trainer).train_windows())
            return
        if walk.index == 0:
            self._passes: list[tuple[Windows, _Made, Monitor]] = []
            domains = data_of(walk.model.trainer).prepared.plan.partition.domains if walk.phase == "test" else {}
            self._domains = {name: domain.steps for name, domain in domains.items() if not domain.detail}
        if self._on:
            nodes = walk.windows.nodes
            self._step = Monitor({key: self._info.for_nodes(x, x.amax(0), nodes) for key, x in self.limits.items()})
            self._passes.append((walk.windows, self._made, self._step))
            if walk.phase == "predict" and "error" in self.limits:
                self._lead_in = EVERY_STEP if walk.windows.backtest else ERRORS_WANTED * spacing(self._info.horizon)

    def _learn_ranges(self, train: Windows) -> None:
        steps, values = train.observations(_most_steps(cells := self._info.node_std.numel()) * cells)
        margin = 0.5 * self._info.node_std + 0.1 * self._info.std
        blocks = [range_limits(values[:, nodes], margin[nodes]) for nodes in node_blocks(values)]
        self.limits = {name: torch.cat([block[name] for block in blocks]) for name in blocks[0]}
        self.limits |= covariate_limits(train, steps)

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        """It watches the model's own errors, which blending would hide, and changes nothing."""
        origins, points = np.array(self.feed.origins), (forecast.frozen or forecast).point[:, 0].to("cpu", copy=True)
        counted = is_tracked(origins, self._info.horizon) | (self._phase != "predict")
        self._made.add(origins[counted].tolist(), points[torch.from_numpy(counted)])
        return forecast

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        return self.learn(forecast, batch) if self._on and self._windows.adaptive else forecast

    def finish_learning(self) -> None:
        rows = np.flatnonzero(np.isin(self._windows.clock, list(self._made.points)))
        self.limits |= error_limits(self._made.seen(self._windows, rows).errors)
        self._made = _Made()

    def online_state(self) -> State:
        return {"now": self._now, "made": dict(self._made.points), **self._step.state()} if self._on else {}

    def load_online_state(self, state: State) -> None:
        if self._on:
            self._now, self._made.points = state["now"], dict(state["made"])
            self._step.load(state)

    def carried(self, state: State, places: np.ndarray) -> State:
        if not self._on:
            return {}
        made = {step: for_nodes(point, 0, places, torch.nan) for step, point in state["made"].items()}
        rows = {name: for_nodes(state[name], 1, places, torch.nan) for name in ("rows", "errors")}
        return state | rows | {"made": made, "run": for_nodes(state["run"], 0, places)}

    def watch(self, windows: Windows, last: int) -> list[Found]:
        """Move on to the row `last`, and return the alarms on the way, for `Alarms.of`."""
        rows = np.arange(np.searchsorted(windows.clock, self._now, "right"), last + 1)
        if not self._on or not len(rows):
            return []
        rows = rows[-_most_steps(len(windows.nodes) * len(windows.channels)) :]
        shown = _first_shown(windows) if self._now == NEVER else 0
        seen = self._made.seen(windows, rows)
        found = list(_sounding(self._severities(windows, seen, self._step, rows), shown))
        self._step.update(seen.values, seen.errors)
        self._now = int(windows.clock[last])
        self._made.points = {step: point.clone() for step, point in self._made.points.items() if step > self._now}
        return found

    def _severities(
        self, windows: Windows, seen: _Seen, monitor: Monitor, rows: np.ndarray, hindsight: bool = False
    ) -> Iterator[_Severities]:
        """In `hindsight` a sensor is stuck from the start of its flat run, and a scenario may leave the range too."""
        values, errors, at = seen
        for nodes in node_blocks(values):
            found = monitor.apply(values, errors, at, nodes)
            if hindsight:
                found[STUCK] = whole_runs(values[:, nodes]) / monitor.limits["flat"][nodes]
            yield _Severities(rows, windows.nodes[nodes], windows.channels, found, of_readings=True)
        for covariate in windows.covariates.inputs:
            ahead = hindsight and covariate.kind == "future" and not self._domains
            own = np.append(rows, rows[-1] + np.arange(1, 1 + ahead * getattr(windows, "steps_wanted", 0)))
            earlier = np.arange(max(0, rows[0] - COVARIATE_REACH) if not hindsight else rows[0], rows[0])
            found = covariate_severities(windows, covariate, np.append(earlier, own), monitor.limits)
            found = {kind: each[len(earlier) :] for kind, each in found.items()}
            yield _Severities(own, windows.nodes if covariate.nodes else (WHOLE_NETWORK,), (covariate.name,), found)

    def findings(self) -> Findings:
        if not self._on:
            return Findings()
        examined = [self._examine(*each) for each in self._passes if len(each[0])]
        rates = {name: rate for _, each in examined for name, rate in each.items()}
        alarms = pd.concat([table for table, _ in examined]).sort_values("severity", ascending=False, kind="stable")
        # The worst of each kind come first, and targets before the source.
        turn = alarms.groupby(["kind", alarms.domain == SOURCE]).cumcount()
        alarms = alarms.iloc[np.lexsort((turn, alarms.domain == SOURCE))].reset_index(drop=True)
        metrics = {
            "monitor": {"alarm_rate": rates, "count": len(alarms), "alarms": alarms.head(_LISTED).to_dict("records")}
        }
        if alarms.empty:
            return Findings(metrics, notes=["Shift monitor: inputs and errors stayed within the source's range."])
        shares = ", ".join(f"{rate:.2%} of {name}" for name, rate in rates.items())
        notes = [f"Shift monitor: {len(alarms):,} alarms at {alarms.node.nunique():,} nodes, on {shares}. The worst:"]
        for alarm in alarms.groupby("kind").head(_SHOWN).sort_values("kind", kind="stable").itertuples():
            channel = f" ({alarm.channel})" if (alarm.channel,) != self._info.channels else ""
            notes.append(f"  {alarm.kind}: node {alarm.node}{channel}, {alarm.start} to {alarm.end}")
        return Findings(metrics, tables={"shift_alarms": alarms}, notes=notes)

    def _examine(self, windows: Windows, made: _Made, monitor: Monitor) -> tuple[pd.DataFrame, dict[str, float]]:
        """One loader's stretches of alarms, and the share of each domain's values that they cover."""
        cells = len(windows.nodes) * len(windows.channels)
        if self._domains:
            edges = np.bincount(windows.origins + 1, minlength=windows.steps + windows.horizon + 1).cumsum()
            rows = np.flatnonzero(edges > np.append(np.zeros(windows.horizon), edges[: -windows.horizon]))
        else:
            rows = np.arange(_first_shown(windows), windows.origins[-1] + 1)
        rows = rows[rows < windows.steps][-_most_steps(cells) :]
        flagged, readings, others = np.zeros(len(rows)), [], []
        for each in self._severities(windows, made.seen(windows, rows), monitor, rows, hindsight=True):
            found = self._alarms(windows, each.rows, each.by_kind, each.nodes, each.channels)
            if each.of_readings:
                flagged += torch.stack([scores > 1 for scores in each.by_kind.values()]).any(0).sum((1, 2)).numpy()
                readings.append(found)
            else:
                others += found
        tables = [*(table for kind in zip(*readings, strict=True) for table in kind), *others]
        domains = self._domains_of(windows, rows)
        return pd.concat(tables), {
            name: float(flagged[own].mean() / cells) for name, own in domains.items() if own.any()
        }

    def _domains_of(self, windows: Windows, steps: np.ndarray) -> dict[str, np.ndarray]:
        domains = {name: self._domains[name][steps] for name in windows.domains if name in self._domains}
        return domains or {"the readings": np.ones(len(steps), bool)}

    def _alarms(
        self,
        windows: Windows,
        steps: np.ndarray,
        severity: dict[str, Tensor],
        nodes: tuple[str, ...],
        channels: tuple[str, ...],
    ) -> list[pd.DataFrame]:
        """For each kind, a table of the stretches in which its severity `[step, node, channel]` is above 1."""
        domains = self._domains_of(windows, steps)
        domain_of_row = np.array(list(domains))[np.argmax(list(domains.values()), axis=0)]
        breaks, tables = torch.from_numpy(np.diff(steps, prepend=-2) > 1), []
        for kind, scores in severity.items():
            node, channel, first, last, peak = (x.numpy() for x in stretches(scores > 1, scores, breaks))
            where = {"node": np.array(nodes)[node], "channel": np.array(channels)[channel]}
            when = {end: _spelled(windows.times, steps[row]) for end, row in (("start", first), ("end", last))}
            size = {"steps": last - first + 1, "severity": peak.astype(float).round(2)}
            tables.append(pd.DataFrame({"domain": domain_of_row[first], "kind": kind, **where, **when, **size}))
        return tables


def _sounding(severities: Iterable[_Severities], first: int) -> Iterator[Found]:
    for each in severities:
        for kind, scores in each.by_kind.items():
            row, node, channel = np.nonzero((scores.numpy() > 1) & (each.rows >= first)[:, None, None])
            if len(row):
                names = np.array(each.nodes, object)[node], np.array(each.channels, object)[channel]
                yield each.rows[row], *names, np.full(len(row), kind, object), scores.numpy()[row, node, channel]


def _first_shown(windows: Windows) -> int:
    """The first row whose alarms a forecast, or a backtest, comes with."""
    return max(0, int(windows.origins[0]) + 1 - (windows.history if windows.backtest else _LATEST_STEPS))


def _most_steps(values_in_step: int) -> int:
    return max(_FEWEST_STEPS, _MOST_VALUES // values_in_step)


def _spelled(times: pd.Index, steps: np.ndarray) -> pd.Index:
    """The times of some steps as text. Many alarms share few of them."""
    distinct, position = np.unique(steps, return_inverse=True)
    return times[distinct].map(str)[position]

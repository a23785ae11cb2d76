"""The shift monitor: where and when inputs have left the source's range, or errors have grown beyond it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from callbacks.covariate_alarms import WHOLE_NETWORK, covariate_limits, covariate_severities
from callbacks.findings import Findings, Reporter, data_of
from callbacks.reading_alarms import error_limits, node_blocks, range_limits, severities
from datamodules.batch import Batch
from datamodules.splits.base import SOURCE
from datamodules.windows import Windows
from models.analysis.running_statistics import stretches
from models.core.forecast import Forecast
from models.core.stages import Order, Pass, Stage

_MOST_VALUES, _FEWEST_STEPS = 8_000_000, 100  # of a larger series the latest values are examined, but so many steps
_SHOWN, _LISTED = 3, 200


@dataclass(eq=False)
class _Errors:
    """The latest windows' origins, and their mean errors `[window, node, channel]`."""

    origins: list[Tensor] = field(default_factory=list)
    errors: list[Tensor] = field(default_factory=list)

    def add(self, batch: Batch, point: Tensor) -> None:
        target, mask = batch.truth()
        self.origins.append(batch.origin.cpu())
        self.errors.append((((point - target).abs() * mask).sum(1) / mask.sum(1)).cpu())
        if (len(self.errors) - 1) * len(self.errors[0]) > _most_steps(self.errors[0][0].numel()):
            del self.origins[0], self.errors[0]


class ShiftMonitor(Stage, Reporter):
    """Keeps each node's source range in every checkpoint and, if `report`, lists what falls outside it."""

    order = Order.MONITORING

    def __init__(self, report: bool = True) -> None:
        self.report = report
        self.limits: dict[str, Tensor] = {}  # each [node, channel]
        self.windows = 0  # how many validation had

    def state_dict(self) -> dict[str, Any]:
        return {**self.limits, "windows": self.windows} if self.limits else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.limits = dict(state_dict)
        self.windows = self.limits.pop("windows", 0)  # type: ignore[assignment]

    @property
    def lead_in(self) -> int:
        return self.windows if self.report else 0

    def begin(self, walk: Pass) -> None:
        self._info, self._seen = walk.model.info, _Errors()
        if walk.phase == "validate":
            if not self.limits:
                self._learn_ranges(data_of(walk.model.trainer).train_windows())
            return
        if walk.index == 0:
            self._passes: list[tuple[Windows, _Errors]] = []
            domains = data_of(walk.model.trainer).prepared.plan.partition.domains if walk.phase == "test" else {}
            self._domains = {name: domain.steps for name, domain in domains.items() if not domain.detail}
        self._passes.append((walk.windows, self._seen))

    def _learn_ranges(self, train: Windows) -> None:
        steps, values = train.observations(_most_steps(cells := self._info.node_std.numel()) * cells)
        margin = 0.5 * self._info.node_std + 0.1 * self._info.std
        blocks = [range_limits(values[:, nodes], margin[nodes]) for nodes in node_blocks(values)]
        self.limits = {name: torch.cat([block[name] for block in blocks]) for name in blocks[0]}
        self.limits |= covariate_limits(train, steps)

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        self._seen.add(batch, (forecast.frozen or forecast).point)
        return forecast

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        """It watches the model's own errors, which blending would hide, and changes nothing."""
        return self.learn(forecast, batch) if self.report else forecast

    def finish_learning(self) -> None:
        errors = torch.cat(self._seen.errors)
        self.windows = len(errors)
        self.limits |= error_limits(errors)

    def findings(self) -> Findings:
        if not (self.report and self.limits):
            return Findings()
        examined = [self._examine(windows, seen) for windows, seen in self._passes if seen.origins]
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

    def _examine(self, windows: Windows, seen: _Errors) -> tuple[pd.DataFrame, dict[str, float]]:
        """One loader's alarms, and the share of each domain's values that they cover."""
        origins = torch.cat(seen.origins).numpy()
        offsets = np.arange(1, windows.horizon + 1) if self._domains else np.arange(1 - windows.history, 1)
        steps = np.unique(origins[:, None] + offsets)[-_most_steps(seen.errors[0][0].numel()) :]
        values = windows.at(steps)
        limits = {key: self._info.for_nodes(x, x.amax(0), windows.nodes) for key, x in self.limits.items()}

        errors, flagged, blocks = torch.cat(seen.errors), np.zeros(len(steps)), []
        for nodes in node_blocks(values):
            own = {key: x[nodes] for key, x in limits.items()}
            severity = severities(values[:, nodes], steps, errors[:, nodes], origins, own)
            flagged += torch.stack([scores > 1 for scores in severity.values()]).any(0).sum((1, 2)).numpy()
            blocks.append(self._alarms(windows, steps, severity, windows.nodes[nodes], windows.channels))
        tables = [table for kind in zip(*blocks, strict=True) for table in kind]
        for covariate in windows.covariates.inputs:
            ahead = covariate.kind == "future" and not self._domains  # a scenario may leave the range too
            rows = np.append(
                steps, steps[-1] + np.arange(1, 1 + ahead * getattr(windows, "steps_wanted", windows.horizon))
            )
            found = covariate_severities(windows, covariate, rows, limits)
            tables += self._alarms(
                windows, rows, found, windows.nodes if covariate.nodes else (WHOLE_NETWORK,), (covariate.name,)
            )
        domains, flagged = self._domains_of(windows, steps), flagged / values[0].numel()
        return pd.concat(tables), {name: float(flagged[rows].mean()) for name, rows in domains.items() if rows.any()}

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


def _most_steps(values_in_step: int) -> int:
    return max(_FEWEST_STEPS, _MOST_VALUES // values_in_step)


def _spelled(times: pd.Index, steps: np.ndarray) -> pd.Index:
    """The times of some steps as text. Many alarms share few of them."""
    distinct, position = np.unique(steps, return_inverse=True)
    return times[distinct].map(str)[position]

"""What a Predictor has said of its latest steps."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from callbacks.online.monitor import ALARM_COLUMNS
from datamodules.covariates.kept import times_from_state, times_state
from datamodules.readers.ids import match_ids
from datamodules.windows.series_store import SeriesStore
from models.core.forecast import Forecast
from models.online.driver import State

RECENT_STEPS, _MOST_ALARMS = 60, 5_000
_NAMES = ["node", "channel", "kind"]


@dataclass(frozen=True, eq=False)
class Journal:
    """It never changes: each method returns another.

    Attributes:
        alarms: The latest, oldest first.
        served: By absolute step, the forecast one step ahead and its outermost quantiles, `[node, channel, 3]`. They
            are readings in float64, without offsets.
    """

    alarms: pd.DataFrame | None = None
    served: dict[int, Tensor] = field(default_factory=dict)

    def with_forecasts(self, steps: np.ndarray, forecast: Forecast, wanted: np.ndarray) -> Self:
        """With the first steps of the `wanted` windows of a forecast in readings, which are at these `steps`."""
        point = forecast.point[:, 0, ..., None].cpu().double()
        ends = torch.nan * point.expand(-1, -1, -1, 2)
        if forecast.quantiles is not None:
            ends = forecast.quantiles[:, 0][..., [0, -1]].cpu().double()
        made = torch.cat([point, ends], -1)
        served = self.served | {
            int(steps[each]): made[each].clone() for each in np.flatnonzero(wanted)[-RECENT_STEPS - 1 :]
        }
        return replace(self, served={step: each for step, each in served.items() if step >= steps[-1] - RECENT_STEPS})

    def with_alarms(self, new: pd.DataFrame, since: object, recent: object) -> tuple[Self, pd.DataFrame]:
        """With some alarms in place of those from a time on, or of none. Also those among them that are new.

        Every alarm from the time `recent` on is kept, and earlier ones while there are few.
        """
        if self.alarms is None or not len(self.alarms):
            return replace(self, alarms=_latest(new, recent)), new
        again = np.zeros(len(self.alarms), bool)
        if since is not None:  # a monitor that starts anew goes over earlier rows too
            again, new = (self.alarms.time >= since).to_numpy(), new[new.time >= since].reset_index(drop=True)
        if not again.any() and not len(new):
            return self, new
        alarms = _latest(pd.concat([self.alarms[~again], new]), recent)
        if again.any():
            keys = [pd.MultiIndex.from_frame(each[["time", *_NAMES]]) for each in (new, self.alarms[again])]
            new = new[~keys[0].isin(keys[1])].reset_index(drop=True)
        return replace(self, alarms=alarms), new

    def carried(self, old: tuple[str, ...], nodes: tuple[str, ...], same_levels: bool) -> Self:
        """For other nodes or other levels."""
        columns = torch.from_numpy(match_ids(nodes, old))
        known = (columns >= 0)[:, None, None] & torch.tensor([True, same_levels, same_levels])
        return replace(self, served={step: x[columns].where(known, torch.nan) for step, x in self.served.items()})

    def recent(self, store: SeriesStore, levels: tuple[float, ...]) -> pd.DataFrame:
        frame, values = store.frame, store.values[-RECENT_STEPS:].double().numpy()
        steps, blank = (
            range(store.last_step + 1 - len(values), store.last_step + 1),
            np.full((*values.shape[1:], 3), np.nan),
        )
        served = np.stack([self.served[step].numpy() if step in self.served else blank for step in steps]).reshape(
            -1, 3
        )
        row, node, channel = np.indices(values.shape).reshape(3, -1)
        columns = {
            "time": frame.times[-len(values) :][row],
            "node": np.array(frame.nodes, object)[node],
            "channel": np.array(frame.channels, object)[channel],
            "reading": (values if frame.offset is None else values + frame.offset).ravel(),
            "forecast": served[:, 0],
        }
        ends = {f"q{levels[0]:g}": served[:, 1], f"q{levels[-1]:g}": served[:, 2]} if levels else {}
        return pd.DataFrame(columns | ends)

    def state(self) -> State:
        assert self.alarms is not None
        alarms: State = {name: pd.factorize(self.alarms[name]) for name in _NAMES}
        alarms = {name: (torch.tensor(codes), [*map(str, names)]) for name, (codes, names) in alarms.items()}
        alarms |= {
            "time": times_state(pd.Index(self.alarms.time)),
            "severity": torch.tensor(self.alarms.severity.to_numpy()),
        }
        return {
            "alarms": alarms,
            "steps": list(self.served),
            "served": torch.stack([*self.served.values()] or [torch.zeros(0)]),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        alarms = state["alarms"]
        columns = {name: np.array(alarms[name][1], object)[alarms[name][0].numpy()] for name in _NAMES}
        columns |= {"time": times_from_state(alarms["time"]), "severity": alarms["severity"].numpy()}
        return cls(pd.DataFrame(columns)[list(ALARM_COLUMNS)], dict(zip(state["steps"], state["served"], strict=False)))


def _latest(alarms: pd.DataFrame, recent: object) -> pd.DataFrame:
    return alarms.iloc[-max(_MOST_ALARMS, int((alarms.time >= recent).sum())) :].reset_index(drop=True)

"""What a Predictor has said of its latest steps."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from callbacks.online.alarms import Alarms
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

    alarms: Alarms | None = None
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

    def with_alarms(self, new: Alarms, since: object, recent: object) -> tuple[Self, Alarms]:
        """With some alarms in place of those from a time on, or of none. Also those among them that are new.

        Every alarm from the time `recent` on is kept, and earlier ones while there are few.
        """
        alarms = new
        if (old := self.alarms) is not None and len(old.time):
            if since is not None:  # a monitor that starts anew goes over earlier rows too
                alarms, again = new.select(new.time >= since), old.time >= since
                old, new = old.select(~again), alarms.without(old.select(again))
            alarms = old.followed_by(alarms)
        first = min(len(alarms.time) - _MOST_ALARMS, alarms.time.searchsorted(recent))
        return replace(self, alarms=alarms.select(slice(first, None)) if first > 0 else alarms), new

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
        alarms: State = {name: pd.factorize(getattr(self.alarms, name)) for name in _NAMES}
        alarms = {name: (torch.tensor(codes), [*map(str, names)]) for name, (codes, names) in alarms.items()}
        alarms |= {
            "time": times_state(self.alarms.time),
            "severity": torch.tensor(self.alarms.severity),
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
        return cls(Alarms(**columns), dict(zip(state["steps"], state["served"], strict=False)))

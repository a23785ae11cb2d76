"""Feature groups that read the calendar."""

import math

import numpy as np
import torch
from torch import Tensor

from datamodules.info import DataInfo
from datamodules.time.clock import DAY, DAY_OF_WEEK, TIME_OF_DAY, TIME_OF_YEAR, WEEKEND, steps_in
from datamodules.windows.gather import Extra, Windows
from datamodules.windows.lags import NearHolidays
from models.hybrid_parts.rows import HIDDEN_SHARE, FeatureGroup, Features, Rows, Scaled, Width
from models.layers.cycles import training_span
from models.layers.seasonal_profile import MOST_VALUES, fit_profile, profile_at

_DAY_HARMONICS, _YEAR_HARMONICS = (1, 2, 3), (1, 2)
_DATE_HARMONICS = (4, 8, 16, 32)  # what follows the week is made by people, who also mark particular dates
_SEASONS = 8
_PROFILE_TURNS = 4  # two for each half


def _on_trained_days(kinds_of_day: Tensor, calendar: Tensor) -> Tensor:
    """0 on a weekend if training saw none, and on a working day if it saw none; else 1."""
    return kinds_of_day[calendar[..., WEEKEND].long()].float()


class Calendar(FeatureGroup):
    """The time of the day, the week and the year, and nearby holidays, at each step and at the origin."""

    kinds_of_day: Tensor

    def __init__(self, info: DataInfo, periods: dict[str, float]) -> None:
        super().__init__()
        self.register_buffer("kinds_of_day", kinds := info.statistics["kinds_of_day"], persistent=False)
        self.day, self.week = "day" in periods, "week" in periods and bool(kinds[:2].all())
        self.year = (_YEAR_HARMONICS + _DATE_HARMONICS * self.week) * bool(info.statistics["two_years"])
        self.holidays = bool(kinds[2])
        each = 2 * len(_DAY_HARMONICS) * self.day + 8 * self.week + 2 * len(self.year) + 3 * self.holidays
        self.width = Width(step_features=2 * each)

    @staticmethod
    def summarise(train: Windows, info: DataInfo, yearly: bool) -> dict[str, Tensor]:
        """The time of the year is used if training spans two years, and leaves out no season.

        Weekly and slower data must also show a `yearly` cycle, or the model would learn the dates of a few past peaks.
        """
        span = training_span(train) if len(train) else 0
        seasons = np.unique((_SEASONS * train.calendar[train.origins + 1, TIME_OF_YEAR]).astype(int))
        every_season = len(seasons) >= min(_SEASONS, 365 * DAY // (info.step_seconds or DAY))
        enough = every_season and (yearly or (info.step_seconds or 0) <= 2 * DAY)
        return {"two_years": torch.tensor(0 < steps_in(2 * 365 * DAY, info.frequency) <= span and enough)}

    def extras(self) -> list[Extra]:
        return [NearHolidays()] if self.holidays else []

    def prepare(self, scaled: Scaled, steps: Tensor) -> Tensor:
        batch = scaled.batch
        calendar = torch.cat([batch.history_calendar[:, -1:], batch.query_calendar], dim=1)
        parts = [calendar[..., :0]]
        if self.day:
            parts += _harmonics(calendar[..., TIME_OF_DAY], _DAY_HARMONICS)
        if self.week:
            parts += [
                calendar[..., DAY_OF_WEEK, None] == torch.arange(7, device=steps.device),
                calendar[..., WEEKEND, None],
            ]
        if self.year:
            parts += _harmonics(calendar[..., TIME_OF_YEAR], self.year)
        if self.holidays:
            parts.append(2 * batch.extras["near_holidays"])
        shown = _on_trained_days(self.kinds_of_day, calendar)
        if self.training:
            shown = shown * torch.empty_like(shown[:, :1]).bernoulli_(1 - HIDDEN_SHARE)
        marks = (torch.cat(parts, dim=-1) * shown[..., None]).permute(2, 1, 0)
        return torch.cat([marks[:, 1 + steps], marks[:, :1].expand(-1, len(steps), -1) / 2])

    def forward(self, rows: Rows, prepared: Tensor) -> Features:
        return Features(step_features=[rows.spread(prepared[..., None])])


def _harmonics(phase: Tensor, multiples: tuple[int, ...]) -> list[Tensor]:
    angle = torch.stack([2 * math.pi * each * phase for each in multiples], dim=-1)
    return [angle.sin(), angle.cos()]


class Profile(FeatureGroup):
    """The shape of the node's median training week, moved to the present level. It needs no row before the history.

    Training reads the profile of the odd weeks in even weeks and the reverse, since a profile that holds the target
    would seem a better guide than it is.
    """

    halves: Tensor  # [even or odd weeks, slot, node, channel]
    kinds_of_day: Tensor

    def __init__(self, info: DataInfo, context: int) -> None:
        super().__init__()
        for name in ("halves", "kinds_of_day"):
            self.register_buffer(name, info.statistics[name], persistent=False)
        self.context, self.seconds, self.turn = context, info.step_seconds or 0.0, int(info.statistics["turn"])
        self.width = Width(features=2 * info.num_channels, candidates=2)

    @staticmethod
    def summarise(train: Windows, info: DataInfo) -> dict[str, Tensor]:
        """The halves take turns by weeks or, in a short series, by days. Without turns enough there is no profile."""
        (steps, values), seconds = train.observations(MOST_VALUES), info.step_seconds or 0.0
        calendar = torch.from_numpy(train.calendar[steps])
        for turn in (round(steps_in(days * DAY, info.frequency)) for days in (7, 1)):
            if turn > 1 and len(np.unique(steps // turn)) > _PROFILE_TURNS:
                odd = torch.from_numpy(steps // turn % 2 == 1)
                if odd.any() and not odd.all():
                    halves = [fit_profile(values[h], calendar[h], seconds, info.node_mean) for h in (~odd, odd)]
                    slots = max(map(len, halves))  # a half may have only the times of the day
                    halves = [half.repeat(slots // len(half), 1, 1) for half in halves]
                    return {"halves": torch.stack(halves), "turn": torch.tensor(turn)}
        return {}

    def prepare(self, scaled: Scaled, steps: Tensor) -> tuple[Tensor, Tensor]:
        batch = scaled.batch
        calendar = torch.cat([batch.history_calendar[:, -self.context :], batch.query_calendar[:, steps]], dim=1)
        slots = profile_at(torch.arange(self.halves.shape[1], device=calendar.device), calendar, self.seconds)
        return slots.T, _on_trained_days(self.kinds_of_day, calendar).amin(1)

    def forward(self, rows: Rows, prepared: tuple[Tensor, Tensor]) -> Features:
        (slots, shown), now = prepared, self.context
        even, odd = self.halves[:, slots[:, rows.window], rows.trained_node]
        in_odd = (rows.batch.origin[rows.window, None] + 1) // self.turn % 2
        profile = rows.to_scale(torch.lerp(odd, even, in_odd.float() if rows.training else 0.5))
        z, known = rows.z[-now:], shown[rows.window, None] * rows.remembered()
        weight = rows.usable[-now:] * ((profile[:now] + z) / 2).exp()
        gap = ((z - profile[:now]) * weight).sum(0) / weight.sum(0).clamp(min=1e-12)
        misfit = ((z - profile[:now] - gap).abs().mean(0) / rows.unit + 0.05).log()
        known = known.expand_as(gap)
        return Features(
            features=[torch.stack([rows.feature(gap), misfit]) * known],
            candidates=[(profile[now:] + gap, known), (profile[now:] - profile[now - 1], known)],
        )

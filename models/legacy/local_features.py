"""What Hybrid's correction sees. Every reading enters as a difference from another, on a `LogScale`."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.info import DataInfo
from datamodules.time.clock import DAY_OF_WEEK, TIME_OF_DAY
from datamodules.windows.gather import Windows
from models.layers.cycles import training_pairs
from models.layers.diffusion import propagate, random_walks
from models.layers.log_scale import fit_log_scale, squash
from models.layers.seasonal_profile import MOST_VALUES, fit_profile, profile_at
from models.legacy.lagged_mean import SATURDAY, LaggedMean
from models.legacy.lags import find_lags
from models.legacy.log_scale import LogScale

Group = Literal["history", "neighbours", "network", "embedding", "median", "lags", "profile", "calendar", "log_scale"]

_RECENT = 4  # how many of the latest differences other nodes see, and the correction may follow
_CONTEXT = 3  # how many of the latest steps are compared with earlier cycles
_HARMONICS = 3
_HIDDEN_SHARE = 0.1  # how often training hides each kind of input that a forecast may have to do without
_PROFILE_WEEKS = 4  # two for each half
_WEEK_SECONDS = 7 * 86_400


def summarise_features(train: Windows, info: DataInfo, without: Collection[Group]) -> dict[str, Tensor]:
    """The statistics that `LocalFeatures` is built from. A group that the data cannot support gets none."""
    before, after = training_pairs(train)
    found = fit_log_scale(before, after, logarithmic="log_scale" not in without)
    lags = find_lags(train, info.step_seconds, LogScale(found))
    found["days"] = torch.from_numpy(np.isin(np.arange(7), train.calendar[train.origins + 1, DAY_OF_WEEK]))
    found["signed"] = (after < 0).flatten(0, 1).any(0)
    if "median" not in without and len(after):
        median = after.nanmedian(0).values
        median = median.where(median.isfinite(), info.node_mean)
        filled = after.where(after.isfinite(), median)
        found["levels"] = torch.stack([filled.amin(0), median, filled.amax(0)])
    if "lags" not in without:
        found |= {f"lags_{name}": torch.tensor(each) for name, each in lags.items()}
    if "calendar" not in without:
        found |= {f"calendar_{name}": torch.tensor(True) for name in ("day", "week") if name in lags}
    if "profile" not in without and info.step_seconds and lags.keys() & {"day", "week"}:
        found |= _half_profiles(train, info, info.step_seconds)
    return found


def _half_profiles(train: Windows, info: DataInfo, seconds: float) -> dict[str, Tensor]:
    """The weekly profiles of the even and of the odd weeks, where each has enough of them."""
    steps, values = train.observations(MOST_VALUES)
    week = torch.from_numpy(steps // round(_WEEK_SECONDS / seconds))
    if len(week.unique()) <= _PROFILE_WEEKS:
        return {}
    calendar, odd = torch.from_numpy(train.calendar[steps]), week % 2 == 1
    if odd.all() or not odd.any():
        return {}
    halves = (fit_profile(values[half], calendar[half], seconds, info.node_mean) for half in (~odd, odd))
    return dict(zip(("even_weeks", "odd_weeks"), halves, strict=True))


@dataclass(eq=False)
class Features:
    """The correction's inputs, each `[feature, node, batch, channel]` or broadcast to that.

    Attributes:
        features: Squashed differences and flags.
        corrections: Differences that the correction may follow, `[step or 1, node, batch, channel]`.
    """

    features: list[Tensor] = field(default_factory=list)
    corrections: list[Tensor] = field(default_factory=list)


class LocalFeatures(nn.Module):
    """The features of every node and window, at a cost that is linear in the edges. It has no weights."""

    days: Tensor  # bool [7]: the days of the week that training saw
    signed: Tensor  # bool [channel]: whether training saw a negative reading
    levels: Tensor | None  # [3, node, channel]: the lowest, median and highest training reading
    even_weeks: Tensor | None
    odd_weeks: Tensor | None

    def __init__(self, info: DataInfo, without: Collection[Group]) -> None:
        super().__init__()
        found = info.statistics
        self.without, self.seconds, self.context = without, info.step_seconds or 0.0, min(_CONTEXT, info.history)
        self.scale = LogScale(found)
        for name in ("days", "signed", "levels", "even_weeks", "odd_weeks"):
            self.register_buffer(name, found.get(name), persistent=False)
        self.lags = [
            LaggedMean(name, found[name].tolist(), self.context, self.scale, alike_days=name == "lags_day")
            for name in found
            if name.startswith("lags")
        ]
        self.time_of_day = "calendar_day" in found
        self.day_of_week = "calendar_week" in found and bool(self.days.all())

    def sizes(self, info: DataInfo) -> tuple[int, int]:
        """How many features and how many corrections `forward` gives for each channel."""
        recent, paths = min(_RECENT, info.history - 1), len(self.lags) + (self.even_weeks is not None)
        groups = [
            (True, 2, 0),
            ("history" not in self.without and info.history > 1, info.history, recent),
            ("neighbours" not in self.without, 2 * (recent + 1), 0),
            ("network" not in self.without, recent, 0),
            (self.levels is not None, 1, 1),
            (paths, 2 * info.horizon + self.context + 1, 2),
            (self.time_of_day, 2 * _HARMONICS, 0),
            (self.day_of_week, 7, 0),
        ]
        return sum(n * features for n, features, _ in groups), sum(n * corrections for n, _, corrections in groups)

    def forward(self, batch: Batch) -> Features:
        z, observed = _time_first(self.scale(batch.history)), _time_first(batch.history_mask).float()
        inputs, last = Features(), z[-1:]
        inputs.features += [observed[-1:] - 1, observed.mean(0, keepdim=True) - 1]
        differences = z[:-1] - last
        own = squash(differences)
        if "history" not in self.without and len(own):
            inputs.features += [own, (z.diff(dim=0).abs().mean(0, keepdim=True) + 0.1).log()]
            inputs.corrections += differences[-_RECENT:].split(1)
        self._add_other_nodes(inputs, batch, own[-_RECENT:], last, observed[-1:])

        in_range = self._input_dropout(z)
        if self.levels is not None:  # what training remembers of a node says nothing once it has left that range
            low, median, high = self.scale(self.levels)[:, None, :, None]
            in_range = in_range * ((z.amax(0, keepdim=True) >= low) & (z.amin(0, keepdim=True) <= high))
            to_median = (median - last.clamp(low, high)) * in_range
            inputs.features.append(squash(to_median))
            inputs.corrections.append(to_median / 4)

        usual_day = self._usual_day(batch) * self._input_dropout(z)
        for path, share in self._earlier_cycles(batch, z, in_range):
            self._add_path(inputs, z, observed, path, share * usual_day)
        if self.time_of_day or self.day_of_week:
            inputs.features.append(self._calendar(batch.query_calendar[:, 0]).T[:, None, :, None] * usual_day)
        return inputs

    def _add_other_nodes(self, inputs: Features, batch: Batch, recent: Tensor, last: Tensor, live: Tensor) -> None:
        """Means over the nodes downstream, upstream and everywhere, leaving out those without a last reading."""
        if "neighbours" not in self.without:
            shared = (torch.cat([recent, last, torch.ones_like(last)]) * live).transpose(0, 1).contiguous()
            for walk in random_walks(batch.graph, self_loops=False):
                total = propagate(walk, shared).transpose(0, 1)
                weight = total[-1:]
                mean = total[:-1] / weight.clamp(min=1e-6)
                inputs.features += [mean[:-1], squash(mean[-1:] - last) * (weight > 1e-6) / 2]
        if "network" not in self.without:
            inputs.features.append((recent * live).sum(1, keepdim=True) / live.sum(1, keepdim=True).clamp(min=1))

    def _earlier_cycles(self, batch: Batch, z: Tensor, in_range: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each path that the series took over the context and the horizon before, with the share of it known."""
        lagged = self._input_dropout(z)
        for lags in self.lags:
            share = _time_first(batch.extras[f"{lags.name}_share"]) * lagged * self._input_dropout(z)
            yield _time_first(batch.extras[lags.name]), share
        if self.even_weeks is not None and self.odd_weeks is not None:
            calendar = torch.cat([batch.history_calendar[:, -self.context :], batch.query_calendar], dim=1)
            even, odd = (profile_at(half, calendar, self.seconds) for half in (self.even_weeks, self.odd_weeks))
            if self.training:  # the half that holds the target would seem a better guide than it is
                in_odd = (batch.origin + 1) // round(_WEEK_SECONDS / self.seconds) % 2 == 1
                path = _time_first(self.scale(even.where(in_odd[:, None, None, None], odd)))
            else:
                path = _time_first(self.scale((even + odd) / 2))
            yield path, in_range.expand_as(path)

    def _add_path(self, inputs: Features, z: Tensor, observed: Tensor, path: Tensor, share: Tensor) -> None:
        """Where an earlier path went from here, and how far the latest readings are from it."""
        now, known = self.context, share.sign()
        towards = (path[now:] - z[-1:]) * known[now:]
        along = (path[now:] - path[now - 1]) * known[now:] * known[now - 1]
        apart = (z[-now:] - path[:now]) * known[:now] * observed[-now:]
        inputs.features += [squash(torch.cat([towards, along, apart])), share.mean(0, keepdim=True)]
        inputs.corrections += [towards, along]

    def _usual_day(self, batch: Batch) -> Tensor:
        """0 for a window in a weekend if training saw weekdays alone, and the other way round."""
        weekend = batch.query_calendar[:, 0, DAY_OF_WEEK] >= SATURDAY
        usual = torch.where(weekend, self.days[SATURDAY:].any(), self.days[:SATURDAY].any())
        return (usual | (self.seconds > _WEEK_SECONDS / 7))[None, None, :, None]

    def _calendar(self, calendar: Tensor) -> Tensor:
        parts = []
        if self.time_of_day:
            angle = 2 * math.pi * calendar[:, TIME_OF_DAY, None] * torch.arange(1, _HARMONICS + 1).to(calendar)
            parts += [angle.sin(), angle.cos()]
        if self.day_of_week:
            parts.append(functional.one_hot(calendar[:, DAY_OF_WEEK].long(), 7).to(calendar))
        return torch.cat(parts, dim=1)

    def _input_dropout(self, z: Tensor) -> Tensor:
        """1 for each window, but in training 0 for a random few."""
        ones = z.new_ones(1, 1, z.shape[2], 1)
        return ones.bernoulli_(1 - _HIDDEN_SHARE) if self.training else ones


def _time_first(x: Tensor) -> Tensor:
    """From `[batch, time, node, channel]` to `[time, node, batch, channel]`."""
    return x.permute(1, 2, 0, 3).contiguous()

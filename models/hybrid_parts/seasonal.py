"""Feature groups that compare the present with earlier cycles."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.info import DataInfo
from datamodules.time.clock import DAY, HOLIDAY, WEEKEND, steps_in
from datamodules.windows.gather import Windows
from datamodules.windows.lags import Cycle
from models.hybrid_parts.recent import RECENT, trend_reach
from models.hybrid_parts.rows import FeatureGroup, Features, Rows, Width

LAGS = "cycles"  # their name in `batch.lagged`
_SHORT_TABLE_SHARE = 0.15  # of the training windows; half of those keep no lag from before the history
_SHOWN = "shown_lags"  # an extra `[batch, time]` in training: 0 where a lag is hidden
_IN_Z = "scaled"  # in `Rows.lags`, the same values as z
_TINY = 0.01  # of the usual change: lags that differ by less count as equal
_HOLIDAY_WEIGHT = 0.05  # of a holiday in the gap to ordinary days


def summarise_days(train: Windows) -> dict[str, Tensor]:
    """Whether training saw working days, weekends and holidays."""
    calendar = torch.from_numpy(train.calendar[train.origins + 1])
    weekend = calendar[:, WEEKEND] > 0
    return {"kinds_of_day": torch.stack([(~weekend).any(), weekend.any(), (calendar[:, HOLIDAY] > 0).any()])}


def cycles_of(periods: dict[str, float], info: DataInfo) -> list[Cycle]:
    """The rules for finding lags, given the cycles that the training data shows."""
    cycles, day = [], steps_in(DAY, info.frequency) or 1
    if "day" in periods and info.statistics["kinds_of_day"][:2].all():  # else it would learn to follow Friday on Sunday
        cycles.append(Cycle("time", day, 2))
    if periods.keys() & {"day", "week"} and day > 0.5:
        cycles.append(Cycle("kind of day", day, 8))
    if "week" in periods:
        cycles.append(Cycle("weekday", periods["week"], 8))
    return cycles + [
        Cycle("period", periods[name], count) for name, count in (("year", 3), ("period", 6)) if name in periods
    ]


def with_short_tables(batch: Batch) -> Batch:
    """The batch with only the latest lags shown in a random few windows, as from a short table at `predict`."""
    if LAGS not in batch.lagged:
        return batch
    times = batch.lagged[LAGS].times
    chance, length = torch.rand(2, len(batch), 1, device=times.device)
    history, oldest = batch.history.shape[1], -times[:1].sort().values[:, (times.shape[1] - 1) // 2] * 2
    shown = (chance > _SHORT_TABLE_SHARE) | (-times < history + oldest * (2 * length - 1).clamp(min=0))
    return replace(batch, extras=batch.extras | {_SHOWN: shown.float()})


class Comparison(NamedTuple):
    """The present against one cycle's seasonal lags. Positions are the context, then the rows' steps.

    Attributes:
        lags, known: `[lag, position, row, channel]`, z and where it is known.
        gap, has_gap: `[lag, row, channel]`, how far the present lies above each lag, and whether that is known.
        moved, moved_known: The lags at the present level.
        shape, spread, shape_known: `[position, row, channel]`, their robust mean and their spread.
        residual, latest: `[context, row, channel]`, the present less the shape, and less the latest moved lag.
        changes: `[feature, row, channel]`, what tells how the level is changing.
        lately: `[row, channel]`, the mean of the last residuals.
    """

    lags: Tensor
    known: Tensor
    gap: Tensor
    has_gap: Tensor
    moved: Tensor
    moved_known: Tensor
    shape: Tensor
    spread: Tensor
    shape_known: Tensor
    residual: Tensor
    latest: Tensor
    changes: Tensor
    lately: Tensor


class Lags(FeatureGroup):
    """One cycle's seasonal lags: as they were, and their shape moved to the present level.

    Args:
        info: The task.
        cycle: The rule that found the lags.
        first: Where its lags begin among all in `batch.lagged`.
        context: How many steps of the history the lags cover.
    """

    def __init__(self, info: DataInfo, cycle: Cycle, first: int, context: int) -> None:
        super().__init__()
        self.cycle, self.first, self.context = cycle, first, context
        self.changes = min(RECENT, context) + 5  # the features that tell how the level is changing come first
        self.width = Width((self.changes + 3) * info.num_channels, 2 * info.num_channels, candidates=6, corrections=3)

    def forward(self, rows: Rows, prepared: Any) -> Features:
        found, now, middle = self.compare(rows), self.context, (self.context - 1) // 2
        lags, known, shape, shape_known = (
            found.lags[:, now:],
            found.known[:, now:],
            found.shape[now:],
            found.shape_known[now:],
        )
        (plain, _), plain_known = robust_mean(lags, known, _TINY * rows.usual_unit), known.amax(0)
        residual, moved, moved_known = found.residual, found.moved[0, now:], found.moved_known[0, now:]
        misfit = (torch.stack([residual, found.latest]).abs().mean(1) / rows.unit + 0.05).log()
        along = (shape + residual[-1], shape_known)
        slope = residual[-1] - residual[max(0, middle - 1) : middle + 1].mean(0)
        spread = (found.spread[now:] / rows.unit + 0.05).log() * shape_known / 2
        return Features(
            features=[rows.feature(found.changes), misfit, found.has_gap.mean(0, keepdim=True)],
            step_features=[torch.stack([spread, plain_known - 1])],
            candidates=[
                (lags[0], known[0]),
                (moved, moved_known),
                (moved + found.latest[-1], moved_known),
                (plain, plain_known),
                (shape, shape_known),
                along,
            ],
            corrections=[each * shape_known for each in (found.lately, found.gap[0], slope * trend_reach(rows))],
            guides=[along],
        )

    def compare(self, rows: Rows) -> Comparison:
        (lags, known), now = self._lags(rows), self.context
        z, observed = rows.z[-now:], rows.usable[-now:]
        both = known[:, :now] * observed
        weight = both * torch.lerp(lags[:, :now], z, 0.5).exp()  # low readings are noisy on a log scale
        if self.cycle.match == "weekday":
            holiday = rows.spread(rows.batch.history_calendar[:, -now:, HOLIDAY].T[..., None])
            weight = weight * (1 - (1 - _HOLIDAY_WEIGHT) * holiday)
        gap = ((z - lags[:, :now]) * weight).sum(1) / weight.sum(1).clamp(min=1e-12)
        has_gap = both.amax(1)
        moved, moved_known = lags + gap[:, None], known * has_gap[:, None]
        shape, spread = robust_mean(moved, moved_known, _TINY * rows.usual_unit, whole_lags=True)
        shape_known = moved_known.amax(0)
        residual, latest = (z - shape[:now]) * shape_known[:now] * observed, (z - moved[0, :now]) * both[0]
        mean_gap = gap.sum(0) / has_gap.sum(0).clamp(min=1)
        levels = torch.stack([gap[0], mean_gap, gap[1] - gap[0], latest[-1], residual[(now - 1) // 2 :].mean(0)])
        changes, lately = torch.cat([levels, residual[-RECENT:]]), residual[-3:].mean(0)
        parts = lags, known, gap, has_gap, moved, moved_known, shape, spread, shape_known
        return Comparison(*parts, residual, latest, changes, lately)

    def fill(self, rows: Rows) -> None:
        """Carry the last reading over a gap in the context along the cycle, so that the gap's start matters little."""
        (*readings, index), now = self._readings(rows), self.context
        values, known = (self._picked(each, index[:, :now], rows) for each in readings)
        usual, has_usual = (values * known).sum(0) / known.sum(0).clamp(min=1), known.amax(0) > 0
        history, seen = rows.history[-now:], rows.observed[-now:] > 0
        last = torch.arange(now, device=index.device)[:, None, None].where(seen, -1).cummax(0).values
        any_seen, last = last >= 0, last.clamp(min=0)
        lift = usual.abs().mean(0) / 4 + rows.log_offset  # the ratio of two readings at night would be noise
        ratio = ((history + lift) / (usual + lift).clamp(min=lift / 2)).gather(0, last).where(any_seen, 1)
        gap, lowest = ~seen & has_usual & (has_usual.gather(0, last) | ~any_seen), usual.minimum(history).clamp(max=0)
        filled = ((usual + lift) * ratio - lift).clamp(min=lowest).where(gap, history)
        # Where the gap began before the context, its earlier part takes the context's level.
        dark = rows.observed[:-now].flip(0).cumsum(0).flip(0) + rows.observed[-now] == 0
        earlier = filled.mean(0).where(dark & gap[0], rows.history[:-now])
        rows.history, rows.usable = torch.cat([earlier, filled]), (seen | gap).float()
        rows.log_offset = rows.log_offset - 2 * filled.amin(0).clamp(max=0) * gap.any(0)

    def _readings(self, rows: Rows) -> tuple[Tensor, ...]:
        """The rows' lagged values, where they are known, and the place among them of each lag of each position."""
        if LAGS not in rows.lags:  # the cycles share them
            lagged, windows = rows.batch.lagged[LAGS], rows.shape[0]
            known = rows.take(lagged.known)
            if _SHOWN in rows.batch.extras:
                known = known * rows.spread(rows.batch.extras[_SHOWN].T[..., None])
            positions = torch.cat([torch.arange(self.context, device=known.device), rows.steps + self.context])
            index = lagged.index[rows.windows].permute(1, 2, 0).index_select(1, positions)
            index = index * windows + torch.arange(windows, device=known.device)
            rows.lags[LAGS] = rows.take(lagged.values), known, index
        return rows.lags[LAGS]

    def _picked(self, readings: Tensor, index: Tensor, rows: Rows) -> Tensor:
        index, row = index[self.first : self.first + self.cycle.count], readings.shape[1:]
        picked = readings.reshape(-1, row.numel() // rows.shape[0]).index_select(0, index.flatten())
        return picked.view(*index.shape[:2], *row)

    def _lags(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """z and where it is known, `[lag, position, row, channel]`, over the context and then the rows' steps."""
        values, known, index = self._readings(rows)
        if _IN_Z not in rows.lags:
            rows.lags[_IN_Z] = (rows.to_scale(values),)
        lags, known = (self._picked(each, index, rows) for each in (*rows.lags[_IN_Z], known))
        return lags, known * rows.input_dropout() if rows.training else known


def robust_mean(lags: Tensor, known: Tensor, tiny: Tensor, whole_lags: bool = False) -> tuple[Tensor, Tensor]:
    """A mean over the first axis that all but ignores outliers, and the mean distance from the plain mean.

    Each known value weighs by the inverse square of its distance from the plain mean. With `whole_lags` a lag has
    one weight at all its positions, so that the result is as smooth as the lags are.
    """
    count = known.sum(0).clamp(min=1)
    mean = (lags * known).sum(0) / count
    distance = (lags - mean).abs_().mul_(known)
    spread = typical = distance.sum(0) / count
    if len(lags) < 3:
        return mean, spread
    if whole_lags:
        distance = distance.sum(1, keepdim=True) / known.sum(1, keepdim=True).clamp(min=1)
        typical = distance.mean(0)
    soft = 0.3 * typical + tiny
    weight = known * (soft / (distance + soft)).square_()
    return (lags * weight).sum(0) / weight.sum(0).clamp(min=1e-12), spread

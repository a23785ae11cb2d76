"""Feature groups that compare the present with earlier cycles."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.clock import DAY, HOLIDAY, WEEKEND, steps_in
from datamodules.info import DataInfo
from datamodules.lags import Cycle
from datamodules.windows import Windows
from models.hybrid_parts.recent import RECENT, trend_reach
from models.hybrid_parts.rows import FeatureGroup, Rows, Seen, Width

LAGS = "cycles"  # their name in `batch.lagged`
_SHORT_TABLE_SHARE = 0.15  # of the training windows; half of those keep no lag from before the history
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
    """The batch with only the latest lags known in a random few windows, as from a short table at `predict`."""
    if LAGS not in batch.lagged:
        return batch
    lagged = batch.lagged[LAGS]
    chance, length = torch.rand(2, len(batch), 1, device=lagged.times.device)
    history, oldest = batch.history.shape[1], -lagged.times.median(1, keepdim=True).values * 2
    kept = ((chance > _SHORT_TABLE_SHARE) | (-lagged.times < history + oldest * (2 * length - 1).clamp(min=0))).float()
    values, known = (each * kept[..., None, None] for each in (lagged.values, lagged.known))
    return replace(batch, lagged=batch.lagged | {LAGS: replace(lagged, values=values, known=known)})


class Lags(FeatureGroup):
    """One cycle's earlier turns: as they were, and their shape moved to the present level.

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
        self.width = Width((self.changes + 3) * info.num_channels, 2 * info.num_channels, paths=6, moves=3)

    def forward(self, rows: Rows, prepared: Any) -> Seen:
        (turns, known), now = self._turns(rows), self.context
        z, observed = rows.z[-now:], rows.observed[-now:]
        both = known[:, :now] * observed
        weight = both * ((turns[:, :now] + z) / 2).exp()  # low readings are noisy on a log scale
        if self.cycle.match == "weekday":
            holiday = rows.batch.history_calendar[rows.window, -now:, HOLIDAY].T[..., None]
            weight = weight * (1 - (1 - _HOLIDAY_WEIGHT) * holiday)
        gap = ((z - turns[:, :now]) * weight).sum(1) / weight.sum(1).clamp(min=1e-12)
        has_gap = both.amax(1)
        moved, moved_known = turns + gap[:, None], known * has_gap[:, None]

        tiny = 0.01 * rows.usual_unit
        shape, spread = robust_mean(moved, moved_known, tiny, whole_turns=True)
        plain, _ = robust_mean(turns[:, now:], known[:, now:], tiny)
        shape_known, plain_known = moved_known.amax(0), known[:, now:].amax(0)
        residual, latest = (z - shape[:now]) * shape_known[:now] * observed, (z - moved[0, :now]) * both[0]
        shape, shape_known, middle = shape[now:], shape_known[now:], (now - 1) // 2

        mean_gap = gap.sum(0) / has_gap.sum(0).clamp(min=1)
        changes = torch.stack([gap[0], mean_gap, gap[1] - gap[0], latest[-1], residual[middle:].mean(0)])
        misfit = (torch.stack([residual, latest]).abs().mean(1) / rows.unit + 0.05).log()
        along = (shape + residual[-1], shape_known)
        slope = residual[-1] - residual[max(0, middle - 1) : middle + 1].mean(0)
        return Seen(
            features=[rows.feature(torch.cat([changes, residual[-RECENT:]])), misfit, has_gap.mean(0, keepdim=True)],
            step_features=[torch.stack([(spread[now:] / rows.unit + 0.05).log() * shape_known / 2, plain_known - 1])],
            paths=[
                (turns[0, now:], known[0, now:]),
                (moved[0, now:], moved_known[0, now:]),
                (moved[0, now:] + latest[-1], moved_known[0, now:]),
                (plain, plain_known),
                (shape, shape_known),
                along,
            ],
            moves=[each * shape_known for each in (residual[-3:].mean(0), gap[0], slope * trend_reach(rows))],
            guides=[along],
        )

    def _turns(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """z and where it is known, `[lag, position, row, channel]`, over the context and then the rows' steps."""
        if LAGS not in rows.lags:  # the cycles share their readings
            lagged = rows.batch.lagged[LAGS]
            positions = torch.cat([torch.arange(self.context, device=rows.steps.device), rows.steps + self.context])
            index = lagged.index[..., positions].permute(1, 2, 0).index_select(2, rows.window)
            rows.lags[LAGS] = rows.to_scale(rows.take(lagged.values)), rows.take(lagged.known), index
        *readings, index = rows.lags[LAGS]
        index = index[self.first : self.first + self.cycle.count]
        flat = index.flatten(0, 1)[..., None].expand(-1, -1, rows.last.shape[1])
        turns, known = (each.gather(0, flat).unflatten(0, index.shape[:2]) for each in readings)
        if rows.training:
            known = known * rows.input_dropout()
        return turns, known


def robust_mean(turns: Tensor, known: Tensor, tiny: Tensor, whole_turns: bool = False) -> tuple[Tensor, Tensor]:
    """A mean over the first axis that all but ignores outliers, and the mean distance from the plain mean.

    Each known value weighs by the inverse square of its distance from the plain mean. With `whole_turns` a turn has
    one weight at all its positions, so that the result is as smooth as the turns are.
    """
    count = known.sum(0).clamp(min=1)
    mean = (turns * known).sum(0) / count
    distance = (turns - mean).abs_().mul_(known)
    spread = typical = distance.sum(0) / count
    if len(turns) < 3:
        return mean, spread
    if whole_turns:
        distance = distance.sum(1, keepdim=True) / known.sum(1, keepdim=True).clamp(min=1)
        typical = distance.mean(0)
    soft = 0.3 * typical + tiny
    weight = known * (soft / (distance + soft)).square_()
    return (turns * weight).sum(0) / weight.sum(0).clamp(min=1e-12), spread

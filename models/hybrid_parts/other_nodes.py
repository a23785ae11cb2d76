"""Feature groups from a node's neighbours and from the whole network."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from datamodules.info import DataInfo
from models.hybrid_parts.recent import RECENT, trend_reach
from models.hybrid_parts.rows import WILD, FeatureGroup, Features, Rows, Scaled, Width
from models.hybrid_parts.seasonal import LAGS, Lags
from models.layers.diffusion import propagate, random_walk
from models.layers.log_scale import squash
from models.layers.window_scale import to_scale

_HIGHEST_LAG = 10.0  # against the node's history and its usual size; a higher lag is taken as wild
_HEAVIEST = 3.0  # the most that one node weighs in the network's mean, against a node of mean size


class Neighbours(FeatureGroup):
    """The means, downstream and upstream, of the latest changes and of the distance from the usual level.

    New nodes take no part, nor do those without a last reading or with a wild one.
    """

    def __init__(self, info: DataInfo, levels: bool) -> None:
        super().__init__()
        self.recent, self.levels = min(RECENT, info.history - 1), levels
        self.width = Width(features=2 * (self.recent + levels) * info.num_channels, corrections=2 * (self.recent > 0))

    def prepare(self, scaled: Scaled, steps: Tensor) -> list[Tensor]:
        history, live = scaled.batch.history, scaled.informs_others(WILD)[:, None].float()
        last = history[:, -1:]
        values = torch.cat([*[scaled.usual.expand_as(last)] * self.levels, history[:, -1 - self.recent : -1]], dim=1)
        differences = squash(to_scale(values, last, last + scaled.log_offset[:, None]) / scaled.scale.unit)
        shared = torch.cat([differences * live, live], dim=1).permute(2, 0, 1, 3).contiguous()
        walks = (random_walk(scaled.batch.graph, backward, self_loops=False) for backward in (False, True))
        return [propagate(walk, shared).movedim(0, 2) for walk in walks]

    def forward(self, rows: Rows, prepared: list[Tensor]) -> Features:
        totals = [rows.take(total) for total in prepared]
        means = [total[:-1] / total[-1].clamp(min=1e-6) for total in totals]
        return Features(features=means, corrections=[mean[-1] * rows.usual_unit for mean in means if self.recent])


class Network(FeatureGroup):
    """How the whole network is changing: its mean, taken as one more node, against its history and earlier cycles.

    Each node enters as a share of its usual size, and weighs by the square root of that size. A node with a
    record change of its own is left out.
    """

    def __init__(self, info: DataInfo, lags: Sequence[Lags]) -> None:
        super().__init__()
        self.recent, self.lags = min(RECENT, info.history - 1), tuple(lags)
        features = self.recent + sum(each.changes for each in lags)
        self.width = Width(features=features * info.num_channels, corrections=(self.recent > 0) + len(lags))

    def prepare(self, scaled: Scaled, steps: Tensor) -> tuple[Tensor, Tensor]:
        batch, usual = scaled.batch, scaled.usual
        typical = usual.mean(0, keepdim=True)
        weight = scaled.informs_others(1) * (usual / typical).sqrt().clamp(max=_HEAVIEST)
        share = weight * typical / usual

        def total(values: Tensor, weights: Tensor) -> Tensor:
            return (weights.permute(0, 2, 1)[:, :, None] @ values.permute(0, 3, 2, 1)).permute(0, 3, 2, 1)

        history = total(batch.history, share) / weight.sum(1)[:, None, None].clamp(min=1e-12)
        mean = replace(batch, history=history, history_mask=torch.ones_like(history, dtype=torch.bool))
        if self.lags:
            lagged = batch.lagged[LAGS]
            highest = _HIGHEST_LAG * batch.history.abs().amax(1, keepdim=True).maximum(usual)
            values = lagged.values.minimum(highest) if scaled.screens else lagged.values
            known = total(lagged.known, weight)
            values = total(values, share) / known.clamp(min=1e-12)
            mean.lagged = {LAGS: replace(lagged, values=values, known=known.sign())}
        rows = Rows(Scaled(mean, scaled.scale, typical), slice(None), slice(1), steps[:0], self.training)
        recent = rows.z[-1 - self.recent : -1]
        compared = [each.compare(rows) for each in self.lags]
        features = rows.feature(torch.cat([recent, *(each.changes for each in compared)]))
        return features, torch.cat([recent[-1:], *(each.lately[None] for each in compared)])

    def forward(self, rows: Rows, prepared: tuple[Tensor, Tensor]) -> Features:
        features, corrections = map(rows.spread, prepared)
        growth = [corrections[0] * trend_reach(rows)] if self.recent else []
        return Features(features=[features], corrections=[*growth, *corrections[len(growth) :]])

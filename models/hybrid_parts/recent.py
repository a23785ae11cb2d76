"""Feature groups from a node's own history, and from what training remembers of the node."""

import torch
from torch import Tensor

from datamodules.info import DataInfo
from datamodules.windows.gather import Windows
from models.hybrid_parts.rows import FeatureGroup, Features, Rows, Width
from models.layers.cycles import training_pairs
from models.layers.log_scale import squash
from models.layers.window_scale import WindowScale

RECENT = 4  # how many of the latest differences other nodes see
_DAMPING = 0.6  # each step of damped growth continues this share of the last one
_LONGEST_TREND = 24  # steps


def trend_reach(rows: Rows) -> Tensor:
    """`[step, 1, 1]`: what a rate of change is multiplied by, so that one gate suits every step."""
    return rows.ahead.clamp(max=_LONGEST_TREND).sqrt()


class Basics(FeatureGroup):
    """What is never left out: the gaps in the history, how few the counts are, the step, and a free offset."""

    def __init__(self, info: DataInfo, scale: WindowScale) -> None:
        super().__init__()
        self.scale, self.width = scale, Width(features=3 * info.num_channels, step_features=1, corrections=1)

    def forward(self, rows: Rows, prepared: None) -> Features:
        count_noise = 2 * (self.scale.one_count / (1 + rows.last.abs())).sqrt()
        return Features(
            features=[torch.stack([rows.observed[-1] - 1, rows.observed.mean(0) - 1, count_noise])],
            step_features=[(rows.ahead.log() / 2).expand(-1, len(rows), 1)[None]],
            corrections=[rows.unit.minimum(3 * rows.volatility) * trend_reach(rows)],
        )


class History(FeatureGroup):
    """Each reading against the last, the mean level, and the latest growth. The history has two steps at least."""

    def __init__(self, info: DataInfo, context: int) -> None:
        super().__init__()
        self.context, self.changes = context, min(2, info.history - 1)
        self.width = Width(features=info.history * info.num_channels, candidates=3, corrections=self.changes)

    def forward(self, rows: Rows, prepared: None) -> Features:
        known, reach = torch.ones_like(rows.last), trend_reach(rows)
        levels = [rows.to_scale(rows.history[-span:].mean(0)) for span in (self.context, len(rows.history))]
        growth = -rows.z[-2] * _DAMPING * (1 - _DAMPING**rows.ahead) / (1 - _DAMPING)
        return Features(
            features=[rows.feature(rows.z[:-1]), (rows.volatility / rows.usual_unit).log()[None]],
            candidates=[(candidate, known) for candidate in (*levels, growth)],
            corrections=[rows.z[-1 - back] / back * reach for back in range(1, self.changes + 1)],
        )


class UsualLevel(FeatureGroup):
    """The node's usual training reading. It says nothing once its whole history has left the training range."""

    levels: Tensor  # [3, node, channel]: the lowest, the highest and the usual reading

    def __init__(self, info: DataInfo) -> None:
        super().__init__()
        self.register_buffer("levels", info.statistics["levels"], persistent=False)
        self.width = Width(features=2 * info.num_channels, candidates=1)

    @staticmethod
    def summarise(train: Windows, info: DataInfo, mean: bool) -> dict[str, Tensor]:
        """The usual reading is the median or, for a loss that is lowest there, the mean."""
        readings = torch.cat([training_pairs(train)[1], info.node_mean[None]])
        median = readings.nanmedian(0).values
        filled = readings.where(readings.isfinite(), median)
        return {"levels": torch.stack([filled.amin(0), filled.amax(0), info.node_mean if mean else median])}

    def forward(self, rows: Rows, prepared: None) -> Features:
        lowest, highest, usual = self.levels.index_select(1, rows.trained_node)
        in_range = rows.remembered() * ((rows.history.amax(0) >= lowest) & (rows.history.amin(0) <= highest))
        usual = rows.to_scale(usual)
        return Features(
            features=[torch.stack([squash(usual / rows.usual_unit) * in_range, in_range - 1])],
            candidates=[(usual, in_range)],
        )

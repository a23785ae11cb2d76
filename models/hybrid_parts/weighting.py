"""Which rows and steps one of Hybrid's updates learns from, and how much each counts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from models.hybrid_parts.rows import Rows, Scaled
from models.training.shifts import SHIFT_LEVEL, SHIFT_SIZE

_TRAINED_STEPS = 6  # an update learns from this many steps of a longer horizon
_VALUES_IN_UPDATE, _MOST_ROWS = 2304, 1024
_WIDEST_WEIGHT = 30.0  # sizes further than this from the typical one count as this far
_SHIFTED_SPREAD = 0.1  # the weight of a shifted window for the quantiles, which would else be too wide in calm times
_LARGE_SHIFT = 6.0  # an augmented shift of this many typical changes halves a row's weight


def draw_steps(horizon: int, device: torch.device) -> Tensor:
    """The steps of one update."""
    if horizon > _TRAINED_STEPS + 1:
        return torch.randperm(horizon, device=device)[:_TRAINED_STEPS]
    return torch.arange(horizon, device=device)


@dataclass(frozen=True)
class Weighting:
    """Keeps high levels from drowning out low ones. `balance` and `most_rows` are Hybrid's `balance` and `sample`."""

    balance: float
    most_rows: int | None

    def draw_nodes(self, scaled: Scaled, steps: Tensor, mask: Tensor) -> tuple[slice | Tensor, Tensor]:
        """Each window's nodes, the large ones more often, and weights `[node, channel]` that undo that."""
        windows, nodes = len(scaled.batch), len(scaled.batch.nodes)
        importance = self._importance(scaled.usual / scaled.usual.mean(0))
        most, chance = self.most_rows or min(_MOST_ROWS, _VALUES_IN_UPDATE // len(steps)), importance.mean(1)
        if (each := max(1, round(most / windows))) >= nodes:
            return slice(None), importance / chance.mean()
        has_target = mask.view(torch.uint8).flatten(0, 1).amax(0).amax(1) + 1e-9
        drawn = torch.multinomial(chance * has_target, windows * each, replacement=True).view(windows, each)
        return drawn, importance / chance[:, None]

    def of_rows(self, rows: Rows, scaled: Scaled, context: int) -> tuple[Tensor, Tensor, Tensor]:
        """`[row, channel]`: the unit of the errors, their weight, and a further weight for those of the quantiles."""
        level, extras = rows.history[-context:].mean(0) + rows.log_offset, scaled.batch.extras
        against_usual = level / scaled.scale.span(scaled.usual[rows.node])
        unit, of_spread = level * scaled.scale.unit, torch.ones_like(level)
        if SHIFT_LEVEL in extras:
            against_usual = against_usual / extras[SHIFT_LEVEL][rows.window, rows.node]
            size = extras[SHIFT_SIZE][rows.window, rows.node]
            unit, of_spread = unit + size / _LARGE_SHIFT, of_spread.where(size == 0, _SHIFTED_SPREAD)
        return unit, self._importance(against_usual), of_spread

    def _importance(self, size: Tensor) -> Tensor:
        return size.clamp(1 / _WIDEST_WEIGHT, _WIDEST_WEIGHT) ** (1 - self.balance)

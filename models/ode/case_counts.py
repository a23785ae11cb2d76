"""Cumulative case counts as a compartmental model needs them: in a fixed order, without gaps or revisions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.errors import UserError, some

COUNTS = ("confirmed", "recovered", "deaths")
_SMALL_RISE = 10  # a handful of cases in a quiet region is news, not a revision


def count_positions(channels: tuple[str, ...]) -> list[int]:
    """Which of `COUNTS` each channel is. A lone channel of any name holds confirmed cases."""
    names = ["confirmed"] if len(channels) == 1 else [name.casefold() for name in channels]
    if "confirmed" not in names or not set(names) <= set(COUNTS) or len(set(names)) < len(names):
        raise UserError(
            f"the model reads cumulative counts named {some(COUNTS)}, and the channels are {some(channels)}",
            "rename the columns, or choose among them with --data.channels; recovered and deaths may be absent",
        )
    return [COUNTS.index(name) for name in names]


@dataclass(frozen=True, eq=False)
class CaseCounts:
    """Windows of `COUNTS`. Every tensor is `[time, count, batch, node]`.

    Attributes:
        totals: Counts that never fall, and that pass through each series' last reading.
        rises: Their steps, one fewer.
        observed: Which of the totals were reported.
    """

    totals: Tensor
    rises: Tensor
    observed: Tensor

    @classmethod
    def of(cls, batch: Batch, positions: list[int], revision: float | None) -> "CaseCounts":
        """Spread each rise over the gap before it, and put the usual rise in place of those that say nothing.

        Args:
            batch: Its channels are the counts at `positions`. The other counts are 0 and unobserved.
            positions: See `count_positions`.
            revision: A rise above this many usual rises, like any fall, corrects the past. None keeps all rises.
        """
        size, length, nodes, _ = batch.history.shape
        values = batch.history.new_zeros(length, len(COUNTS), size, nodes)
        observed = torch.zeros_like(values, dtype=torch.bool)
        values[:, positions] = batch.history.permute(1, 3, 0, 2).clamp(min=0)
        observed[:, positions] = batch.history_mask.permute(1, 3, 0, 2)

        step = torch.arange(length, device=values.device)[:, None, None, None]
        before = step.where(observed, -1).cummax(0).values[:-1]
        after = step.where(observed, length).flip(0).cummin(0).values.flip(0)[1:]
        change = values.gather(0, after.clamp(max=length - 1)) - values.gather(0, before.clamp(min=0))
        rises = change / (after - before)
        known = (before >= 0) & (after < length) & (rises >= 0)

        def mean(keep: Tensor) -> Tensor:
            return rises.where(keep, 0).sum(0) / keep.sum(0).clamp(min=1)

        if revision is not None:
            others = known & (step[1:] != 1 + rises.where(known, -1).argmax(0))  # all but the largest
            known &= (rises <= revision * mean(others) + _SMALL_RISE) | ~others.any(0)
        rises = rises.where(known, mean(known))
        last = values[-1] + rises.where(after == length, 0).sum(0)
        still_to_come = torch.cat([rises.flip(0).cumsum(0).flip(0), torch.zeros_like(rises[:1])])
        return cls(last - still_to_come, rises, observed)

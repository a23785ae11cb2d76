"""Medians of many short columns, for which `Tensor.sort` is slow: it sorts one column at a time."""

from functools import cache

import torch
from torch import Tensor

_LONGEST_NETWORK = 32  # longer columns are quicker to sort one by one


def nan_median(values: Tensor, dim: int = 0) -> Tensor:
    """The median without NaN, halfway between the middle two of an even number, and NaN where there is no value."""
    if (length := values.shape[dim]) == 1:
        return values.squeeze(dim)
    if length > _LONGEST_NETWORK:
        return (values.nanmedian(dim).values - (-values).nanmedian(dim).values) / 2  # torch takes the lower of two
    count = length - values.isnan().sum(dim, keepdim=True, dtype=torch.uint8).long()
    rows = list(values.nan_to_num(torch.inf, torch.inf, -torch.inf).unbind(dim))
    for low, high in _sorting_network(length):
        rows[low], rows[high] = rows[low].minimum(rows[high]), rows[low].maximum(rows[high])
    ordered = torch.stack(rows[: length // 2 + 1], dim)
    middle = (ordered.gather(dim, (count - 1).clamp_(min=0) >> 1) + ordered.gather(dim, count >> 1)) / 2
    return middle.masked_fill_(count == 0, torch.nan).squeeze(dim)


@cache
def _sorting_network(length: int) -> list[tuple[int, int]]:
    """Pairs of positions that sort any column when each pair is put in order in turn: Batcher's odd-even merge."""
    pairs = []
    for merged in (2**power for power in range((length - 1).bit_length())):
        for gap in (merged >> shift for shift in range(merged.bit_length())):
            for start in range(gap % merged, length - gap, 2 * gap):
                lows = range(start, min(start + gap, length - gap))
                pairs += [(low, low + gap) for low in lows if low // (2 * merged) == (low + gap) // (2 * merged)]
    return pairs

"""What a forecaster does across processes. With one process, each function is the plain calculation."""

from collections.abc import Callable

import torch
from torch import Tensor, distributed

from datamodules.batch import Batch


def rank_count() -> int:
    """How many processes train together."""
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    """A rank's sum over the ranks' mean count, so that DDP's mean gradient is that of the pooled mean."""
    return values.where(mask, 0).sum() / mean_over_ranks(mask.sum().float()).clamp(min=1 / rank_count())


def mean_over_ranks(value: Tensor) -> Tensor:
    """The mean of the ranks' values, without a gradient."""
    if (ranks := rank_count()) == 1:
        return value.detach()
    total = value.detach().clone()
    distributed.all_reduce(total)
    return total / ranks


def forecast_across_ranks(forecast: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
    """Forecast a batch that every rank holds: each does a share, and all get the whole result in order."""
    if (ranks := rank_count()) == 1:
        return forecast(batch)
    share = -(-len(batch) // ranks)
    windows = torch.arange(share, device=batch.history.device) + share * distributed.get_rank()
    mine = forecast(batch.select(windows.clamp(max=len(batch) - 1))).contiguous()
    parts = [torch.empty_like(mine) for _ in range(ranks)]
    distributed.all_gather(parts, mine)
    return torch.cat(parts)[: len(batch)]  # the repeats that evened out the shares end here

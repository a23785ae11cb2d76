"""A past for the nodes that training never saw: before its first reading, a node is taken to follow its neighbours."""

from dataclasses import replace

import torch
from torch import Tensor

from datamodules.batch import Batch
from models.core.unobserved import Links
from models.hybrid_parts.seasonal import LAGS


def with_borrowed_past(batch: Batch, is_new: Tensor, signed: Tensor) -> Batch:
    """The batch, in which a new node's history and lags begin with its neighbours', moved to its own level.

    Args:
        batch: The batch.
        is_new: bool `[node, 1]`.
        signed: `[channel]`. Such readings are moved by a difference, and the others by a ratio.
    """
    links, history, seen = Links.of(batch.graph), batch.history, batch.history_mask
    size = history.abs().mean(1, keepdim=True).where(~signed, 1)
    lends = ~is_new & seen.any(1, keepdim=True) & (size > 0)

    def theirs(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """The neighbours' mean, or else the network's, each as a share of its size. And where there is any."""
        shares, known = (values / size).where(lends, 0), known & lends
        count = known.sum(2, keepdim=True)
        network = (shares * known).sum(2, keepdim=True) / count.clamp(min=1)
        return links.mean(shares, links.weights(known), network), count > 0

    guide, count = theirs(history, torch.ones_like(seen))[0], seen.sum(1, keepdim=True)
    own, guided = ((each * seen).sum(1, keepdim=True) / count.clamp(min=1) for each in (history, guide))
    borrows = is_new & (count > 0) & lends.any(2, keepdim=True)

    def moved(values: Tensor) -> Tensor:
        # A first reading at night says little of the size by day.
        return (values + own - guided).where(signed, values * own / guided.clamp(min=0.05))

    before = borrows & (seen.cumsum(1) == 0)
    batch = replace(batch, history=moved(guide).where(before, history), history_mask=seen | before)
    if (lags := batch.lagged.get(LAGS)) is None:
        return batch
    guide, has_guide = theirs(lags.values, lags.known > 0)
    before = borrows & has_guide & (lags.known == 0)
    lags = replace(lags, values=moved(guide).where(before, lags.values), known=lags.known + before)
    return replace(batch, lagged=batch.lagged | {LAGS: lags})

"""The exchange behind `Forecaster.intervene` (Algorithm 1 of the MIP paper)."""

import math

import torch
from torch import Tensor

from datamodules.errors import UserError

USUAL_RATE = 0.25


def swap_pairs(latent: Tensor, rate: float) -> Tensor:
    """A copy of `[batch, ..., node, width]` with random pairs exchanged within each window. No entry is in two."""
    if latent.ndim not in (3, 4):
        raise UserError(
            f"`intervene` got the shape {tuple(latent.shape)}",
            "give it [batch, time, node, width] or [batch, node, width]",
        )
    flat = latent.flatten(1, -2)
    if flat.shape[1] < 2:
        raise UserError("one step of one node has nothing to swap with", "raise --data.history, or use more nodes")
    pairs = max(1, math.floor(rate * latent.shape[-2] / 2 + 1e-6))
    places = torch.rand(flat.shape[:2], device=latent.device).topk(2 * pairs).indices
    source = torch.arange(flat.shape[1], device=latent.device).expand(len(flat), -1).scatter(1, places, places.flip(1))
    return flat.gather(1, source[..., None].expand_as(flat)).view(latent.shape)

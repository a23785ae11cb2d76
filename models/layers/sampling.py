"""Histories that are sampled at arbitrary times."""

import zlib

import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.machine.devices import send


def random_samples(batch: Batch, count: int, repeatable: bool) -> Tensor:
    """The ascending positions `[batch, count]` of random samples of each window, its last among them.

    A repeatable draw depends on nothing but the time at which the window ends.
    """
    size = batch.history_times.shape
    if repeatable:
        seeds = (zlib.crc32(str(time).encode()) for time in batch.times[batch.origin.cpu().numpy()])
        generator = torch.Generator()
        lots = torch.stack([torch.rand(size[1], generator=generator.manual_seed(seed)) for seed in seeds])
    else:
        lots = torch.rand(size)
    lots[:, -1] = -1
    return send(lots, batch.history.device).argsort(dim=1)[:, :count].sort(dim=1).values


def interpolation_weights(times: Tensor, wanted: Tensor, degree: int) -> Tensor:
    """Weights `[batch, wanted, sample]` that read samples at ascending `times` `[batch, sample]` at other times.

    Each value comes from the Lagrange polynomial through the samples around it. Before the first, that one is held.
    """
    points = min(degree + 1, times.shape[1])
    wanted = wanted.clamp(min=times[:, :1])
    first = (torch.searchsorted(times.contiguous(), wanted) - points // 2).clamp(0, times.shape[1] - points)
    around = first[..., None] + torch.arange(points, device=times.device)
    knots = times.gather(1, around.flatten(1)).view_as(around)
    weights = torch.ones_like(knots)
    for shift in range(1, points):
        others = knots.roll(shift, dims=-1)
        weights *= (wanted[..., None] - others) / (knots - others)
    return weights.new_zeros(*wanted.shape, times.shape[1]).scatter_(2, around, weights)

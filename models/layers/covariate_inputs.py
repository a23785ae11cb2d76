"""A batch's covariates as standardised inputs, for any network."""

import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.covariates.covariate import CovariateInfo
from datamodules.info import DataInfo
from datamodules.machine.devices import constant

_LARGEST = 10.0  # standard deviations, so that one wild value cannot swamp a network


def encode(batch: Batch, covariate: CovariateInfo) -> Tensor:
    """One covariate as `[batch, time, node or 1, covariate.width]`, where 0 is the training data's average.

    A number is standardised. A category is one-hot, less each one's share in training, so that a new one is average.
    """
    found = batch.covariates[covariate.name]
    inputs = standardise(found.values, covariate)
    return torch.cat([inputs, ~found.mask[..., None]], dim=-1) if covariate.gaps else inputs


def standardise(values: Tensor, covariate: CovariateInfo) -> Tensor:
    """A covariate's values with one more axis, as `encode` gives them, but without the mask."""
    values = values[..., None]
    if covariate.categories is None:
        return ((values - covariate.mean) * (covariate.std and 1 / covariate.std)).clamp(-_LARGEST, _LARGEST)
    hot = values == torch.arange(len(covariate.categories), device=values.device)
    return (hot.to(values.dtype) - constant(covariate.shares, values)) * (values >= 0)


def channel_count(info: DataInfo) -> int:
    """How many channels `as_channels` gives."""
    return sum(each.width * (1 + len(_leads(info)) * (each.kind == "future")) for each in info.covariates)


def as_channels(batch: Batch, info: DataInfo) -> Tensor:
    """Every covariate as `[batch, history, node, feature]`, for networks that read only along the history.

    A static one is repeated. A future one comes again, moved back, until each step of the horizon is in view.
    """
    parts, steps = [batch.history[..., :0]], batch.history.shape[1]
    for covariate in info.covariates:
        inputs = encode(batch, covariate).to(batch.history.dtype)
        leads = [0, *_leads(info)] if covariate.kind == "future" else [0]
        parts += [inputs[:, lead : lead + steps].expand(*batch.history.shape[:3], -1) for lead in leads]
    return torch.cat(parts, dim=-1)


def _leads(info: DataInfo) -> range:
    return range(info.horizon, 0, -info.history)

"""What each covariate is worth to a trained model: how its forecasts change when that covariate is shuffled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Batch, CovariateValues
from datamodules.covariates.covariate import CovariateInfo
from datamodules.windows.gather import Windows
from models.forecaster import Forecaster

_MOST_VALUES = 100_000  # of the targets in one domain that each shuffle is scored on
_LEAST_WINDOWS = 8
_IN_FULL = 10  # so many covariates are shuffled in every window


def covariate_worth(
    model: Forecaster, windows: Windows, batch_size: int, most: int = 256, node: int | None = None
) -> list[dict[str, Any]]:
    """A row for each covariate, from up to `most` windows spread over all, at every node or at one.

    A shuffled covariate takes its values from another of the windows, or a static one from another node.
    `effect` is the forecast's mean change, and `worth` is by how many percent the MAE grows. Of more than ten
    covariates, each is tried on a share of the windows, and the ten with the largest effect on all.
    """
    fitting = _MOST_VALUES // (windows.horizon * len(windows.nodes) * len(windows.channels))
    count = min(most, len(windows), max(_LEAST_WINDOWS, fitting))
    origins = windows.origins[np.linspace(0, len(windows) - 1, count).astype(int)]
    rng, covariates = np.random.default_rng(0), model.info.covariates
    donors, nodes = origins[_derangement(count, rng)], slice(None) if node is None else slice(node, node + 1)

    def measure(tried: np.ndarray) -> Tensor:
        """From a mask `[window, covariate]` to sums `[covariate, 4]`: errors, shuffled errors, changes and counts."""
        sums = torch.zeros(len(covariates), 4, dtype=torch.float64)
        for first in range(0, count, batch_size):
            part = slice(first, first + batch_size)
            batch, other = (windows.batch(each[part]).to(model.device) for each in (origins, donors))
            own, pairs = _point(model, batch)[:, :, nodes], torch.from_numpy(np.argwhere(tried[part].T))
            for which, rows in (each.T for each in pairs.split(batch_size) if len(each)):
                rows = rows.to(model.device)
                shuffled = _shuffled(batch.select(rows), other.select(rows), covariates, which.numpy(), rng)
                point, (target, mask) = _point(model, shuffled)[:, :, nodes], (x[:, :, nodes] for x in shuffled.truth())
                parts = torch.stack([own[rows] - target, point - target, point - own[rows], torch.ones_like(point)], 1)
                sums.index_add_(0, which, parts.abs().where(mask[:, None], 0).flatten(2).sum(2).cpu().double())
        return sums

    # A forecast's cost grows with the covariates, so their number must not also multiply the forecasts.
    share = max(1, count * _IN_FULL // max(_IN_FULL, len(covariates)))
    tried = np.stack([rng.permutation(count) < share for _ in covariates], axis=1)
    sums = measure(tried)
    if share < count:
        strongest = (sums[:, 2] / sums[:, 3].clamp(min=1)).argsort(descending=True, stable=True)[:_IN_FULL].numpy()
        sums += measure(~tried & np.isin(np.arange(len(covariates)), strongest))
    return [
        {
            "covariate": each.name,
            "kind": each.kind,
            "effect": effect / values,
            "mae": own / values,
            "shuffled_mae": error / values,
            "worth": 100 * (error / own - 1) if own else None,
        }
        for each, (own, error, effect, values) in zip(covariates, sums.tolist(), strict=True)
        if values
    ]


def _derangement(count: int, rng: np.random.Generator) -> np.ndarray:
    """A random order in which, of two or more, none keeps its place."""
    order = rng.permutation(count)
    return np.roll(order, 1)[np.argsort(order)]


def _shuffled(
    batch: Batch, other: Batch, covariates: Sequence[CovariateInfo], which: np.ndarray, rng: np.random.Generator
) -> Batch:
    """The batch, in each of whose windows one covariate is as the other batch has it."""
    changed = {}
    for index in np.unique(which):
        own, new = (each.covariates[covariates[index].name] for each in (batch, other))
        if own.kind == "static":
            orders = np.stack([_derangement(new.values.shape[2], rng) for _ in range(len(other))])
            order = torch.from_numpy(orders)[:, None].to(new.values.device)
            new = CovariateValues("static", new.values.gather(2, order), new.mask.gather(2, order))
        chosen = torch.from_numpy(which == index).to(own.values.device)[:, None, None]
        values, mask = new.values.where(chosen, own.values), new.mask.where(chosen, own.mask)
        changed[covariates[index].name] = CovariateValues(own.kind, values, mask)
    return replace(batch, covariates=batch.covariates | changed)


@torch.no_grad()
def _point(model: Forecaster, batch: Batch) -> Tensor:
    """The model's own forecast, on this rank alone."""
    output = model.eval()(batch.inputs()).float()
    return output if output.ndim == 4 else output.sort(-1).values[..., model.loss.quantiles.index(0.5)]

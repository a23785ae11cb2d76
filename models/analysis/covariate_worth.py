"""What each covariate is worth to a trained model: how its forecasts change when that covariate is shuffled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Batch, CovariateValues
from datamodules.covariates.covariate import CovariateInfo
from datamodules.windows import Windows
from models.forecaster import Forecaster

_MOST_VALUES = 100_000  # of the targets in one domain that each shuffle is scored on
_LEAST_WINDOWS = 8


def covariate_worth(
    model: Forecaster, windows: Windows, batch_size: int, most: int = 256, node: int | None = None
) -> list[dict[str, Any]]:
    """A row for each covariate, from up to `most` windows spread over all, at every node or at one.

    A shuffled covariate takes its values from another of the windows, or a static one from another node.
    `effect` is the forecast's mean change, and `worth` is by how many percent the MAE grows.
    """
    fitting = _MOST_VALUES // (windows.horizon * len(windows.nodes) * len(windows.channels))
    count = min(most, len(windows), max(_LEAST_WINDOWS, fitting))
    origins = windows.origins[np.linspace(0, len(windows) - 1, count).astype(int)]
    rng, covariates = np.random.default_rng(0), model.info.covariates
    donors, nodes = origins[_derangement(count, rng)], slice(None) if node is None else slice(node, node + 1)
    sums = torch.zeros(1 + len(covariates), 3, dtype=torch.float64)  # errors, changes and counts
    for first in range(0, count, batch_size):
        batch, other = (windows.batch(each[first : first + batch_size]).to(model.device) for each in (origins, donors))
        target, mask = (each[:, :, nodes] for each in batch.truth())
        points = [_point(model, batch, changed)[:, :, nodes] for changed in _shuffles(covariates, other, rng)]
        for row, point in enumerate(points):
            parts = ((point - target).abs()[mask].sum(), (point - points[0]).abs()[mask].sum(), mask.sum())
            sums[row] += torch.tensor([float(part) for part in parts], dtype=torch.float64)
    if not sums[0, 2]:
        return []
    (own, _), *shuffled = (sums[:, :2] / sums[:, 2:]).tolist()
    return [
        {
            "covariate": each.name,
            "kind": each.kind,
            "effect": effect,
            "mae": own,
            "shuffled_mae": error,
            "worth": 100 * (error / own - 1) if own else None,
        }
        for each, (error, effect) in zip(covariates, shuffled, strict=True)
    ]


def _derangement(count: int, rng: np.random.Generator) -> np.ndarray:
    """A random order in which, of two or more, none keeps its place."""
    order = rng.permutation(count)
    return np.roll(order, 1)[np.argsort(order)]


def _shuffles(
    covariates: Sequence[CovariateInfo], other: Batch, rng: np.random.Generator
) -> list[dict[str, CovariateValues]]:
    """No change, and then each covariate as another batch has it."""
    changes: list[dict[str, CovariateValues]] = [{}]
    for each in covariates:
        values = other.covariates[each.name]
        if each.kind == "static":
            orders = np.stack([_derangement(values.values.shape[2], rng) for _ in range(len(other))])
            index = torch.from_numpy(orders)[:, None].to(values.values.device)
            values = CovariateValues("static", values.values.gather(2, index), values.mask.gather(2, index))
        changes.append({each.name: values})
    return changes


@torch.no_grad()
def _point(model: Forecaster, batch: Batch, changed: dict[str, CovariateValues]) -> Tensor:
    """The model's own forecast, on this rank alone."""
    output = model.eval()(replace(batch.inputs(), covariates=batch.covariates | changed)).float()
    return output if output.ndim == 4 else output.sort(-1).values[..., model.loss.quantiles.index(0.5)]

"""A batch's covariates as columns of a table for trees."""

import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.info import DataInfo

Columns = dict[str, Tensor]
_LAGS, _SPANS = (1, 2), (3, 7)  # steps before the origin, and steps that are averaged


def covariate_columns(batch: Batch, info: DataInfo) -> tuple[Columns, Columns]:
    """The features `[batch, 1, node or 1, 1]` that all steps share, and the others `[batch, step, node or 1, 1]`.

    Each category is a number of its own, 0 or 1. What is missing, or a new category, is NaN.
    """
    shared: Columns = {}
    stepwise: Columns = {}
    steps = batch.history.shape[1]
    for covariate in info.covariates:
        found, labels = batch.covariates[covariate.name], covariate.categories
        values = found.values.where(found.mask, torch.nan)[..., None]
        numbers = {covariate.name: values}
        if labels is not None:
            hot = ((values == code).float().where(values >= 0, torch.nan) for code in range(len(labels)))
            numbers = dict(zip((f"{covariate.name} is {label or 'blank'}" for label in labels), hot, strict=True))
        for name, each in numbers.items():
            if covariate.kind == "static":
                shared[f"{name} (static)"] = each
                continue
            shared |= _of_history(name, each[:, :steps])
            if covariate.kind == "future":
                stepwise |= _of_horizon(name, each, steps)
    return shared, stepwise


def _of_history(name: str, values: Tensor) -> Columns:
    last, mean = values[:, -1:], values.nanmean(1, keepdim=True)
    columns = {f"{name}: at the origin": last, f"{name}: history's mean": mean, f"{name}: against that": last - mean}
    columns |= {f"{name}: lag {lag}": values[:, -1 - lag, None] for lag in _LAGS if lag < values.shape[1]}
    spans = (span for span in _SPANS if span < values.shape[1])
    return columns | {f"{name}: mean of {span} steps": values[:, -span:].nanmean(1, keepdim=True) for span in spans}


def _of_horizon(name: str, values: Tensor, history: int) -> Columns:
    ahead = values[:, history:]
    return {
        f"{name}: at the step": ahead,
        f"{name}: a step earlier": values[:, history - 1 : -1],
        f"{name}: mean up to the step": ahead.nan_to_num().cumsum(1) / (~ahead.isnan()).cumsum(1),
        f"{name}: change since the origin": ahead - values[:, history - 1, None],
    }

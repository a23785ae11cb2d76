"""The shift monitor's watch on covariates: values beyond the source's range, new categories and new gaps."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from datamodules.covariates.covariate import Covariate
from datamodules.windows.gather import Windows
from models.analysis.running_statistics import highest, rolling_mean

WHOLE_NETWORK = "(all)"  # the node of an alarm about a network-wide covariate
_SPANS = (1, 12)  # steps that a level is averaged over
COVARIATE_REACH = _SPANS[-1]
_MARGIN = 0.5  # standard deviations beyond the source's extremes
_CERTAIN = 2.0  # the severity of an alarm that has no size


def covariate_limits(train: Windows, steps: np.ndarray) -> dict[str, Tensor]:
    """For each number among the covariates, the extremes `[node]` of its levels over some training steps."""
    limits = {}
    for covariate in (each for each in train.covariates.inputs if each.categories is None):
        values, bounds = _values(train, covariate, steps), covariate.info and covariate.info.bounds
        values = values.clamp(*bounds) if bounds else values  # a wild value would silence the alarm
        for key, _, level in _levels(covariate, values, [span for span in _SPANS if len(steps) >= 4 * span]):
            found = highest(level)[:, 0]
            limits[key] = found.where(found.isfinite(), found.max()).expand(len(train.nodes)).clone()
    return limits


def covariate_severities(
    windows: Windows, covariate: Covariate, steps: np.ndarray, limits: dict[str, Tensor]
) -> dict[str, Tensor]:
    """For each kind of alarm, `[step, node or 1, 1]`, which is above 1 where it sounds."""
    info, values = covariate.info, _values(windows, covariate, steps)
    assert info is not None
    severity = {} if info.gaps or covariate.fill else {"covariate missing": _CERTAIN * values.isnan()}
    if info.categories is not None:
        return severity | ({"new category": _CERTAIN * (values < 0)} if sum(info.shares) > 1 - 1e-6 else {})
    margin = _MARGIN * info.std or 1e-6 * max(1.0, abs(info.mean))
    for key, side, level in _levels(covariate, values, list(_SPANS)):
        if key in limits:
            limit = limits[key].cpu()
            excess = (level - (limit if level.shape[1] > 1 else limit.max(0, keepdim=True).values)[:, None]) / margin
            kind = f"covariate {side} the source's range"
            severity[kind] = torch.fmax(severity.get(kind, excess), excess)
    return severity


def _values(windows: Windows, covariate: Covariate, steps: np.ndarray) -> Tensor:
    return torch.from_numpy(windows.covariates.read(covariate.name, steps, np.zeros(1, int))).transpose(1, 2)


def _levels(covariate: Covariate, values: Tensor, spans: list[int]) -> Iterator[tuple[str, str, Tensor]]:
    for side, signed in (("above", values), ("below", -values)):
        for span in spans:
            yield f"covariate {covariate.name} {side} {span}", side, rolling_mean(signed, span)

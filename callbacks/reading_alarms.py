"""The shift monitor's limits for readings and errors, `[time, node, channel]`, and how far they are passed."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from models.analysis.running_statistics import flat_run, highest, rolling_max, rolling_mean, usual_longest_run

_LEVEL_SPANS = (1, 12, 96)  # steps that a level is averaged over
_ERROR_SPAN, _ERROR_MARGIN = 12, 1.5
_SHORTEST_STUCK, _STUCK_MARGIN = 12, 2
_BLOCK_VALUES = 500_000


def node_blocks(values: Tensor) -> list[slice]:
    """Ranges of nodes that are small enough to work on. Running statistics take many times their input's memory."""
    size = max(1, _BLOCK_VALUES // values[:, 0].numel())
    return [slice(first, first + size) for first in range(0, values.shape[1], size)]


def range_limits(values: Tensor, margin: Tensor) -> dict[str, Tensor]:
    """From training readings, each node's longest usual flat run, and its extreme levels widened by a margin."""
    longest = _STUCK_MARGIN * usual_longest_run(flat_run(values))
    limits = {"margin": margin, "flat": longest.clamp(min=_SHORTEST_STUCK)}
    for name, _, level in _levels(values, [span for span in _LEVEL_SPANS if len(values) >= 4 * span]):
        limits[name] = (highest(level) + margin).nan_to_num(neginf=torch.inf)
    return limits


def error_limits(errors: Tensor) -> dict[str, Tensor]:
    """From the errors of validation, each node's limit, if there are windows enough."""
    if len(errors) < 2 * _ERROR_SPAN:
        return {}
    worst = torch.cat([highest(rolling_mean(errors[:, nodes], _ERROR_SPAN)) for nodes in node_blocks(errors)])
    limit = _ERROR_MARGIN * torch.maximum(worst, worst.median(0).values)  # a lucky node gets the usual limit
    return {"error": limit.where(limit > 0, torch.inf)}


def severities(
    values: Tensor, steps: np.ndarray, errors: Tensor, origins: np.ndarray, limits: dict[str, Tensor]
) -> dict[str, Tensor]:
    """For each kind of alarm, a tensor like `values` that is above 1 where it sounds.

    `values` are the readings at `steps`, and `errors` are those of the windows at `origins`.
    """
    severity = {"stuck": _whole_run(flat_run(values)) / limits["flat"]}
    for name, side, level in _levels(values, [span for span in _LEVEL_SPANS if f"above {span}" in limits]):
        excess, kind = 1 + (level - limits[name]) / limits["margin"], f"{side} the source's range"
        severity[kind] = torch.fmax(severity[kind], excess) if kind in severity else excess
    if "error" in limits:  # dated by each window's first target step
        ratio, known = rolling_mean(errors, _ERROR_SPAN) / limits["error"], np.isin(origins + 1, steps)
        severity["large errors"] = torch.zeros_like(values)
        severity["large errors"][np.searchsorted(steps, origins[known] + 1)] = ratio[torch.from_numpy(known)]
    return severity


def _levels(values: Tensor, spans: list[int]) -> Iterator[tuple[str, str, Tensor]]:
    """Named running statistics, each signed so that it grows as the readings move to its side."""
    means = {span: rolling_mean(values, span) for span in spans}
    for side, sign in (("above", 1), ("below", -1)):
        for span, mean in means.items():
            yield f"{side} {span}", side, sign * mean
        if _LEVEL_SPANS[-1] in spans:  # a jam lowers the mean for hours, but only a shift keeps the best step low too
            yield f"{side} throughout", side, -rolling_max(-sign * values, _LEVEL_SPANS[-1])


def _whole_run(run: Tensor) -> Tensor:
    """From the steps so far in each flat run to the length of the whole run."""
    number = (run == 1).cumsum(0) - 1
    return torch.zeros_like(run).scatter_add(0, number, torch.ones_like(run)).gather(0, number)

"""The shift monitor's limits for readings and errors, `[time, node, channel]`, and how far they are passed."""

from collections.abc import Iterator

import torch
from torch import Tensor

from models.analysis.running_statistics import flat_run, highest, rolling_max, rolling_mean, usual_longest_run
from models.online.driver import State

_LEVEL_SPANS = (1, 12, 96)  # steps that a level is averaged over
_ERROR_SPAN, _ERROR_MARGIN = 12, 1.5
_SHORTEST_STUCK, _STUCK_MARGIN = 12, 2
_BLOCK_VALUES = 500_000

STUCK = "stuck"
REACH = _LEVEL_SPANS[-1]
ERRORS_WANTED = 2 * _ERROR_SPAN  # before one forecast, so that a few rows can have an alarm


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


class Monitor:
    """Holds rows and errors against their limits. A row's alarms depend on no later row, so any blocks give the same.

    Args:
        limits: Those of `range_limits` and `error_limits`.
    """

    def __init__(self, limits: dict[str, Tensor]) -> None:
        self.limits, blank = limits, torch.zeros_like(limits["margin"])
        self.rows = self.errors = blank.expand(0, -1, -1)  # the latest, as far as the longest span reaches
        self.run = blank  # for how many steps the last row's values have been the same

    def apply(self, rows: Tensor, errors: Tensor, at: Tensor, nodes: slice = slice(None)) -> dict[str, Tensor]:
        """For each kind of alarm, `[time, node, channel]` for some of the nodes, which is above 1 where it sounds.

        Args:
            rows: The rows that follow the state's.
            errors: The errors at some of them, of forecasts one step ahead.
            at: Which rows those are.
            nodes: The nodes to examine.
        """
        limits, known = {name: each[nodes] for name, each in self.limits.items()}, len(self.rows)
        severity = {STUCK: self._runs(rows, nodes) / limits["flat"]}
        values = torch.cat([self.rows[:, nodes], rows[:, nodes]])
        for name, side, level in _levels(values, [span for span in _LEVEL_SPANS if f"above {span}" in limits], known):
            excess, kind = 1 + (level - limits[name]) / limits["margin"], f"{side} the source's range"
            severity[kind] = torch.fmax(severity[kind], excess) if kind in severity else excess
        if "error" in limits:
            means = rolling_mean(torch.cat([self.errors[:, nodes], errors[:, nodes]]), _ERROR_SPAN, len(self.errors))
            severity["large errors"] = torch.zeros_like(severity[STUCK]).index_copy_(0, at, means / limits["error"])
        return severity

    def update(self, rows: Tensor, errors: Tensor) -> None:
        """Move past some rows."""
        self.run = torch.cat([self._runs(rows, nodes)[-1] for nodes in node_blocks(rows)])
        self.rows = torch.cat([self.rows, rows[1 - REACH :]])[1 - REACH :].clone()
        self.errors = torch.cat([self.errors, errors[1 - _ERROR_SPAN :]])[1 - _ERROR_SPAN :].clone()

    def _runs(self, rows: Tensor, nodes: slice) -> Tensor:
        run = flat_run(torch.cat([self.rows[-1:, nodes], rows[:, nodes]]))
        if not len(self.rows):
            return run
        unbroken = run == torch.arange(1, len(run) + 1)[:, None, None]
        return (run + unbroken * (self.run[nodes] - 1))[1:]

    def state(self) -> State:
        return {"rows": self.rows, "errors": self.errors, "run": self.run}  # none is ever changed in place

    def load(self, state: State) -> None:
        self.rows, self.errors, self.run = state["rows"], state["errors"], state["run"]


def _levels(values: Tensor, spans: list[int], first: int = 0) -> Iterator[tuple[str, str, Tensor]]:
    """Named running statistics from step `first` on, each signed so that it grows as the readings move to its side."""
    means = {span: rolling_mean(values, span, first) for span in spans}
    for side, sign in (("above", 1), ("below", -1)):
        for span, mean in means.items():
            yield f"{side} {span}", side, sign * mean
        if REACH in spans:  # a jam lowers the mean for hours, but only a shift keeps the best step low too
            least = -rolling_max(-sign * values, REACH, first)
            yield f"{side} throughout", side, least.where(means[REACH].isfinite(), torch.nan)


def whole_runs(values: Tensor) -> Tensor:
    """In hindsight, the whole length of the flat run that each value is part of."""
    run = flat_run(values)
    number = (run == 1).cumsum(0) - 1
    return torch.zeros_like(run).scatter_add(0, number, torch.ones_like(run)).gather(0, number)

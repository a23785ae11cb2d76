"""What a model knows about the data that it was built for. A checkpoint holds all of it."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Edges
from datamodules.covariates.covariate import CovariateInfo
from datamodules.schema import Schema
from datamodules.stored.step_marks import Marks
from datamodules.time.clock import step_seconds
from datamodules.time.days_off import DaysOff


@dataclass(frozen=True, eq=False)
class DataInfo:
    """The shape of a forecasting task, with statistics from its training steps and nodes alone.

    Attributes:
        nodes: The ids of the nodes that training saw.
        channels: The channels' names.
        history: Steps in.
        horizon: Steps out.
        frequency: A pandas frequency, or the spacing of numeric times.
        graph: The links between `nodes`.
        mean: `[channel]`.
        std: `[channel]`, never 0.
        node_mean: `[node, channel]`.
        node_std: `[node, channel]`, 0 for a constant node.
        attributes: Fixed values `[node]`, such as "population".
        covariates: The covariates that the model reads, in the order of their names.
        statistics: What the model's own `summarise` returned.
        days_off: The weekend and the holidays.
        zone: The time zone whose clock the calendar follows, "" for times without one, or None where it is not known.
        offset: float64 `[node, channel]`, what is subtracted from the readings; see `datamodules.offsets`.
        learnt: The marks of the steps that the weights learnt from, for each table that they were trained on.
        held_out: The marks of the validation steps.
        every_row: Whether training took those too, so that none of them shows the model's errors.
        schema: How the series was read, and so how later tables are.
    """

    nodes: tuple[str, ...]
    channels: tuple[str, ...]
    history: int
    horizon: int
    frequency: str | float
    graph: Edges
    mean: Tensor
    std: Tensor
    node_mean: Tensor
    node_std: Tensor
    attributes: dict[str, Tensor] = field(default_factory=dict)
    statistics: dict[str, Tensor] = field(default_factory=dict)
    days_off: DaysOff = field(default_factory=DaysOff)
    covariates: tuple[CovariateInfo, ...] = ()
    zone: str | None = None
    learnt: list[Marks] = field(default_factory=lambda: [{}])
    held_out: Marks = field(default_factory=dict)
    every_row: bool = False
    offset: Tensor | None = None
    schema: Schema | None = None

    @property
    def num_nodes(self) -> int:
        return len(self.nodes)

    @property
    def num_channels(self) -> int:
        return len(self.channels)

    @property
    def step_seconds(self) -> float | None:
        """A step's length, or None where the times are not dates."""
        return step_seconds(self.frequency)

    def for_nodes(self, values: Tensor, default: Tensor, nodes: tuple[str, ...]) -> Tensor:
        """From a row for each training node to a row for each of `nodes`. A new node takes `default`."""
        rows = torch.cat([values, default[None]])
        return rows[:-1] if nodes == self.nodes else rows[self.places_of(nodes)]

    def places_of(self, nodes: tuple[str, ...]) -> np.ndarray:
        """Each node's place among those of training, or -1. The result is shared, so do not change it."""
        return _positions(tuple(nodes), self.nodes)

    def is_new(self, nodes: tuple[str, ...]) -> Tensor:
        """bool `[node]`: those of which training saw no reading, whether or not it knew their names."""
        unread = ((self.node_std == 0) & (self.node_mean == self.mean)).all(1).cpu()
        return self.for_nodes(unread, torch.tensor(True), nodes)

    def fallback_values(self, nodes: tuple[str, ...]) -> np.ndarray:
        """What stands in for a node's readings before its first: its training mean, or all nodes' for a new node."""
        return self.for_nodes(self.node_mean, self.mean, nodes).numpy()

    def offsets_for(self, nodes: tuple[str, ...]) -> np.ndarray:
        """`[node, channel]`: the offsets of training, and NaN for a new node."""
        known = torch.zeros_like(self.node_mean, dtype=torch.float64) if self.offset is None else self.offset
        return self.for_nodes(known, known.new_full((self.num_channels,), torch.nan), nodes).numpy()

    def other_marks(self, other: "DataInfo") -> list[Marks]:
        """Those of `learnt` that another task does not have."""
        return [ours for ours in self.learnt if not any(_equal(ours, theirs) for theirs in other.learnt)]

    def equals(self, other: "DataInfo", statistics: bool = True) -> bool:
        """Whether both describe the same task and data, with or without regard to the model's own statistics."""
        ignored = {} if statistics else {"statistics": None}
        return other is self or _equal(self.state() | ignored, other.state() | ignored)

    def state(self) -> dict[str, Any]:
        """The same as tensors and plain values."""
        graph = {"index": self.graph.index, "weight": self.graph.weight}
        covariates = tuple(dict(vars(each)) for each in self.covariates)
        parts = {"graph": graph, "days_off": dict(vars(self.days_off)), "covariates": covariates}
        return {**vars(self), **parts, "schema": self.schema and self.schema.state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "DataInfo":
        graph = Edges(len(state["nodes"]), state["graph"]["index"], state["graph"]["weight"])
        state = state | {"covariates": tuple(CovariateInfo(**each) for each in state.get("covariates", ()))}
        state["schema"] = Schema.from_state(state["schema"]) if state.get("schema") else None
        return cls(**{**state, "graph": graph, "days_off": DaysOff(**state.get("days_off", {}))})


@lru_cache(maxsize=2)  # every batch of a pass asks for the same
def _positions(nodes: tuple[str, ...], among: tuple[str, ...]) -> np.ndarray:
    position = {node: i for i, node in enumerate(among)}
    return np.array([position.get(node, -1) for node in nodes], dtype=np.int64)


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_equal(first[key], second[key]) for key in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_equal, first, second))
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first is second or torch.equal(first.cpu().nan_to_num(), second.cpu().nan_to_num())
    return type(first) is type(second) and first == second

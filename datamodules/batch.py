"""The one kind of batch that every model reads."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from datamodules.covariates.covariate import Kind
from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.machine.devices import packed, send, send_together

T = TypeVar("T")


@dataclass(eq=False)
class Edges:
    """A graph as tensors: `index` is `[2, edge]`, from and to, without self-loops; `weight` is `[edge]`."""

    num_nodes: int
    index: Tensor
    weight: Tensor
    _derived: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, graph: Graph) -> "Edges":
        return cls(graph.num_nodes, torch.tensor(graph.edge_index), torch.tensor(graph.weight))

    def cached(self, key: Hashable, derive: Callable[[], T]) -> T:
        """Something that depends on the graph alone, such as a normalised adjacency, computed once in float32."""
        if key not in self._derived:
            with torch.inference_mode(False), torch.autocast(self.index.device.type, enabled=False):
                self._derived[key] = derive()
        return self._derived[key]

    def to(self, device: torch.device) -> "Edges":
        if self.index.device == device:
            return self

        def move() -> Edges:
            known: dict[Hashable, Any] = {"undirected": self.is_undirected()}  # asked here, to avoid a sync
            return Edges(self.num_nodes, send(self.index, device), send(self.weight, device), known)

        return self.cached(device, move)

    def is_undirected(self) -> bool:
        """Whether every edge has its reverse, with the same weight."""

        def compare() -> bool:
            there, back = ((start * self.num_nodes + end).sort() for start, end in (self.index, self.index.flip(0)))
            return there.values.equal(back.values) and self.weight[there.indices].equal(self.weight[back.indices])

        return self.cached("undirected", compare)

    def dense(self) -> Tensor:
        """The `[from, to]` weight matrix, for methods that are defined on it."""
        return self.weight.new_zeros(self.num_nodes, self.num_nodes).index_put_(tuple(self.index), self.weight)


@dataclass(frozen=True, eq=False)
class CovariateValues:
    """One covariate in a batch, in its original units.

    Attributes:
        kind: A past covariate has the history's steps, a future one those and the queries', and a static one has one.
        values: `[batch, time, node]`, with one node if it is network-wide. A category is its position in
            `CovariateInfo.categories`, or -1. A gap is carried forward within its window, or is the training mean.
            A number far beyond the training range is cut back; see `datamodules.covariates.wild`.
        mask: True where `values` was observed.
    """

    kind: Kind
    values: Tensor
    mask: Tensor

    def map(self, change: Callable[[Tensor], Tensor]) -> "CovariateValues":
        return CovariateValues(self.kind, change(self.values), change(self.mask))


@dataclass(eq=False)
class Lagged:
    """Readings from earlier cycles, each held once however many lags share it.

    Attributes:
        values: `[batch, time, node, channel]`, 0 where there is no reading.
        known: The same shape: 1 where there is a reading, else 0.
        times: `[batch, time]` in steps from the origin, none after it.
        index: `[batch, lag, position]`, where along `time` each lag of each position lies.
    """

    values: Tensor
    known: Tensor
    times: Tensor
    index: Tensor


@dataclass(eq=False)
class Batch:
    """Windows of a series, in original units. Every tensor's first axis is the window.

    Attributes:
        history: `[batch, time, node, channel]`, finite: gaps are carried forward.
        history_mask: True where `history` was observed.
        history_times: `[batch, time]` in steps from the origin, ending at 0.
        query_times: `[batch, step]` in steps from the origin: 1, 2, ... unless other times were asked for.
        history_calendar: `[batch, time, 5]`; see `datamodules.time.clock.full_calendar`.
        query_calendar: `[batch, step, 5]`.
        origin: `[batch]`, the index of each window's last history step in the series.
        graph: The links between this batch's nodes.
        nodes: The nodes' ids.
        times: The times of the whole series, which `origin` indexes.
        extras: What only some models need, by name.
        lagged: Readings from before the history that a model asked for, by name; see `datamodules.windows.lags`.
        target: `[batch, step, node, channel]`, finite. A model's `forward` gets None.
        target_mask: True where `target` is to be scored. A model's `forward` gets None.
        domains: bool `[batch]` for each domain that is scored on these nodes.
        covariates: By name. They include "holiday" and "population" where the data has those.
        offset: float64 `[node, channel]`. Readings too large for float32 come less this; see `datamodules.offsets`.
    """

    history: Tensor
    history_mask: Tensor
    history_times: Tensor
    query_times: Tensor
    history_calendar: Tensor
    query_calendar: Tensor
    origin: Tensor
    graph: Edges
    nodes: tuple[str, ...]
    times: pd.Index
    extras: dict[str, Tensor] = field(default_factory=dict)
    target: Tensor | None = None
    target_mask: Tensor | None = None
    domains: dict[str, Tensor] = field(default_factory=dict)
    covariates: dict[str, CovariateValues] = field(default_factory=dict)
    lagged: dict[str, Lagged] = field(default_factory=dict)
    offset: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.history)

    def inputs(self) -> "Batch":
        """The batch as a forecast may see it."""
        return replace(self, target=None, target_mask=None, domains={})

    def truth(self) -> tuple[Tensor, Tensor]:
        """The target and its mask."""
        if self.target is None or self.target_mask is None:
            raise RuntimeError(
                "the target is hidden from forward() and Stage.apply(): see losses() and Stage.observe()"
            )
        return self.target, self.target_mask

    def plus_offset(self, values: Tensor) -> Tensor:
        """Values `[batch, time, node, channel, ...]` as readings: in float64 on the CPU, where there is an offset."""
        if self.offset is None:
            return values
        return values.cpu().double() + torch.from_numpy(self.offset).view(*self.offset.shape, *[1] * (values.ndim - 4))

    def extra(self, name: str, fix: str) -> Tensor:
        """An extra that a model cannot do without. `fix` tells the user how to supply it."""
        if name not in self.extras:
            raise UserError(f"the model needs {name!r}, and the data has none", fix)
        return self.extras[name]

    def window_name(self, window: int) -> str:
        """How to name one window in a message."""
        origin = int(self.origin[window])
        return f"the window that ends at {self.times[origin]} (step {origin})"

    def select(self, windows: Tensor | slice) -> "Batch":
        """Some of the windows."""
        return self._map(lambda tensor: tensor[windows])

    def to(self, device: torch.device, non_blocking: bool = False) -> "Batch":
        """The batch on a device, sent as one copy and, where the device allows, without a host-device sync."""
        if self.origin.device == (device := torch.device(device)):
            return self
        tensors = self.tensors()
        on_host = [x.is_cpu and not x.requires_grad for x in tensors]
        sent = iter(send_together([*compress(tensors, on_host)], device) if any(on_host) else ())
        moved = (
            next(sent) if plain else x.to(device, non_blocking=non_blocking)
            for x, plain in zip(tensors, on_host, strict=True)
        )
        return replace(self.holding(moved), graph=self.graph.to(device))

    def packed(self, device: torch.device) -> "Batch":
        """The batch, still on the host, laid out so that `to(device)` has only to start the copy."""
        return self.holding(packed(self.tensors(), device))

    def tensors(self) -> list[Tensor]:
        """All that it holds, but the graph's."""
        found: list[Tensor] = []

        def note(tensor: Tensor) -> Tensor:
            found.append(tensor)
            return tensor

        self._map(note)
        return found

    def holding(self, tensors: Iterable[Tensor]) -> "Batch":
        """The batch with other tensors, given in the order of `tensors`."""
        remaining = iter(tensors)
        return self._map(lambda _: next(remaining))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        changed: dict[str, Any] = {name: change(x) for name, x in vars(self).items() if isinstance(x, Tensor)}
        for group in ("extras", "domains"):
            changed[group] = {name: change(x) for name, x in getattr(self, group).items()}
        changed["covariates"] = {name: each.map(change) for name, each in self.covariates.items()}
        changed["lagged"] = {name: Lagged(*map(change, vars(each).values())) for name, each in self.lagged.items()}
        return replace(self, **changed)

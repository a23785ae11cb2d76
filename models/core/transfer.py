"""A checkpoint's weights as the start of training on new data, whose nodes and links may differ.

No model says which axes of its weights belong to nodes or links. They are the axes that change with the network.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Edges
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import some
from datamodules.graph import Graph
from datamodules.info import DataInfo
from datamodules.needs import Needs
from datamodules.series import Series
from datamodules.splits.base import Partition, Split
from models.core.checkpoint import Checkpoint, info_of, restore_weights

if TYPE_CHECKING:
    from models.forecaster import Forecaster


def untrained_copy(model: "Forecaster") -> "Forecaster":
    """A model with the same arguments, not yet built."""
    return type(model)(**deepcopy(model.init_args))


def start_from(model: "Forecaster", checkpoint: Checkpoint, data: NetworkDataModule, origin: object) -> list[str]:
    """Build the model for the data, with the checkpoint's weights and scaling. Return notes for the user."""
    old = info_of(checkpoint)
    data.meet(Needs(trained_on=old))
    new = data.prepared.info
    info = replace(old, graph=new.graph, attributes=new.attributes, days_off=new.days_off, zone=new.zone)
    info = replace(info, covariates=new.covariates)  # the old scaling, with the new nodes' static values
    if not old.is_learnt(data.prepared.series.times[data.prepared.plan.partition.train]).all() or new.every_row:
        info = replace(info, learnt_until=new.learnt_until, every_row=new.every_row)
    if new.nodes == old.nodes and torch.equal(new.graph.index, old.graph.index):
        _load(model, checkpoint, info, checkpoint["state_dict"], origin)
        return []

    model.learn_statistics(new, data.train_windows())
    nodes, links = _axes(model, old, data)
    own = {"node_mean": new.node_mean, "node_std": new.node_std}
    moments = {name: _carry(getattr(old, name), values, {0: nodes}) for name, values in own.items()}
    statistics = {
        name: _statistic(name, values, model.info.statistics.get(name), nodes)
        for name, values in old.statistics.items()
    }
    model.configure(info := replace(info, nodes=new.nodes, statistics=statistics, **moments))  # type: ignore[arg-type]

    weights, parameters, fresh = (
        dict(checkpoint["state_dict"]),
        dict(model.named_parameters(remove_duplicate=False)),
        [],
    )
    for name, start in model.state_dict().items():
        if (stored := weights.get(name)) is None:
            continue
        axes = nodes.find(name, stored, start) | links.find(name, stored, start)
        if not _alike(stored, start, axes) or (axes and name not in parameters):  # a buffer describes its network
            weights[name] = start
            fresh += [name] * (name in parameters)
        else:
            by_node = [axis for axis, kind in axes.items() if kind is nodes]
            typical = (
                stored.mean(by_node[0], keepdim=True).expand_as(start) if len(by_node) == len(axes) == 1 else start
            )
            weights[name] = _carry(stored, typical, axes)
    _load(model, checkpoint, info, weights, origin)
    return _notes(old, new, links, fresh)


@dataclass(frozen=True, eq=False)
class _Members:
    """The nodes or the links of the new network.

    Attributes:
        places: Where each was in the old network, or -1.
        before: How many the old network had.
        probe: The shapes of the weights and statistics with one member fewer, where equal counts leave a doubt.
    """

    places: Tensor
    before: int
    probe: dict[str, torch.Size] | None

    def find(self, name: str, old: Tensor, new: Tensor) -> dict[int, "_Members"]:
        """The axes of a tensor that run over these members."""
        count = len(self.places)
        fewer = (count - 1,) * new.ndim if self.probe is None else self.probe.get(name, ())
        sizes = zip(old.shape, new.shape, fewer, strict=False)
        return {axis: self for axis, found in enumerate(sizes) if found == (self.before, count, count - 1)}


class _WithoutLastNode(Split):
    def __init__(self, whole: Partition, nodes: np.ndarray) -> None:
        self.narrowed = replace(whole, source_nodes=nodes[:-1])

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        return self.narrowed


def _axes(model: "Forecaster", old: DataInfo, data: NetworkDataModule) -> tuple[_Members, _Members]:
    """The nodes and the links of a model that is built for `data`, against those of `old`."""
    new, partition = model.info, data.prepared.plan.partition
    node_probe: dict[str, torch.Size] | None = None
    if new.num_nodes == old.num_nodes:
        node_probe = {}
    if new.num_nodes == old.num_nodes > 1 and new.nodes != old.nodes:
        kept = np.arange(new.num_nodes) if partition.source_nodes is None else partition.source_nodes
        smaller = data.with_split(_WithoutLastNode(partition, kept))
        smaller.meet(Needs(trained_on=old))
        node_probe = _shapes(untrained_copy(model).learn_statistics(smaller.prepared.info, smaller.train_windows()))
    link_probe = None
    if len(new.graph.weight):
        fewer = Edges(new.num_nodes, new.graph.index[:, 1:], new.graph.weight[1:])
        (probe := untrained_copy(model)).configure(replace(new, graph=fewer))
        link_probe = _shapes(probe)
    old_links, new_links = (
        [(info.nodes[start], info.nodes[end]) for start, end in info.graph.index.T.tolist()] for info in (old, new)
    )
    return (
        _Members(_places(new.nodes, old.nodes), old.num_nodes, node_probe),
        _Members(_places(new_links, old_links), len(old_links), link_probe),
    )


def _places(new: tuple | list, old: tuple | list) -> Tensor:
    position = {member: i for i, member in enumerate(old)}
    return torch.tensor([position.get(member, -1) for member in new], dtype=torch.int64)


def _shapes(model: "Forecaster") -> dict[str, torch.Size]:
    return {name: values.shape for name, values in (model.info.statistics | model.state_dict()).items()}


def _alike(old: Tensor, new: Tensor, axes: dict[int, _Members]) -> bool:
    """Whether two tensors have the same shape outside these axes."""
    return old.ndim == new.ndim and all(old.shape[i] == new.shape[i] for i in range(old.ndim) if i not in axes)


def _carry(old: Tensor, new: Tensor, axes: dict[int, _Members]) -> Tensor:
    """`old`, rearranged along some axes. The entries of new nodes and links come from `new`."""
    if not old.numel():
        return new.clone()
    known = torch.ones((), dtype=torch.bool)
    for axis, members in axes.items():
        old = old.index_select(axis, members.places.clamp(min=0))
        known = known & (members.places >= 0).view(-1, *[1] * (old.ndim - 1 - axis))
    return old.where(known, new)


def _statistic(name: str, old: Tensor, new: Tensor | None, nodes: _Members) -> Tensor:
    """The weights go with the old statistics. Only new nodes take theirs from the new data."""
    if new is not None and _alike(old, new, axes := nodes.find(name, old, new)):
        return _carry(old, new, axes)
    if nodes.before not in old.shape or not old.is_floating_point():
        return old
    axis = old.shape.index(nodes.before)  # the new data gave this statistic another form, or none
    return _carry(old, old.mean(axis, keepdim=True), {axis: nodes})


def _load(model: "Forecaster", stored: Checkpoint, info: DataInfo, weights: dict[str, Tensor], origin: object) -> None:
    """The stages' states are left behind, since they describe the old weights' errors."""
    restore_weights(model, {"shiftcast": stored["shiftcast"] | {"data": info.state()}, "state_dict": weights}, origin)


def _notes(old: DataInfo, new: DataInfo, links: _Members, fresh: list[str]) -> list[str]:
    before, now = set(old.nodes), set(new.nodes)
    added, lost = [n for n in new.nodes if n not in before], [n for n in old.nodes if n not in now]
    changes = [f"new nodes {some(added)}"] * bool(added) + [f"lost nodes {some(lost)}"] * bool(lost)
    changes += [f"{int((links.places < 0).sum()):,} new links"] * bool((links.places < 0).any())
    notes = [f"The network has changed ({'; '.join(changes) or 'lost links'}). What remains keeps its weights."]
    return notes + [f"The weights {some(fresh)} no longer fit, and start afresh."] * bool(fresh)

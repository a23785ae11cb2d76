"""A checkpoint's weights as the start of training on new data, whose nodes and links may differ.

No model says which axes of its weights belong to nodes or links. They are the axes that change with the network.
"""

from collections.abc import Hashable, Sequence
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

Shapes = dict[str, torch.Size]


def untrained_copy(model: "Forecaster") -> "Forecaster":
    """A model with the same arguments, not yet built."""
    return type(model)(**deepcopy(model.init_args))


def start_from(model: "Forecaster", checkpoint: Checkpoint, data: NetworkDataModule, origin: object) -> list[str]:
    """Build the model for the data, with the checkpoint's weights and scaling. Return notes for the user."""
    old = info_of(checkpoint)
    data.meet(Needs(trained_on=old))
    new = data.prepared.info
    info = replace(
        old,
        graph=new.graph,
        attributes=new.attributes,
        days_off=new.days_off,
        zone=new.zone,
        schema=new.schema,
        offset=new.offset,
    )
    info = replace(info, covariates=new.covariates)  # the old scaling, with the new nodes' static values
    if not old.is_learnt(data.prepared.series.times[data.prepared.plan.partition.train]).all() or new.every_row:
        info = replace(info, learnt_until=new.learnt_until, every_row=new.every_row)
    if new.nodes == old.nodes and torch.equal(new.graph.index, old.graph.index):
        _load(model, checkpoint, info, checkpoint["state_dict"], origin)
        return []

    nodes = _Members.of(new.nodes, old.nodes, _node_probe(model, old, data))
    fresh = untrained_copy(model).learn_statistics(new, data.train_windows()).info
    model.configure(info := _for_nodes(info, fresh, nodes))
    links = _Members.of(_links(new), _links(old), _link_probe(model))

    weights, unfit = dict(checkpoint["state_dict"]), []
    parameters = dict(model.named_parameters(remove_duplicate=False))
    for name, start in model.state_dict().items():
        if (stored := weights.get(name)) is None:
            continue
        axes = nodes.find(name, stored, start) | links.find(name, stored, start)
        if not _alike(stored, start, axes) or (axes and name not in parameters):  # a buffer describes its network
            weights[name] = start
            unfit += [name] * (name in parameters)
        elif list(axes.values()) == [nodes]:  # a new node starts as the mean node
            weights[name] = _carry(stored, stored.mean(list(axes), keepdim=True), axes)
        else:
            weights[name] = _carry(stored, start, axes)
    _load(model, checkpoint, info, weights, origin)
    return _notes(old, new, links, unfit)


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
    probe: Shapes | None

    @classmethod
    def of(cls, new: Sequence[Hashable], old: Sequence[Hashable], probe: Shapes | None) -> "_Members":
        position = {member: i for i, member in enumerate(old)}
        return cls(torch.tensor([position.get(member, -1) for member in new], dtype=torch.int64), len(old), probe)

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


def _for_nodes(info: DataInfo, fresh: DataInfo, nodes: _Members) -> DataInfo:
    """The weights go with the old statistics. Only new nodes take theirs from the new data."""
    mean, std = (_carry(getattr(info, name), getattr(fresh, name), {0: nodes}) for name in ("node_mean", "node_std"))
    statistics = {name: _statistic(name, x, fresh.statistics.get(name), nodes) for name, x in info.statistics.items()}
    network = replace(info, nodes=fresh.nodes, graph=fresh.graph, attributes=fresh.attributes)
    return replace(network, node_mean=mean, node_std=std, statistics=statistics)


def _node_probe(model: "Forecaster", old: DataInfo, data: NetworkDataModule) -> Shapes | None:
    new, partition = data.prepared.info, data.prepared.plan.partition
    if new.num_nodes != old.num_nodes:
        return None
    if new.num_nodes == 1 or new.nodes == old.nodes:
        return {}
    kept = np.arange(new.num_nodes) if partition.source_nodes is None else partition.source_nodes
    smaller = data.with_split(_WithoutLastNode(partition, kept))
    fresh = (probe := untrained_copy(model)).learn_statistics(smaller.prepared.info, smaller.train_windows()).info
    probe.configure(_for_nodes(old, fresh, _Members.of(fresh.nodes, old.nodes, None)))
    return _shapes(probe)


def _link_probe(model: "Forecaster") -> Shapes | None:
    if not len((graph := model.info.graph).weight):
        return None
    fewer = Edges(graph.num_nodes, graph.index[:, 1:], graph.weight[1:])
    (probe := untrained_copy(model)).configure(replace(model.info, graph=fewer))
    return _shapes(probe)


def _links(info: DataInfo) -> list[tuple[str, str]]:
    return [(info.nodes[start], info.nodes[end]) for start, end in info.graph.index.T.tolist()]


def _shapes(model: "Forecaster") -> Shapes:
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
    if new is not None and _alike(old, new, axes := nodes.find(name, old, new)):
        return _carry(old, new, axes)
    if nodes.before not in old.shape or not old.is_floating_point():
        return old
    axis = old.shape.index(nodes.before)  # the new data gave this statistic another form, or none
    return _carry(old, old.mean(axis, keepdim=True), {axis: nodes})


def _load(model: "Forecaster", stored: Checkpoint, info: DataInfo, weights: dict[str, Tensor], origin: object) -> None:
    """The stages' states are left behind, since they describe the old weights' errors."""
    restore_weights(model, {"shiftcast": stored["shiftcast"] | {"data": info.state()}, "state_dict": weights}, origin)


def _notes(old: DataInfo, new: DataInfo, links: _Members, unfit: list[str]) -> list[str]:
    before, now = set(old.nodes), set(new.nodes)
    added, lost = [n for n in new.nodes if n not in before], [n for n in old.nodes if n not in now]
    changes = [f"new nodes {some(added)}"] * bool(added) + [f"lost nodes {some(lost)}"] * bool(lost)
    changes += [f"{int((links.places < 0).sum()):,} new links"] * bool((links.places < 0).any())
    notes = [f"The network has changed ({'; '.join(changes) or 'lost links'}). What remains keeps its weights."]
    return notes + [f"The weights {some(unfit)} no longer fit, and start afresh."] * bool(unfit)

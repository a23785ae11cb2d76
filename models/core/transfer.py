"""A checkpoint's weights as the start of training on new data, whose nodes and links may differ.

No model says which axes of its weights belong to nodes or links. They are the axes that change with the network.
"""

from collections.abc import Hashable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Edges
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import some
from datamodules.graph import Graph
from datamodules.info import DataInfo
from datamodules.series import Series
from datamodules.splits.base import Partition, Split
from datamodules.stored.learnt import after_training
from datamodules.windows.needs import Needs
from models.core.checkpoint import Checkpoint, info_of, restore_weights
from models.forecaster import Forecaster

Shapes = dict[str, torch.Size]


def untrained_copy(model: Forecaster) -> Forecaster:
    """A model with the same arguments, not yet built."""
    return type(model)(**deepcopy(model.init_args))


def relearn(model: Forecaster, before: DataInfo, data: NetworkDataModule) -> Forecaster:
    """Build a model on data that is read as it was for an earlier one, but whose statistics are its own."""
    data.prepare_for("relearning")
    data.meet(Needs(trained_on=before))
    model.learn_statistics(data.prepared.info, data.train_windows())
    return model


def start_from(model: Forecaster, checkpoint: Checkpoint, data: NetworkDataModule, origin: object) -> list[str]:
    """Build the model for the data, with the checkpoint's weights and the data's statistics. Return notes."""
    restore_weights(untrained_copy(model), checkpoint, origin)  # refuses settings that change the layers
    fresh = relearn(untrained_copy(model), old := info_of(checkpoint), data).info
    nodes = _Members.of(fresh.nodes, old.nodes, _node_probe(model, old, data))
    model.configure(info := replace(_renewed(model, old, fresh, nodes), **after_training(old, fresh)))
    same_links = fresh.nodes == old.nodes and torch.equal(fresh.graph.index, old.graph.index.cpu())
    links = _Members.of(_links(fresh), _links(old), {} if same_links else _link_probe(model))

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
    changes = [] if same_links else [_network_change(old, fresh, links)]
    return changes + [f"The new data changes the shape of the weights {some(unfit)}, which start afresh."] * bool(unfit)


@dataclass(frozen=True, eq=False)
class _Members:
    """The nodes or the links of the new network.

    Attributes:
        places: Where each was in the old network, or -1.
        before: How many the old network had.
        probe: The shapes of the weights and statistics with one member fewer, where equal counts are ambiguous.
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


def _renewed(model: Forecaster, old: DataInfo, fresh: DataInfo, nodes: _Members) -> DataInfo:
    """The new task, with the statistics that the weights' layers were built on."""
    pairs = {name: _statistic(name, x, fresh.statistics.get(name), nodes) for name, x in old.statistics.items()}
    before, now = ({name: pair[side] for name, pair in pairs.items()} for side in (0, 1))
    unread = (fresh.node_std == 0) & (fresh.node_mean == fresh.mean)  # a node that is blank in the new rows
    for name in ("node_mean", "node_std"):
        known = _carry(getattr(old, name), new := getattr(fresh, name), {0: nodes})
        fresh = replace(fresh, **{name: known.where(unread, new)})  # type: ignore[arg-type]
    return replace(fresh, statistics=model.renewed(before, now))


def _node_probe(model: Forecaster, old: DataInfo, data: NetworkDataModule) -> Shapes | None:
    new, partition = data.prepared.info, data.prepared.plan.partition
    if new.num_nodes != old.num_nodes:
        return None
    if new.num_nodes == 1 or new.nodes == old.nodes:
        return {}
    kept = np.arange(new.num_nodes) if partition.source_nodes is None else partition.source_nodes
    fresh = (probe := relearn(untrained_copy(model), old, data.with_split(_WithoutLastNode(partition, kept)))).info
    probe.configure(_renewed(probe, old, fresh, _Members.of(fresh.nodes, old.nodes, None)))
    return _shapes(probe)


def _link_probe(model: Forecaster) -> Shapes | None:
    if not len((graph := model.info.graph).weight):
        return None
    fewer = Edges(graph.num_nodes, graph.index[:, 1:], graph.weight[1:])
    (probe := untrained_copy(model)).configure(replace(model.info, graph=fewer))
    return _shapes(probe)


def _links(info: DataInfo) -> list[tuple[str, str]]:
    return [(info.nodes[start], info.nodes[end]) for start, end in info.graph.index.T.tolist()]


def _shapes(model: Forecaster) -> Shapes:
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


def _statistic(name: str, old: Tensor, new: Tensor | None, nodes: _Members) -> tuple[Tensor, Tensor]:
    """A statistic's old and new values for the new nodes. The old stands in where the new has another form or none."""
    if new is not None and _alike(old, new, axes := nodes.find(name, old, new)):
        return _carry(old, new, axes), new
    if nodes.before in old.shape and old.is_floating_point() and nodes.places.tolist() != list(range(nodes.before)):
        axis = old.shape.index(nodes.before)
        old = _carry(old, old.mean(axis, keepdim=True), {axis: nodes})
    return old, old


def _load(model: Forecaster, stored: Checkpoint, info: DataInfo, weights: dict[str, Tensor], origin: object) -> None:
    """The stages' states are left behind, since they describe the old weights' errors."""
    restore_weights(model, {"shiftcast": stored["shiftcast"] | {"data": info.state()}, "state_dict": weights}, origin)


def _network_change(old: DataInfo, new: DataInfo, links: _Members) -> str:
    before, now = set(old.nodes), set(new.nodes)
    added, lost = [n for n in new.nodes if n not in before], [n for n in old.nodes if n not in now]
    changes = [f"new nodes {some(added)}"] * bool(added) + [f"lost nodes {some(lost)}"] * bool(lost)
    changes += [f"{int((links.places < 0).sum()):,} new links"] * bool((links.places < 0).any())
    return f"The network has changed ({'; '.join(changes) or 'lost links'}). What remains keeps its weights."

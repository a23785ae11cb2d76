"""Some nodes as the source, and a larger graph as the target."""

from copy import copy
from dataclasses import replace

import numpy as np

from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.splits.base import Domain, Partition, Split
from datamodules.splits.chronological import Chronological


class Subgraph(Split):
    """Train on some nodes and the links among them, then score them and a graph that training never saw.

    Both targets, `seen_graph` and `unseen_graph`, cover the last part of the series, or its last trajectories.

    Args:
        seen: The ids of the nodes to train on, or how many to take around the best-linked node. By default a quarter.
        unseen: The ids of the other graph's nodes, or how many to take around the seen ones, these included.
            By default all.
        train: The share of the steps or trajectories to train on.
        validation: The share after it, for validation.
    """

    def __init__(
        self,
        seen: int | list[str | int] | None = None,
        unseen: int | list[str | int] | None = None,
        train: float = 0.6,
        validation: float = 0.2,
    ) -> None:
        self.seen, self.unseen, self.in_time = seen, unseen, Chronological(train, validation, periods=1)

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        seen, targets = self._nodes(series, graph)
        partition = self.in_time.partition(series, graph, horizon)
        domains = {name: Domain(partition.targets["overall"].steps, nodes) for name, nodes in targets.items()}
        return replace(partition, targets=domains, source_nodes=seen)

    def for_windows(self, series: Series, history: int, horizon: int) -> tuple[Split, list[str]]:
        split = copy(self)
        split.in_time, notes = self.in_time.for_windows(series, history, horizon)
        return split, notes

    def targets_among(self, unseen: np.ndarray, own: Partition, horizon: int) -> dict[str, Domain]:
        return {name: replace(domain, steps=unseen) for name, domain in own.targets.items()}

    def for_trained(self, trained: tuple[str, ...], series: Series) -> Split:
        return _AfterTraining(list(trained), self.unseen, self.in_time.train, self.in_time.validation)

    def _nodes(self, series: Series, graph: Graph) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The source's nodes, and each target's."""
        count = len(series.nodes)
        hub = np.array([np.bincount(graph.edge_index.ravel(), minlength=count).argmax()])
        seen = _choose("seen", max(1, count // 4) if self.seen is None else self.seen, hub, series, graph)
        unseen = _choose("unseen", count if self.unseen is None else self.unseen, seen, series, graph)
        if np.isin(unseen, seen).all():
            raise UserError(
                f"training would see all {len(unseen)} nodes of the unseen graph",
                "give --data.split.seen fewer nodes, or --data.split.unseen more",
            )
        return seen, {"seen_graph": seen, "unseen_graph": unseen}


class _AfterTraining(Subgraph):
    """The seen nodes are those of a checkpoint, and the series may be another network's, which is then scored whole."""

    seen: list[str | int]

    def _nodes(self, series: Series, graph: Graph) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        present, everything = set(series.nodes), np.arange(len(series.nodes))
        if present <= set(self.seen):
            return everything, {"seen_graph": everything}
        if not present >= set(self.seen):
            return everything, {"unseen_graph": everything}
        if isinstance(self.unseen, int):
            self.unseen = min(self.unseen, len(present))
        return super()._nodes(series, graph)


def _choose(name: str, wanted: int | list[str | int], centre: np.ndarray, series: Series, graph: Graph) -> np.ndarray:
    """The named nodes or so many nearest to `centre`, ascending."""
    if not 1 <= (count := wanted if isinstance(wanted, int) else len(wanted)) <= len(series.nodes):
        raise UserError(
            f"the {name} graph is to have {count} nodes, and the series has {len(series.nodes)}",
            f"give --data.split.{name} a number from 1 to {len(series.nodes)}, or a list of ids such as [a,b]",
        )
    if isinstance(wanted, int):
        return np.sort(np.argsort(_hops(graph, centre), kind="stable")[:wanted])
    position = {node: i for i, node in enumerate(series.nodes)}
    if absent := [node for node in wanted if str(node) not in position]:
        raise UserError(
            f"--data.split.{name} names {some(absent)}, which the series lacks",
            f"name some of its nodes ({some(series.nodes)}), or give a number of nodes",
        )
    return np.unique([position[str(node)] for node in wanted])


def _hops(graph: Graph, centre: np.ndarray) -> np.ndarray:
    """Each node's distance from the nearest of `centre`, in links of either direction; infinite without a path."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    links = csr_array((np.ones(graph.num_edges), graph.edge_index.astype(np.int32)), shape=(graph.num_nodes,) * 2)
    return dijkstra(links, directed=False, indices=centre, min_only=True)

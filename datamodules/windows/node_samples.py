"""Training on a sample of a large graph, so that an update's cost does not depend on the graph's size."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse

from datamodules.batch import Batch, Edges
from datamodules.machine.devices import send
from datamodules.windows.gather import Windows

POSITION = "node_position"  # an extra `[batch, node]`: where each node of a sample stands among the training nodes
_MOST_NEIGHBOURS = 12  # of one node in each direction


@dataclass(eq=False)
class NodeSamples:
    """Batches of a few nodes drawn at random, with the nodes that they are linked to.

    Only the drawn nodes have targets, since the others lack neighbours of their own. A hub keeps some of its links.

    Args:
        windows: The training windows.
        count: How many nodes to draw for each batch.
        companions: `[node, any]`, further nodes to hold beside each drawn one.
    """

    windows: Windows
    count: int
    companions: np.ndarray | None = None

    def __post_init__(self) -> None:
        graph = self.windows.graph
        self._index, self._weight = graph.index.numpy(), graph.weight.numpy()
        edges, shape = np.arange(len(self._weight)), (graph.num_nodes, len(self._weight))
        self._edges_of = [sparse.csr_array((np.ones(len(edges), bool), (end, edges)), shape) for end in self._index]

    @property
    def passes(self) -> int:
        """How many batches of a window it takes to draw each node about once."""
        return -(-len(self.windows.nodes) // self.count)

    @property
    def size(self) -> int:
        """About how many nodes a batch has, at most."""
        nodes = len(self.windows.nodes)
        beside = 2 * min(_MOST_NEIGHBOURS, len(self._weight) / nodes)
        beside += 0 if self.companions is None else self.companions.shape[1]
        return min(nodes, round(self.count * (1 + beside)))

    def batch(self, origins: np.ndarray, rng: np.random.Generator, placed: Windows | None = None) -> Batch:
        """The windows at these origins, for a new sample. `placed` are the same windows on a device."""
        drawn = rng.choice(len(self.windows.nodes), min(self.count, len(self.windows.nodes)), replace=False)
        edges = np.unique(np.concatenate([_some_of_each_row(each[drawn], rng) for each in self._edges_of]))
        nodes = np.union1d(drawn, ends := self._index[:, edges])
        nodes = nodes if self.companions is None else np.union1d(nodes, self.companions[drawn])
        graph = Edges(len(nodes), torch.from_numpy(np.searchsorted(nodes, ends)), torch.from_numpy(self._weight[edges]))
        batch = (placed or self.windows).select_nodes(nodes, graph).batch(origins)
        position, scored = send(torch.from_numpy(np.stack([nodes, np.isin(nodes, drawn)])), batch.history.device)
        batch.target_mask = batch.truth()[1] & (scored > 0)[:, None]
        batch.extras[POSITION] = position.expand(len(batch), -1)
        return batch


def _some_of_each_row(matrix: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """The columns of each row's entries: all of them, or `_MOST_NEIGHBOURS` at random."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    shuffled = matrix.indices[np.lexsort((rng.random(len(rows)), rows))]
    return shuffled[np.arange(len(rows)) - matrix.indptr[rows] < _MOST_NEIGHBOURS]

"""The network's links as a sparse edge list."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Graph:
    """Directed, weighted edges between a series' nodes. Build one with `from_edges`.

    Attributes:
        num_nodes: How many nodes there are, linked or not.
        edge_index: int64 `[2, edge]`, from and to, sorted, with no self-loops and no repeats.
        weight: float32 `[edge]`. Larger means closer.
        notes: How the file was interpreted, in sentences for the user.
        warnings: What is uncertain in that interpretation, each with the flag that settles it.
        coordinates: float64 `[node, 2]`, latitude and longitude or y and x, where known. NaN for a node without.
    """

    num_nodes: int
    edge_index: np.ndarray
    weight: np.ndarray
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    coordinates: np.ndarray | None = None

    @classmethod
    def from_edges(
        cls, num_nodes: int, source: np.ndarray, target: np.ndarray, weight: np.ndarray | None = None
    ) -> "Graph":
        """Sort the edges, drop self-loops, and keep the heaviest of each repeated edge."""
        source, target = np.asarray(source, dtype=np.int64), np.asarray(target, dtype=np.int64)
        weight = np.ones(len(source), np.float32) if weight is None else np.asarray(weight, dtype=np.float32)
        pair, order = source * num_nodes + target, np.flatnonzero(source != target)
        order = order[np.argsort(pair[order], kind="stable")]  # quick where they are sorted already
        first = np.flatnonzero(np.diff(pair[order], prepend=-1))
        keep = order[first]
        return cls(num_nodes, np.stack([source[keep], target[keep]]), np.fmax.reduceat(weight[order], first))

    @classmethod
    def empty(cls, num_nodes: int) -> "Graph":
        """Nodes with no links."""
        return cls.from_edges(num_nodes, np.empty(0), np.empty(0))

    @classmethod
    def from_matrix(cls, matrix: np.ndarray) -> "Graph":
        """The non-zero entries of a weight matrix, from row to column."""
        source, target = np.nonzero(matrix)
        return cls.from_edges(len(matrix), source, target, matrix[source, target])

    @classmethod
    def grid(cls, rows: int, columns: int, diagonals: bool = False) -> "Graph":
        """Cells numbered row by row, each linked both ways with its 4 neighbours, or 8 with diagonals."""
        cell = np.arange(rows * columns).reshape(rows, columns)
        pairs = [(cell[:, :-1], cell[:, 1:]), (cell[:-1], cell[1:])]
        if diagonals:
            pairs += [(cell[:-1, :-1], cell[1:, 1:]), (cell[:-1, 1:], cell[1:, :-1])]
        source, target = (np.concatenate([pair[end].ravel() for pair in pairs]) for end in (0, 1))
        return cls.from_edges(rows * columns, source, target).undirected()

    @property
    def num_edges(self) -> int:
        return len(self.weight)

    @property
    def isolated(self) -> np.ndarray:
        """The nodes that no edge touches."""
        return np.flatnonzero(np.bincount(self.edge_index.ravel(), minlength=self.num_nodes) == 0)

    def undirected(self) -> "Graph":
        """Every edge in both directions."""
        source, target = np.concatenate([self.edge_index, self.edge_index[::-1]], axis=1)
        return self._with_edges(self.num_nodes, source, target, np.tile(self.weight, 2))

    def nearest(self, k: int) -> "Graph":
        """Each node's k heaviest outgoing edges. Ties go to the earlier node."""
        source = self.edge_index[0]
        order = np.lexsort((-self.weight, source))
        rank = np.arange(self.num_edges) - np.searchsorted(source, source)
        keep = np.sort(order[rank < k])
        return replace(self, edge_index=self.edge_index[:, keep], weight=self.weight[keep])

    def select_nodes(self, index: np.ndarray) -> "Graph":
        """The subgraph of these nodes, renumbered in this order."""
        position = np.full(self.num_nodes, -1)
        position[index] = np.arange(len(index))
        source, target = position[self.edge_index]
        keep = (source >= 0) & (target >= 0)
        graph = self._with_edges(len(index), source[keep], target[keep], self.weight[keep])
        return graph if self.coordinates is None else replace(graph, coordinates=self.coordinates[index])

    def _with_edges(self, num_nodes: int, source: np.ndarray, target: np.ndarray, weight: np.ndarray) -> "Graph":
        edges = Graph.from_edges(num_nodes, source, target, weight)
        return replace(self, num_nodes=num_nodes, edge_index=edges.edge_index, weight=edges.weight)

"""Nodes that are forecast together."""

from collections import deque

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from datamodules.batch import Edges


def linked_groups(graph: Edges, size: int) -> list[list[int]]:
    """Groups of `size` nodes, and one of the rest. Each grows breadth first from the rim of what is left of the graph.

    Where that runs out of links it goes on elsewhere, since any company serves a node better than none.
    """
    ends, count = tuple(graph.index.cpu().numpy().astype(np.int32)), graph.num_nodes
    links = coo_array((np.ones(len(ends[0])), ends), shape=(count, count)).tocsr()
    links, taken, groups = links + links.T, np.zeros(count, bool), [list[int]()]
    for start in reverse_cuthill_mckee(links, symmetric_mode=True)[::-1].tolist():
        groups += [[]] * (len(groups[-1]) == size)
        group, waiting = groups[-1], deque([start])
        while waiting and len(group) < size:
            if not taken[node := waiting.popleft()]:
                taken[node] = True
                group.append(node)
                waiting.extend(links.indices[links.indptr[node] : links.indptr[node + 1]].tolist())
    return [sorted(group) for group in groups if group]


def random_groups(graph: Edges, size: int) -> list[list[int]]:
    """Groups that ignore the links. They are the same in every run."""
    order = np.random.default_rng(0).permutation(graph.num_nodes)
    return [sorted(each.tolist()) for each in np.array_split(order, -(-len(order) // size))]

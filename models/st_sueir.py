"""The spatiotemporal SuEIR model.

Wang, Maddix, Faloutsos, Wang and Yu (2021), "Bridging physics-based and data-driven modeling for learning dynamical
systems", section 4.1.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Batch, Edges
from models.core.defaults import SearchSpace
from models.core.limits import require_at_least
from models.ode.calibration import Unknowns
from models.sueir import SuEIR

_OFF_COLOUR = -2.0  # the first logarithm of a node's factors, but for one


class STSuEIR(SuEIR):
    """SuEIR in which neighbours infect each other, at a rate that is piecewise linear in time.

    Args:
        rank: The rank of the transmission matrix, before it is masked by the links.
        breaks: How often the infection rate may bend within the history.
        links: Let neighbours infect each other. Without them the transmission matrix is diagonal.
    """

    search_space: ClassVar[SearchSpace] = {
        **SuEIR.search_space,
        "model.rank": [1, 2, 5, 10],
        "model.breaks": [0, 1, 2],
    }

    def __init__(self, rank: int = 5, breaks: int = 1, links: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_at_least(1, rank=rank)
        require_at_least(0, breaks=breaks)
        self.rank, self.breaks, self.links = rank, breaks, links

    def infection_rate(self, unknowns: Unknowns, lead: Tensor) -> Tensor:
        before_break = (-unknowns["break_time"].sigmoid() - lead[..., None]).relu()
        shape = 1 + unknowns["infection_slope"] * lead + (unknowns["bend"] * before_break).sum(-1)
        return unknowns["infection_rate"].exp() * shape.clamp(min=0)

    def transmission(self, unknowns: Unknowns, graph: Edges) -> tuple[Tensor, Tensor]:
        """A = M * (B^T D): its diagonal `[batch, node]`, and its entries `[batch, edge]` on the links."""
        source, target = graph.index
        receiving, sending = unknowns["receiving"].exp(), unknowns["sending"].exp()
        imported = (receiving.index_select(1, target) * sending.index_select(1, source)).sum(-1)
        return (receiving * sending).sum(-1), imported if self.links else torch.zeros_like(imported)

    def contacts(self, unknowns: Unknowns, graph: Edges) -> Callable[[Tensor], Tensor]:
        (source, target), (own, imported) = graph.index, self.transmission(unknowns, graph)
        return lambda carriers: (own * carriers).index_add(1, target, imported * carriers.index_select(1, source))

    def start(self, batch: Batch) -> Unknowns:
        # Neighbours start on different factors, so that A's diagonal is its largest part despite its low rank.
        colours = batch.graph.cached(("colours", self.rank), lambda: _colours(batch.graph, self.rank))
        factors = _OFF_COLOUR * (1 - torch.eye(self.rank).to(batch.history)[colours].expand(len(batch), -1, -1))
        evenly = torch.linspace(0, 1, self.breaks + 2)[1:-1].to(factors).expand(*factors.shape[:2], -1)
        given = {
            "receiving": factors,
            "sending": factors,
            "break_time": evenly.logit(),
            "bend": torch.zeros_like(evenly),
            "infection_slope": torch.zeros_like(factors[..., 0]),
        }
        return self.first_guess(batch, given)

    def describe(self, unknowns: Unknowns, window: Batch) -> dict[str, dict[str, Any]]:
        nodes, (own, imported) = np.array(window.nodes), self.transmission(unknowns, window.graph)
        source, target = (np.append(nodes, nodes[end]) for end in window.graph.index.cpu().numpy())
        links = {"from": source, "to": target, "transmission": torch.cat([own[0], imported[0]])}
        return super().describe(unknowns, window) | {"transmission": links}


def _colours(graph: Edges, count: int) -> Tensor:
    """One of `count` colours for each node: greedily, the one that the fewest of its neighbours have."""
    earlier: list[list[int]] = [[] for _ in range(graph.num_nodes)]
    for ends in graph.index.T.tolist():
        earlier[max(ends)].append(min(ends))
    colours: list[int] = []
    for neighbours in earlier:
        taken = [colours[node] for node in neighbours]
        colours.append(min(range(count), key=taken.count))
    return graph.index.new_tensor(colours)

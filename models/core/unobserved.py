"""A forecast for nodes without a sensor, from those of their neighbours.

The estimate is the neighbours' weighted median, moved towards their mean, the nearest ones' mean and the network's
median. Every node with a sensor can be estimated from its neighbours too. Those estimates, against the nodes' own
forecasts, say how far to move, and how wrong the result may be. So it needs no training, and serves any model.
"""

from dataclasses import replace

import torch
from torch import Tensor

from datamodules.batch import Batch, Edges
from models.core.forecast import Forecast
from models.online.distribution import KNOTS, LOGISTIC_DEVIATION
from models.online.ensemble import widened

_PRIOR_NODES = 10  # with so few, the estimate moves about half as far from the median
_LEVEL, _LOGIT = 0.9, 2.944  # the width is set to hold this share of the estimates' errors, whose logistic end this is
_WILD = 100  # ten times the usual error
_TINY = 1e-12


class Links:
    """A graph's links in both directions, for weighted means over the neighbours of values `[..., node, channel]`."""

    def __init__(self, graph: Edges) -> None:
        self.source, self.target = torch.cat([graph.index, graph.index.flip(0)], 1)
        weight = graph.weight.repeat(2)
        heaviest = weight.new_zeros(graph.num_nodes).scatter_reduce(0, self.target, weight, "amax")
        self.weight = (weight / heaviest[self.target])[:, None]

    @classmethod
    def of(cls, graph: Edges) -> "Links":
        return graph.cached("links both ways", lambda: cls(graph))

    def mean(self, values: Tensor, weight: Tensor, otherwise: Tensor) -> Tensor:
        """By weights `[..., link, channel]`. A node whose links have none gets `otherwise`."""
        weighted = values[..., self.source, :] * weight
        total, sums = (
            torch.zeros_like(values).index_add_(-2, self.target, each.expand_as(weighted))
            for each in (weight, weighted)
        )
        return (sums / total).where(total > 0, otherwise)

    def weights(self, known: Tensor) -> Tensor:
        """Those of the links from known nodes."""
        return self.weight * known[..., self.source, :]


def from_neighbours(forecast: Forecast, batch: Batch, is_new: Tensor) -> Forecast:
    """The forecast, replaced for the new nodes `[node]` that have no reading in their history."""
    point, known = forecast.point, batch.history_mask.any(1, keepdim=True)
    links, wanted = Links.of(batch.graph), is_new[:, None] & ~known.any(3, keepdim=True) & known.any(2, keepdim=True)
    weight, estimate, doubt = links.weights(known), *_estimate(point, known, links)
    forecast = replace(forecast, point=estimate.where(wanted, point), unobserved=doubt.clamp(min=_TINY) * wanted)

    def theirs(offsets: Tensor, levels: tuple[float, ...]) -> Tensor:
        """The neighbours' distribution about the estimate, widened by its doubt."""
        offsets = offsets.movedim(-1, 0)
        usual = (offsets * known).sum(-2, keepdim=True) / known.sum(2, keepdim=True).clamp(min=1)
        return widened(links.mean(offsets, weight, usual).movedim(0, -1), levels, doubt)

    if (offsets := forecast.offsets) is not None:
        forecast.offsets = theirs(offsets, KNOTS).where(wanted[..., None], offsets)
    if (own := forecast.quantiles) is not None:
        moved = estimate[..., None] + theirs(own - point[..., None], forecast.levels)
        forecast.quantiles = moved.clamp(min=_lowest(point, known)[..., None]).where(wanted[..., None], own)
    return forecast


def _estimate(point: Tensor, known: Tensor, links: Links) -> tuple[Tensor, Tensor]:
    """Each node's estimate from the others, and the standard deviation of its error."""
    count, weight = known.sum(2, keepdim=True).clamp(min=1), links.weights(known)

    def over_nodes(values: Tensor) -> Tensor:
        return (values * known).sum(2, keepdim=True) / count + _TINY

    def middle(values: Tensor) -> Tensor:
        return values.where(known, torch.nan).nanmedian(2, keepdim=True).values.nan_to_num()

    network = middle(point).expand_as(point)
    median = mean = links.mean(point, weight, network)
    soft = 0.1 * middle((point - mean).abs()) + 1e-4 * over_nodes(point.abs())
    for _ in range(3):  # means, reweighted towards the median
        distance = (point[:, :, links.source] - median[:, :, links.target]).abs()
        median = links.mean(point, weight / (distance + soft), network)

    moves = torch.stack([mean, links.mean(point, weight**4, mean), network], -1) - median[..., None]
    # Beside a far larger node, the moves are large enough to decide the shares for all.
    estimate, counted = median, known / (moves.abs().amax(-1) / (_WILD * soft)).clamp(min=1)
    for _ in range(3):  # least squares, reweighted towards the absolute error
        weighted = moves * (counted / ((point - estimate).abs() + 2 * soft))[..., None]
        gram = torch.einsum("bsnci,bsncj->bcij", weighted, moves)
        ridge = gram.diagonal(dim1=2, dim2=3) * (_PRIOR_NODES / count[:, 0, 0, :, None]) + _TINY
        shares = torch.linalg.solve_ex(gram + ridge.diag_embed(), (weighted * (point - median)[..., None]).sum((1, 2)))[
            0
        ]
        estimate = median + (moves * shares[:, None, None]).sum(-1)
    estimate = estimate.clamp(min=_lowest(point, known))

    def reach(errors: Tensor) -> Tensor:
        found = errors.abs().where(known, torch.nan).nanquantile(_LEVEL, 2, keepdim=True).nan_to_num()
        return found * (1 + 3 / count) * LOGISTIC_DEVIATION / _LOGIT

    # Errors grow with the level, and where the neighbours disagree.
    apart = links.mean(point.square(), weight, mean.square()).sub(mean.square()).clamp(min=0).sqrt()
    size = estimate.abs() / over_nodes(estimate.abs()) + apart / over_nodes(apart) + 0.1
    linked = links.mean(torch.ones_like(point), weight, torch.zeros_like(point)) > 0
    return estimate, (size * reach((point - estimate) / size)).where(linked, reach(point - network))


def _lowest(point: Tensor, known: Tensor) -> Tensor:
    """0, unless some node's forecast is negative."""
    return torch.where((point * known).amin(2, keepdim=True) < 0, -torch.inf, 0.0)

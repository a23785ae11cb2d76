"""Hybrid's quantile function about its median.

It has a network of its own, since sharing the median's costs the median 2 to 4% of its accuracy. The gaps between
neighbouring knots are positive, so quantiles never cross. They are in original units: on a log scale a wide interval
would grow exponentially.
"""

import torch
from torch import Tensor, nn

from models.hybrid_parts.candidates import Candidates
from models.hybrid_parts.network import Members
from models.hybrid_parts.rows import Rows, flatten_channels
from models.online.distribution import KNOTS, MEDIAN, Support

_WIDTH, _DROPOUT = 32, 0.25
_SIZES = (1.0, 0.0, 0.0, -2.0)  # the first logits of the sizes that a width is mixed from
_WIDEST = 6.0  # a gap is within e^6 times that of a logistic distribution
_LEAK = 0.1  # of the gradient, for a quantile beyond a bound whose target lies within
_SHARE = 0.1  # of the loss. It is small so that the median's gradient decides when gradients are clipped.


class Spread(nn.Module):
    """The knots of the quantile function, from the median's features and the median itself."""

    levels: Tensor
    gaps: Tensor
    weights: Tensor
    head_start: Tensor

    def __init__(self, features: int, step_features: int, channels: int, nodes: int, horizon: int) -> None:
        super().__init__()
        self.network = Members(
            members=1,
            features=features + 2 * channels,
            step_features=step_features + 4 * channels,
            outputs=2 * (len(_SIZES) + MEDIAN) * channels,
            nodes=nodes,
            horizon=horizon,
            width=_WIDTH,
            layers=2,
            dropout=_DROPOUT,
        )
        levels = torch.tensor(KNOTS)
        weights = (torch.special.ndtri(levels).square() / 4).exp()  # a tail's pinball loss is small
        gaps = levels[MEDIAN:].logit().diff() / 2
        buffers = {
            "levels": levels,
            "gaps": gaps,
            "weights": weights / weights.sum(),
            "head_start": torch.tensor(_SIZES),
        }
        for name, each in buffers.items():
            self.register_buffer(name, each[:, None, None, None], persistent=False)

    def forward(self, rows: Rows, offered: Candidates, z: Tensor, median: Tensor, shown: Tensor) -> Tensor:
        """The knots' distances from the median, `[knot, step, row, channel]`.

        Args:
            rows: The rows.
            offered: Their features and candidate forecasts.
            z: Each member's median on the rows' scale, `[member, step, row, channel]`.
            median: Their average in original units.
            shown: `[row]`, 0 to hide the node's embedding.
        """
        centre, known = z.mean(0), offered.known
        at_median = rows.unit * (median + rows.log_offset).clamp(min=rows.log_offset / 2)
        at_level = rows.usual_unit * (rows.history.mean(0) + rows.log_offset)
        change = at_level / 30 + (rows.history.diff(dim=0).abs().mean(0) if len(rows.history) > 1 else at_level)
        doubt = ((offered.candidates + offered.guide - centre).abs() * known).sum(0) / known.sum(0)
        spreads = (torch.stack([doubt, (z - centre).abs().mean(0) * 4]) / rows.unit + 0.05).log()
        features = flatten_channels([(torch.stack([change, rows.usual_change]) / at_level).log().clamp(-3, 3)])
        step_features = [spreads, rows.feature(centre)[None], (at_median / at_level).log()[None]]
        outputs = self.network(
            torch.cat([offered.features.detach(), features]),
            torch.cat([offered.step_features, flatten_channels(step_features)]).detach(),
            *(rows.trained_node, rows.steps, shown),
        )
        outputs = outputs[0].float().unflatten(0, (2, -1, median.shape[-1])).movedim(2, -1)
        logits, log_gaps = outputs.split([len(_SIZES), MEDIAN], dim=1)
        sizes = torch.stack(torch.broadcast_tensors(at_median, at_level, change, rows.usual_change))
        size = ((logits + self.head_start).softmax(1) * sizes).sum(1, keepdim=True) * rows.ahead**0.25
        down, up = (log_gaps.clamp(-_WIDEST, _WIDEST).exp() * self.gaps).cumsum(1) * size
        return torch.cat([-down.flip(0), torch.zeros_like(up[:1]), up])

    def loss(self, knots: Tensor, target: Tensor, support: Support) -> Tensor:
        """A weighted pinball loss, which is proper, of `[knot, step, row, channel]`.

        A quantile beyond a bound counts as on it (Powell, 1986), so that a point mass there is met exactly. A count is
        spread evenly over the values that round to it (Machado and Santos Silva, 2005).
        """
        target = target + support.whole * (torch.rand_like(target) - 0.5)
        floor, ceiling = support.floor - support.whole / 2, support.ceiling + support.whole / 2
        bounded = knots.clamp(floor, ceiling)
        leak = _LEAK * ((target > floor) & (target < ceiling)) * (knots - bounded)
        error = target - bounded - (leak - leak.detach())
        return _SHARE * (self.weights * error * (self.levels - (error < 0).float())).sum(0)

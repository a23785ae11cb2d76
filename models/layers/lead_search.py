"""Which nodes lead which: a sparse regression of each node's coming changes on other nodes' latest ones.

Each half of the training data chooses and fits its own leaders, and the other half tests them. Tensors are
`[node, time, lag]` for the latest changes, and `[node, time, step]` for the coming ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

LEADERS = 6  # of one node, at most
_RIDGE = 10.0  # as many windows that show no effect
_LEAST_GAIN, _STANDARD_ERRORS = 0.02, 3.0  # by which leaders must lower the held-out error


class Regressions(NamedTuple):
    """For each half of the data and each node. Both weights are 0 for a node whose leaders failed their test.

    Attributes:
        leaders: `[half, node, 1 + leader]`, beginning with the node itself.
        joint: `[half, node, 1 + leader, lag, step]`, the weights with the leaders.
        own: `[half, node, lag, step]`, those of the node alone.
    """

    leaders: Tensor
    joint: Tensor
    own: Tensor


def fit_leads(latest: Tensor, coming: Tensor, odd: Tensor) -> Regressions:
    """Search all pairs of some nodes. NaN is no reading, and `odd` is True at the times of the second half.

    Leaders are kept where they beat the node's own changes together with the mean of all nodes'.
    """
    known = (coming.isfinite().all(2) & latest.isfinite().all(2)).float()
    latest, coming = latest.nan_to_num(), coming.nan_to_num()
    with_mean = torch.cat([latest, latest.clamp(-3, 3).mean(0).expand_as(latest)], dim=2)
    halves, gains, error = [], torch.zeros_like(known), torch.zeros(len(known))
    for half in (~odd, odd):
        x, y, seen = latest[:, half], coming[:, half], known[:, half]
        own, weight = _regress(x, y, seen)
        leaders, used = _choose(x, y - x @ own, weight)
        joint, plain = (_regress(each, y, seen)[0] for each in (_joined(x, leaders, used), with_mean[:, half]))
        forecasts = with_mean[:, ~half] @ plain, _joined(latest[:, ~half], leaders, used) @ joint
        without, led = ((coming[:, ~half] - each).abs().mean(2) * known[:, ~half] for each in forecasts)
        gains[:, ~half], error = (without - led) * used[:, 1:2], error + without.sum(1)
        spare = 1 + LEADERS - leaders.shape[1]
        joint = torch.nn.functional.pad(joint.unflatten(1, (-1, x.shape[2])), (0, 0, 0, 0, 0, spare))
        halves.append((torch.cat([leaders, leaders[:, :1].expand(-1, spare)], 1), joint, own))
    leaders, joint, own = map(torch.stack, zip(*halves, strict=True))
    noise = (gains.square().sum(1) * coming.shape[2]).sqrt()  # windows within a horizon share their targets
    failed = gains.sum(1) <= torch.maximum(_LEAST_GAIN * error, _STANDARD_ERRORS * noise)
    joint[:, failed], own[:, failed] = 0, 0
    return Regressions(leaders, joint, own)


def _joined(x: Tensor, leaders: Tensor, used: Tensor) -> Tensor:
    return (x[leaders] * used[..., None, None]).transpose(1, 2).flatten(2)


def _regress(x: Tensor, y: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Ridge regression with about an absolute loss, by reweighted least squares. Also gives the times' weights."""
    size, count = y.abs().mean(2), known.sum(1, keepdim=True).clamp(min=1)
    for _ in range(3):
        weight = known / (size / ((size * known).sum(1, keepdim=True) / count + 1e-6) + 0.3)
        weighted = (x * weight[..., None]).mT
        gram = weighted @ x
        ridge = gram.diagonal(dim1=1, dim2=2) * _RIDGE / count + 1e-4
        found = torch.linalg.solve(gram + ridge.diag_embed(), weighted @ y)
        size = (y - x @ found).abs().mean(2)
    return found, weight


def _choose(x: Tensor, residual: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Forward selection: each node's leaders `[node, 1 + leader]`, and 1 where one explained more than chance would.

    A round adds the node whose changes explain most of what is left, beyond what those chosen so far hold of them.
    """
    (nodes, _, lags), steps, root = x.shape, residual.shape[2], weight.sqrt()[..., None]
    leaders, used = torch.arange(nodes)[:, None], torch.ones(nodes, 1)
    y = residual[..., sorted({0, steps // 2, steps - 1})] * root
    candidates = x.transpose(0, 1).flatten(1)
    unexplained = 1.01 * weight @ candidates.square()  # [node, candidate]; the extra 1% keeps near twins out
    new, basis = x * root, x[..., :0]
    by_chance = 2 * (lags + math.log(nodes)) / (weight > 0).sum(1).clamp(min=1)
    while leaders.shape[1] <= LEADERS and used[:, -1].any():
        new = new - basis @ (basis.mT @ new)
        values, vectors = torch.linalg.eigh(new.mT @ new)
        new = new @ (vectors * values.rsqrt().where(values > 1e-4 * values[:, -1:] + 1e-8, 0)[:, None])
        basis, y = torch.cat([basis, new], 2), y - new @ (new.mT @ y)
        unexplained -= ((new * root).mT @ candidates).square_().sum(1)
        share = ((y * root / y.norm(dim=1, keepdim=True).clamp(min=1e-9)).mT @ candidates).square_().mean(1)
        share = (share / unexplained.clamp(min=1e-9)).unflatten(1, (nodes, lags)).sum(2)
        best, leader = share.scatter(1, leaders, 0).max(1, keepdim=True)
        leaders, used = (
            torch.cat([leaders, leader], 1),
            torch.cat([used, used[:, -1:] * (best > by_chance[:, None])], 1),
        )
        new = x[leader[:, 0]] * root * used[:, -1:, None]
    return leaders, used

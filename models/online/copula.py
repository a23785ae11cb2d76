"""How errors go together over steps and nodes: a Gaussian copula of low rank, which follows the recent ones.

Each past forecast gives a field of normal scores: where its values fell in their own distributions. A path is a random
sum of the latest fields, so it has their correlations, and its cost is linear in the nodes. Each of its scores then
goes through that node's and step's quantile function.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import count
from math import gcd
from typing import Any, ClassVar

import torch
from torch import Tensor

from datamodules.machine.devices import send
from models.online.distribution import Support, level_of, values_at
from models.online.driver import NEVER, OnlineStep, State, copied, spacing
from models.online.pending import Pending

_FIELDS, _HALF_LIFE = 48, 24  # forecasts
_PRIOR = 1.0  # how many fields the assumed correlations count as. They serve where a node has no errors yet.
_SHARED, _BY_STEP = 0.2, 0.2  # of that variance, for all nodes. The rest is each node's own, for all steps.
_RAREST = 0.002  # the level of the wildest score
_VALUES_AT_ONCE = 2**21


def field_interval(horizon: int) -> int:
    """The steps between the origins that it learns from: a quarter of the horizon, and in step with no cycle."""
    tracked = -(-horizon // spacing(horizon))
    return spacing(horizon) * next(each for each in count(-(-tracked // 4)) if gcd(each, tracked) == 1)


class Copula(OnlineStep):
    """Keeps the latest fields of normal scores.

    Args:
        shape: `[step, node, channel]`.
        known: The levels of the forecasts' knots.
        device: Where the forecasts are.
    """

    node_axes: ClassVar = {"scores": 2}

    def __init__(self, shape: Sequence[int], known: Sequence[float], device: torch.device) -> None:
        self.horizon, self.known, self.interval = shape[0], known, field_interval(shape[0])
        self.pending = Pending(self.horizon, device, self.interval)
        self.origins = torch.full((_FIELDS + len(self.pending.slots),), NEVER, device=device)
        self.scores = torch.zeros(len(self.origins), *shape, device=device)

    def update(self, step: int, row: Tensor) -> None:
        if not self.pending.waits_for(step):
            return
        made, lead, due = self.pending.due(step)
        level = level_of(made[..., :-2], row.expand(made.shape[:-1]), self.known)
        # A value on a bound stands for the middle of the point mass there.
        level = (level / 2).where(row <= made[..., -2], level.where(row < made[..., -1], (1 + level) / 2))
        score = (2 * level.clamp(_RAREST, 1 - _RAREST) - 1).erfinv().nan_to_num(0) * 2**0.5 * due[:, None, None]
        self.scores.index_put_((self._slot(self.pending.origins), lead), score, accumulate=True)

    def apply(self, origin: int, *forecast: Tensor) -> Tensor:
        """Keep the knots and the packed support until their values are observed. It returns the knots."""
        knots, support = forecast
        if origin % self.interval == 0:
            self.pending.add(origin, torch.cat([knots, support[..., :2].expand(len(knots), -1, -1, -1)], -1))
            self.scores[self._slot(origin)].zero_()
            self.origins[self._slot(origin)].fill_(origin)
        return knots

    def _slot(self, origins: Any) -> Any:
        """Of an origin, or of a tensor of them."""
        return origins // self.interval % len(self.origins)

    def paths(
        self, knots: Tensor, support: Tensor, number: int, seed: int, even: bool
    ) -> Iterator[tuple[slice, Tensor]]:
        """Paths `[step, node, channel, path]` from the present origin, for some nodes at a time.

        Args:
            knots: The forecast's `[step, node, channel, knot]`.
            support: Its packed support.
            number: How many paths.
            seed: The same one gives the same paths.
            even: Spread each value's paths evenly over its levels, in the order of their scores. That takes a sort.
        """
        complete = (self.origins + self.horizon <= self.now) & (self.origins != NEVER)
        age = (self.origins.where(complete, NEVER).max() - self.origins) / self.interval
        weights = (0.5 ** (age / _HALF_LIFE)).where(complete, 0)
        common = send(_coefficients(number, len(weights) + 1 + self.horizon, seed), knots.device)
        by_field, shared, by_step = common.split([len(weights), 1, self.horizon])
        assumed = (_PRIOR * _SHARED) ** 0.5 * shared + (_PRIOR * _BY_STEP) ** 0.5 * by_step
        generator, size = (
            torch.Generator().manual_seed(seed + 1),
            max(1, _VALUES_AT_ONCE // number // knots[:, 0, :, 0].numel()),
        )
        for first in range(0, knots.shape[1], size):
            fields = self.scores[:, :, (nodes := slice(first, first + size))].movedim(0, -1) * weights.sqrt()
            own = send(torch.randn(*fields.shape[1:-1], number, generator=generator), knots.device)
            scores = (
                (fields @ by_field)
                .add_(assumed[:, None, None])
                .add_(own, alpha=(_PRIOR * (1 - _SHARED - _BY_STEP)) ** 0.5)
            )
            scores *= (fields.square().sum(-1, keepdim=True) + _PRIOR).rsqrt()
            logits = _even_logits(scores) if even else scores * (1.5976 + 0.070566 * scores.square())  # Page (1977)
            yield nodes, Support.of(support[:, nodes]).nearest(values_at(knots[:, nodes], logits, self.known))

    def state(self) -> State:
        fields = {"origins": copied(self.origins), "scores": copied(self.scores)}
        return fields | {"now": self.now, "pending": self.pending.state(self.now)}

    def load(self, state: State) -> None:
        self.now = state["now"]
        self.origins, self.scores = (copied(state[name], self.scores.device) for name in ("origins", "scores"))
        self.pending.load(state["pending"])


@lru_cache(4)
def _coefficients(number: int, factors: int, seed: int) -> Tensor:
    """Normal draws `[factor, path]`. Where there are enough, their means, variances and covariances are exact."""
    draws = torch.randn(factors, number, generator=torch.Generator().manual_seed(seed))
    if number < 2 * factors:
        return draws
    left, _, right = torch.linalg.svd((draws - draws.mean(1, keepdim=True)).double(), full_matrices=False)
    return (number**0.5 * left @ right).float()


def _even_logits(scores: Tensor) -> Tensor:
    """One level in each of as many equal stretches as there are paths. A single path keeps its own."""
    number = scores.shape[-1]
    ranks = torch.arange(number, device=scores.device, dtype=scores.dtype).expand_as(scores)
    within = torch.special.ndtr(scores.sum(-1, keepdim=True) / number**0.5)
    return ((torch.empty_like(scores).scatter_(-1, scores.argsort(-1), ranks) + within) / number).logit(1e-6)

"""Split-conformal quantiles of the errors of validation, each relative to a size for its node and window."""

from collections.abc import Sequence

import torch
from torch import Tensor

from models.online.driver import State

_SAMPLE = 120_000  # about how many source errors a checkpoint keeps
_STEADY_SHARES = (1.0, 0.5, 0.2, 0.05)  # candidates for the part of a node's size that ignores the window
_USUAL_COVERAGE = 0.9  # at which they are compared


def conformal_quantiles(scores: Tensor, levels: Sequence[float]) -> Tensor:
    """`[..., level]`: the ceil((n + 1) level)-th smallest of n scores `[n, ...]`, or the largest. NaN is no score."""
    count = scores.isfinite().sum(0)[..., None]
    share = torch.tensor(levels, dtype=torch.float64)
    rank = torch.minimum(((count + 1) * share - 1e-9).ceil().long(), count).clamp(min=1)
    return scores.sort(0).values.movedim(0, -1).gather(-1, rank - 1)


class ErrorSample:
    """Gathers each node's mean error, and an even sample of single errors, from so many `windows` of validation."""

    def __init__(self, windows: int, shape: Sequence[int]) -> None:
        steps, nodes, channels = shape
        pairs = max(1000, _SAMPLE // (steps * channels))
        self._every = min(nodes, 1 + windows * nodes // pairs)
        self._window_every = 1 + windows * nodes // (pairs * self._every)
        self._totals: Tensor | int = 0
        self._sample: list[tuple[Tensor, ...]] = []
        self._windows = 0

    def add(self, error: Tensor, mask: Tensor, volatility: Tensor) -> None:
        """Errors `[batch, step, node, channel]`, and the windows' recent volatility `[batch, node, channel]`."""
        error = error * mask
        self._totals = self._totals + torch.stack([error.sum((0, 1)), mask.sum((0, 1)), volatility.sum(0)])
        number = self._windows + torch.arange(len(error), device=error.device)[:, None]
        turn = number // self._window_every + torch.arange(error.shape[2], device=error.device)
        window, node = ((number % self._window_every == 0) & (turn % self._every == 0)).nonzero(as_tuple=True)
        kept = error[window, :, node].where(mask[window, :, node], torch.nan)
        self._sample.append((node.int(), kept, volatility[window, node]))
        self._windows += len(error)

    def summary(self) -> State:
        """What `Conformal` is made from."""
        error, count, volatility = torch.as_tensor(self._totals).cpu()
        node, errors, volatilities = (torch.cat(part).cpu() for part in zip(*self._sample, strict=True))
        pooled = (error.sum(0) / count.sum(0).clamp(min=1)).clamp(min=1e-12)
        return {
            "node_count": count,
            "node_error": (error + pooled) / (count + 1),  # one pooled value keeps a quiet node's size above 0
            "node_volatility": volatility / self._windows * (count > 0),
            "sample": {"node": node, "error": errors, "volatility": volatilities},
        }


class Conformal:
    """The quantiles of an `ErrorSample`'s summary at some coverages.

    Attributes:
        steady: The share of a size that ignores the window. It is the one that makes the intervals narrowest.
        quantile: `[step, channel, coverage]`, in sizes.
        mean_error: `[step, channel]`, in sizes.
    """

    def __init__(self, summary: State, coverages: Sequence[float]) -> None:
        sample = summary["sample"]
        node_error, usual = (summary[name][sample["node"]] for name in ("node_error", "node_volatility"))
        sizes = {each: _size(node_error, usual, sample["volatility"], each)[:, None] for each in _STEADY_SHARES}

        def quantiles(size: Tensor) -> Tensor:
            found = conformal_quantiles(sample["error"] / size, [_USUAL_COVERAGE, *coverages])
            return found.where(found.isfinite(), found.nan_to_num().amax((0, 1))).clamp(min=1e-3)

        found = {steady: quantiles(size) for steady, size in sizes.items()}
        self.steady = min(sizes, key=lambda steady: float((found[steady][..., 0] * sizes[steady]).mean()))
        self.quantile = found[self.steady][..., 1:]
        self.mean_error = (sample["error"] / sizes[self.steady]).nanmean(0).nan_to_num(1.0).clamp(min=1e-3)

    def size(self, node_error: Tensor, usual: Tensor, volatility: Tensor) -> Tensor:
        return _size(node_error, usual, volatility, self.steady)


def _size(node_error: Tensor, usual: Tensor, volatility: Tensor, steady: float) -> Tensor:
    """A node's mean source error, part of which follows the window's recent volatility against the node's usual."""
    relative = torch.where(usual > 0, volatility / usual.clamp(min=1e-12), 1)
    return node_error * (steady + (1 - steady) * relative)

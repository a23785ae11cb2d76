"""The evidence in the training data that a covariate matters, and at which lags.

It is the cross-correlation of a covariate with what the readings' own lags leave unexplained, as a multiple of what
chance gives when those residuals are shuffled in time.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from datamodules.covariates.covariate import CovariateInfo
from datamodules.windows.gather import Windows
from models.layers.covariate_inputs import standardise
from models.layers.log_scale import squash

_MOST_VALUES, _FEWEST_NODES = 100_000, 24  # of the readings that are examined
_SHUFFLES, _OWN_LAGS, _LONGEST_LAG, _LARGEST_RESIDUAL = 128, 6, 48, 4.0
_HIGH = 1.645  # standard deviations, at the normal distribution's 95th percentile


class Evidence:
    """Tests covariates against the latest training steps of a sample of the nodes.

    Args:
        train: The training windows.
        steady: Puts readings `[..., node, channel]` on a scale where all nodes' changes are alike in size.
        periods: The readings' cycles, in steps.
    """

    def __init__(self, train: Windows, steady: Callable[[Tensor], Tensor], periods: Sequence[float]) -> None:
        self.train, count = train, len(train.nodes)
        steps = train.origins + 1
        kept = min(count, max(_FEWEST_NODES, _MOST_VALUES // (len(steps) * len(train.channels))))
        self.nodes = np.linspace(0, count - 1, kept).astype(int)
        self.steps = steps[-max(1, _MOST_VALUES // (kept * len(train.channels))) :]
        back = sorted({*range(_OWN_LAGS + 1), *(round(period) + more for period in periods for more in (0, 1))})

        def readings(lag: int) -> Tensor:
            values, observed = train.read(self.steps, np.array([-lag]))
            return steady(values[:, 0]).where(observed[:, 0], torch.nan)[:, self.nodes]

        self.residuals = _residuals(torch.stack([readings(lag) for lag in back], dim=-1))
        rng = np.random.default_rng(0)
        self.shuffled = torch.stack([self.residuals[rng.permutation(len(self.steps))] for _ in range(_SHUFFLES)])

    def by_lag(self, covariate: CovariateInfo) -> Tensor:
        """`[lag]` from 0, in standard deviations of chance. It is 0 at a lag that no forecast could use."""
        first, longest = int(covariate.kind == "past"), min(self.train.history, _LONGEST_LAG)
        found = torch.zeros(longest + 1)
        forms = self._forms(covariate, first)
        chance = _scores(self.shuffled, forms)
        middle, high = chance.quantile(torch.tensor([0.5, 0.95]), dim=0)
        middle[0], high[0] = 0, _HIGH * chance[:, 0].square().mean(0).sqrt()
        for lag in range(first, longest + 1):
            score = _scores(self.residuals[None], self._forms(covariate, lag))[0]
            found[lag] = (_HIGH * (score - middle) / (high - middle)).nan_to_num(0, 0, 0).max()
        return found

    def _forms(self, covariate: CovariateInfo, lag: int) -> Tensor:
        """`[step, node or 1, form]`: the covariate, its change and, for a number, its distance from its mean."""
        offsets = np.array([-lag - 1, -lag]).clip(-self.train.history)
        values = self.train.covariates.read(covariate.name, self.steps - 1, offsets + 1)
        values = values if values.shape[2] == 1 else values[:, :, self.nodes]
        before, now = squash(standardise(torch.from_numpy(values), covariate)).unbind(1)
        now_centred = now - now.nanmean(0)
        forms = torch.cat(
            [now_centred, now - before, *([now_centred.abs()] if covariate.categories is None else [])], -1
        )
        return (forms - forms.nanmean(0)).nan_to_num()


def _residuals(readings: Tensor) -> Tensor:
    """From `[step, node, channel, lag]`, what a linear fit for each channel leaves of lag 0, at unit size or else 0."""
    change = readings[..., 0] - readings[..., 1]
    inputs = torch.cat([readings[..., 2:] - readings[..., 1:2], readings[..., 1:2]], dim=-1)
    known = change.isfinite()
    change, inputs = ((each - each.nanmean(0)).nan_to_num() for each in (change, inputs))
    x, y = (
        (inputs * known[..., None]).flatten(0, 1).transpose(0, 1).double(),
        change.flatten(0, 1).T[..., None].double(),
    )
    weights = torch.linalg.solve(x.mT @ x + torch.eye(x.shape[2]), x.mT @ y)
    left = (y - x @ weights)[..., 0].T.float().view_as(change)
    size = (left.square().sum(0) / known.sum(0).clamp(min=1)).sqrt().clamp(min=1e-6)
    return (left / size).clamp(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)


def _scores(residuals: Tensor, forms: Tensor) -> Tensor:
    """`[draw, 2, channel, form]`: the size of an effect that the nodes share, and of effects that are their own."""
    by_node = torch.einsum("dtnc,tnf->dncf", residuals, forms.expand(-1, residuals.shape[2], -1))
    return torch.stack([by_node.sum(1).abs(), by_node.std(1, correction=0).sqrt()], dim=1)

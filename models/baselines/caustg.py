"""Invariant relations across temporal environments.

Zhou, Huang, Yang, Wang, Wang, Zhang, Liang and Wang (2023), "Maintaining the status quo: capturing invariant relations
for OOD spatiotemporal learning".
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.time.clock import TIME_OF_DAY
from datamodules.windows.gather import Windows
from models.core.limits import require_at_least, require_share
from models.forecaster import Forecaster
from models.layers.diffusion import DiffusionConvolution, Support
from models.layers.dropout import Dropout
from models.layers.invariance import InvarianceExplorer
from models.layers.wavenet import GraphResidual, WaveNet

_HOPS = 2
_SHIFT = 100.0  # keeps the inverse of a gated value, which lies in (-1, 1), finite
_INVERSE_WEIGHT = 0.01


class BidirectionalResidual(GraphResidual):
    """Equation 8: one graph convolution of the features, for positive relations, and one of their inverses."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__(width, 2, _HOPS, dropout)
        self.inverse, self.inverse_dropout = DiffusionConvolution(width, width, 2, _HOPS), Dropout(dropout)

    def forward(self, gated: Tensor, residual: Tensor, supports: Sequence[Support]) -> Tensor:
        negative = self.inverse_dropout(self.inverse((gated + _SHIFT).reciprocal(), supports))
        return super().forward(gated, residual.add(negative, alpha=_INVERSE_WEIGHT), supports)


class SeasonAndTrend(nn.Module):
    """Equations 9 and 11 on `[..., step]`: convolutions of 1, 3 and 5 steps, and a linear map."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.seasons = nn.ModuleList(nn.Conv1d(1, 1, size, padding="same") for size in (1, 3, 5))
        self.trend = nn.Linear(steps, steps)

    def forward(self, series: Tensor) -> tuple[Tensor, Tensor]:
        # The convolutions of the unit vectors are the matrix that does them all in one product.
        units = torch.eye(series.shape[-1] + 1, series.shape[-1], device=series.device)[:, None]
        responses = torch.stack([season(units)[:, 0] for season in self.seasons]).sum(0)
        return series @ (responses[:-1] - responses[-1]) + responses[-1], self.trend(series)


def divide_environments(windows: Windows, count: int) -> list[np.ndarray]:
    """The origins in equal segments of the day (section 3.2), or of the whole series if it has no time of day."""
    if len(windows) < count:
        raise UserError(
            f"{len(windows)} training windows cannot fill {count} environments",
            f"use a longer series, or set --model.environments {len(windows)} or fewer",
        )
    order = np.argsort(windows.calendar[windows.origins, TIME_OF_DAY], kind="stable")
    return np.array_split(windows.origins[order], count)


class CauSTG(Forecaster):
    """A Graph WaveNet trained in each part of the day, reduced to the weights on which the parts agree, and tuned.

    The first steps of the run go to the environments in turn, each from the same initial weights and with batches of
    its own windows. Early stopping and the choice of the best checkpoint begin once their weights are pooled.

    Args:
        width: The width of the residual layers. The two output layers are 8 and 16 times as wide.
        blocks: How many pairs of layers. The network reads the last `1 + 3 * blocks` steps.
        dropout: The share of each graph convolution's output dropped in training.
        environments: How many segments of the day.
        exploration: The share of the run's steps that the environments divide among them.
        stable_share: The share of each weight matrix that survives the pooling.
        decomposition_weight: The weight of the seasonal, trend and independence losses.
        weight_decay: The optimiser's weight decay.
    """

    static_step = True
    transferable = reads_covariates = True

    def __init__(
        self,
        width: int = 32,
        blocks: int = 4,
        dropout: float = 0.3,
        environments: int = 6,
        exploration: float = 0.5,
        stable_share: float = 0.55,
        decomposition_weight: float = 1e-5,
        weight_decay: float = 1e-4,
        **kwargs: Any,
    ) -> None:
        super().__init__(weight_decay=weight_decay, **kwargs)
        require_at_least(1, width=width, blocks=blocks, environments=environments)
        require_share(dropout=dropout, exploration=exploration)
        if not 0 < stable_share <= 1:
            raise UserError(f"--model.stable_share is {stable_share}", "give a value above 0 and at most 1")
        self.width, self.blocks, self.dropout, self.decomposition_weight = width, blocks, dropout, decomposition_weight
        self.environments, self.exploration, self.stable_share = environments, exploration, stable_share

    def build(self) -> None:
        info, width = self.info, self.width
        task = (info.num_nodes, self.input_channels + 1, info.horizon, info.num_channels)
        self.network = WaveNet(
            *task, width=width, skip_width=8 * width, end_width=16 * width, blocks=self.blocks, embedding=0
        )
        self.network.spatial = nn.ModuleList(BidirectionalResidual(width, self.dropout) for _ in self.network.spatial)
        self.decompose = SeasonAndTrend(info.horizon)
        size = sum(weight.numel() for weight in self._explored())
        self.explorer = InvarianceExplorer(size, self.environments, self.stable_share)

    def forward(self, batch: Batch) -> Tensor:
        return self.unscale(self.network(self.scaled_history(batch, time_of_day=True).permute(2, 1, 0, 3), batch.graph))

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        forecast, (target, mask) = self(batch.inputs()), batch.truth()
        with torch.autocast(forecast.device.type, enabled=False):
            season, trend = self.decompose((forecast / self.std).movedim(1, -1))
            with torch.no_grad():
                true_season, true_trend = self.decompose((target.where(mask, forecast) / self.std).movedim(1, -1))
        values = {
            "season": ((season - true_season).abs() / true_season.abs().clamp(min=0.01)).mean(-1),  # equation 10
            "trend": 2 - _cosine(trend, true_trend) - _cosine(trend.diff(), true_trend.diff()),  # equation 12
            "independence": _cosine(trend, season).abs(),
        }
        parts = {name: self.masked_mean(value, mask.any(1)) for name, value in values.items()}
        task = self.task_loss(forecast, batch)
        return {"loss": task + self.decomposition_weight * sum(parts.values()), "task": task, **parts}  # equation 13

    # Training across environments

    def _explored(self) -> list[Tensor]:
        return [*self.network.parameters(), *self.decompose.parameters()]

    def on_train_start(self) -> None:
        if self.explorer.environment is None:
            return
        steps = self.trainer.estimated_stepping_batches
        if not self.environments <= steps < math.inf:
            raise UserError(
                f"CauSTG cannot divide a run of {steps if 0 <= steps < math.inf else 'unlimited'} steps among "
                f"{self.environments} environments",
                f"set --trainer.max_epochs or --trainer.max_steps for {self.environments} steps or more, or lower "
                "--model.environments",
            )
        self._steps_each = max(1, int(self.exploration * steps / self.environments))
        if self.global_step == 0:
            self.explorer.begin(self._explored())

    def choose_origins(self, train: Windows, shuffled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if (environment := self.explorer.environment) is None:
            return shuffled
        origins = divide_environments(train, self.environments)[environment]
        return rng.choice(origins, min(len(shuffled), len(origins)), replace=False)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if (environment := self.explorer.environment) is None:
            self.explorer.prune(self._explored())
        elif self.global_step >= (environment + 1) * self._steps_each:
            self.explorer.finish_environment(self._explored())
            self.trainer.optimizers[0].state.clear()

    def on_validation_epoch_end(self) -> None:
        if self.explorer.environment is None or self.trainer.state.fn != "fit":
            super().on_validation_epoch_end()

    def configure_optimizers(self) -> Any:
        configured = super().configure_optimizers()
        if isinstance(configured, dict):
            configured["lr_scheduler"]["strict"] = False  # there is no validation loss to follow before the pooling
        return configured


def _cosine(first: Tensor, second: Tensor) -> Tensor:
    return functional.cosine_similarity(first, second, dim=-1)

"""A fully connected network, as the DeepGraphONet paper's baseline."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import torch
from lightning.pytorch.cli import LRSchedulerCallable
from torch import Tensor, nn
from torch.optim import Optimizer

from datamodules.batch import Batch
from datamodules.windows.gather import Windows
from models.core.defaults import RunDefaults
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.covariate_inputs import as_channels, channel_count
from models.layers.relative import FINE_ADAM, Relative, by_node, typical_changes
from models.schedules import WarmupCosine


class MLP(Forecaster):
    """One fully connected network for all nodes, from a node's own history to every step of its horizon.

    Like DeepGraphONet it forecasts the change from the last value, in units of the window's amplitude.

    Args:
        layers: How many hidden layers there are.
        width: Their width.
        level: Let it see the last value itself. Turn it off where each node rests at a level of its own.
        learning_rate: The optimiser's rate.
        optimizer: An optimiser of torch.optim. By default Adam with an eps of 1e-15.
        scheduler: A learning-rate schedule; null for none.
    """

    transferable = reads_covariates = True
    run_defaults = RunDefaults(trainer={"max_epochs": 30, "limit_train_batches": 200})

    def __init__(
        self,
        layers: int = 3,
        width: int = 100,
        level: bool = True,
        learning_rate: float = 0.004,
        optimizer: Callable[[Iterable, float], Optimizer] | None = None,
        scheduler: LRSchedulerCallable | None = WarmupCosine,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, optimizer=optimizer or FINE_ADAM, scheduler=scheduler, **kwargs)
        require_at_least(1, layers=layers, width=width)
        self.layers, self.width, self.level = layers, width, level

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        return typical_changes(train)

    def build(self) -> None:
        self.frame = Relative(self.info, self.info.history, self.level)
        inputs = self.frame.features + self.info.history * channel_count(self.info)
        shapes = pairwise([inputs, *[self.width] * self.layers])
        hidden = [part for shape in shapes for part in (nn.Linear(*shape), nn.ReLU())]
        self.network = nn.Sequential(*hidden, nn.Linear(self.width, self.info.horizon * self.info.num_channels))

    def forward(self, batch: Batch) -> Tensor:
        last = batch.history[:, -1:]
        features, amplitude = self.frame(batch.history - last, last)
        features = torch.cat([features, by_node(as_channels(batch, self.info))], dim=-1)
        output = self.network(features).unflatten(-1, (self.info.horizon, -1, 1)).permute(1, 2, 0, 3, 4)
        return self.frame.restore(output.to(last.dtype), last, amplitude, batch.query_times[:1])[..., 0]

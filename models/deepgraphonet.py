"""The deep graph operator network.

Sun, Moya, Lin and Yue (2023), "DeepGraphONet: a deep graph operator network to learn and zero-shot transfer the
dynamic response of networked systems", section III.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, ClassVar

import torch
from lightning.pytorch.cli import LRSchedulerCallable
from torch import Tensor, nn
from torch.optim import Optimizer

from datamodules.batch import Batch, Edges
from datamodules.errors import UserError
from datamodules.windows.gather import Windows
from models.core.defaults import RunDefaults, SearchSpace, log_range
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.relative import FINE_ADAM, Relative, by_node, typical_changes
from models.layers.sage import MeanSAGE
from models.layers.sampling import interpolation_weights, random_samples
from models.schedules import WarmupCosine


class DeepGraphONet(Forecaster):
    """An operator network on GraphSAGE layers: forecasts at any time within the horizon, on any graph.

    A branch network gives each node's coefficients, and a trunk network the basis functions of time that they weigh.

    Args:
        layers: The branch's message-passing layers. The paper has 20.
        width: The width of the hidden layers. The paper has 100.
        basis: How many basis functions there are, q.
        trunk_layers: The trunk's linear layers.
        resolution_independent: Learn from random samples of each history, and accept one sampled at any times.
        sampled: The share of a complete history that the resolution-independent form reads, also when it is scored.
        interpolation: The degree of the polynomials that carry those samples to the model's steps: 1 for noisy data,
            3 or 5 for smooth. With null the branch gets the samples beside their times, as in the paper.
        residual: Add each branch layer's input to its output. The paper does not.
        relative: Forecast the change from the last value, in units of the window's amplitude. The paper does not.
        level: Let a relative model see the last value itself. Turn it off where each node rests at a level of its own.
        learning_rate: The optimiser's rate.
        optimizer: An optimiser of torch.optim. By default Adam with an eps of 1e-15.
        scheduler: A learning-rate schedule; null for none.
    """

    static_step = True
    adjustable = ("resolution_independent", "sampled", "interpolation")
    transferable = any_query_time = own_quantiles = True
    run_defaults = RunDefaults(trainer={"max_epochs": 30, "limit_train_batches": 200})
    search_space: ClassVar[SearchSpace] = {
        "model.learning_rate": log_range(3e-4, 1e-2),
        "model.layers": {"low": 1, "high": 6},
        "model.width": [32, 64, 128],
        "model.basis": [25, 50, 100],
        "model.trunk_layers": {"low": 2, "high": 5},
        "model.level": [True, False],
    }

    def __init__(
        self,
        layers: int = 2,
        width: int = 64,
        basis: int = 100,
        trunk_layers: int = 5,
        resolution_independent: bool = False,
        sampled: float = 0.5,
        interpolation: int | None = 1,
        residual: bool = True,
        relative: bool = True,
        level: bool = True,
        learning_rate: float = 0.004,
        optimizer: Callable[[Iterable, float], Optimizer] | None = None,
        scheduler: LRSchedulerCallable | None = WarmupCosine,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, optimizer=optimizer or FINE_ADAM, scheduler=scheduler, **kwargs)
        require_at_least(1, layers=layers, width=width, basis=basis, trunk_layers=trunk_layers)
        if interpolation is not None:
            require_at_least(1, interpolation=interpolation)
        if not 0 < sampled <= 1:
            raise UserError(f"--model.sampled is {sampled}", "give a share above 0 and at most 1")
        self.layers, self.width, self.basis, self.trunk_layers = layers, width, basis, trunk_layers
        self.any_history_time, self.sampled, self.interpolation = resolution_independent, sampled, interpolation
        self.residual, self.relative, self.level = residual, relative, level

    def idle_settings(self) -> dict[str, str]:
        # An interpolation of null asks for none, and the standard form has none.
        names = [] if self.any_history_time else ["sampled", *(["interpolation"] if self.interpolation else [])]
        return dict.fromkeys(names, "--model.resolution_independent true")

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        return typical_changes(train)

    def build(self) -> None:
        info = self.info
        self.sensors = max(1, int(self.sampled * info.history))
        self.with_times = self.any_history_time and self.interpolation is None
        samples = self.sensors if self.with_times else info.history
        self.frame = Relative(info, samples, self.level)
        inputs = (self.frame.features if self.relative else samples * info.num_channels) + samples * self.with_times
        outputs = info.num_channels * max(1, len(self.loss.quantiles)) * self.basis
        sizes = [inputs, *[self.width] * (self.layers + (1 if self.residual else -1)), outputs]
        self.branch = _Branch(sizes, self.message_passing(), self.residual)
        self.trunk = _trunk([1, *[self.width] * (self.trunk_layers - 1), self.basis])

    def message_passing(self) -> type[nn.Module]:
        """The branch's kind of layer."""
        return MeanSAGE  # equation 8

    def forward(self, batch: Batch) -> Tensor:
        times, last = self._query_times(batch), batch.history[:, -1:]
        deviation, sensor_times = self._memory(batch)
        if self.relative:
            features, amplitude = self.frame(deviation, last)
        else:
            features = by_node(self.scale(last + deviation))
        if self.with_times:  # section III-B
            locations = 1 + 2 * sensor_times / self.info.history
            features = torch.cat([features, locations.expand(len(features), -1, -1)], dim=-1)
        coefficients = self.branch(features, batch.graph).unflatten(-1, (self.info.num_channels, -1, self.basis))

        with torch.autocast(last.device.type, enabled=False):  # bfloat16 cannot tell close times apart
            basis = self.trunk(2 * times[..., None] / self.info.horizon - 1) / self.basis**0.5  # equation 9
            output = torch.einsum("nbclq,bsq->bsncl", coefficients.to(basis.dtype), basis)  # equation 10
        forecast = self.frame.restore(output, last, amplitude, times) if self.relative else self.unscale(output.mT).mT
        return forecast if self.loss.quantiles else forecast[..., 0]

    def _query_times(self, batch: Batch) -> Tensor:
        """`[batch, step]`, or `[1, step]` where all windows ask for the same times."""
        times = batch.query_times
        if self._trusts(times):
            return times
        if (outside := (times < 0) | (times > self.info.horizon)).any():
            raise UserError(
                f"a forecast {float(times[outside][0]):g} steps ahead is outside the {self.info.horizon} steps that "
                "the model was trained for",
                "ask for a time within the horizon, or fit a model with a longer --data.horizon",
            )
        return times[:1] if (times == times[:1]).all() else times

    def _trusts(self, times: Tensor) -> bool:
        """Training windows have regular times within the horizon. A check would sync, or break a compiled graph."""
        return self.training and (torch.compiler.is_compiling() or not times.is_cpu)

    def _memory(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The samples that the branch reads, less the last value, and their times."""
        deviation, times = batch.history - batch.history[:, -1:], batch.history_times
        if not self.any_history_time:
            return deviation, times
        steps = torch.arange(1 - self.info.history, 1, device=times.device, dtype=times.dtype).expand(len(times), -1)
        windows = torch.arange(len(times), device=times.device)[:, None]
        if times.shape == steps.shape and (self._trusts(times) or torch.equal(times, steps)):
            chosen = random_samples(batch, self.sensors, repeatable=not self.training)
            deviation, times = deviation[windows, chosen], times[windows, chosen]
        if self.interpolation is None:  # the branch has room for a fixed number of samples
            chosen = torch.linspace(times.shape[1] - 1, 0, self.sensors, device=times.device).round().long().flip(0)
            return deviation[:, chosen], times[:, chosen]
        with torch.autocast(times.device.type, enabled=False):
            weights = interpolation_weights(times, steps, self.interpolation)
            return torch.einsum("bwt,btnc->bwnc", weights, deviation), steps


class _Branch(nn.Module):
    """Plain layers with ReLU between them, or residual ones between two linear maps."""

    def __init__(self, sizes: list[int], layer: type[nn.Module], residual: bool) -> None:
        super().__init__()
        shapes, self.residual = list(pairwise(sizes)), residual
        if residual:
            self.first, self.last = nn.Linear(*shapes.pop(0)), nn.Linear(*shapes.pop())
        self.layers = nn.ModuleList(layer(*shape) for shape in shapes)

    def forward(self, x: Tensor, graph: Edges) -> Tensor:
        if not self.residual:
            for depth, layer in enumerate(self.layers):
                x = layer(x.relu() if depth else x, graph)
            return x
        x = self.first(x)
        for layer in self.layers:
            x = x + layer(x, graph).relu()
        return self.last(x)


def _trunk(sizes: list[int]) -> nn.Sequential:
    """With tanh, the basis functions are smooth between the steps that they are trained at."""
    first, *others = (nn.Linear(*shape) for shape in pairwise(sizes))
    nn.init.normal_(first.weight, std=2)
    for layer in others:
        nn.init.xavier_normal_(layer.weight)
    return nn.Sequential(first, *(part for layer in others for part in (nn.Tanh(), layer)))

"""The base of every model."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import psutil
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.cli import LRSchedulerCallable
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from datamodules.batch import Batch
from datamodules.clock import TIME_OF_DAY
from datamodules.conform import node_difference
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.info import DataInfo
from datamodules.needs import Needs
from datamodules.seeds import derive_seed
from datamodules.windows import Extra, Windows
from models.core.defaults import RunDefaults
from models.core.distributed import forecast_across_ranks, mean_count
from models.core.forecast import Forecast
from models.core.metrics import MaskedMean
from models.core.stages import Evaluator, Pass, Phase, Pipeline
from models.losses import L1, Loss
from models.schedules import WarmupCosine
from models.training.transform import BatchTransform

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHECKPOINT_FORMAT = 1


class Forecaster(LightningModule):
    """A network with its loss. A model creates its layers in `build` and defines `forward`.

    Args:
        loss: What training lowers. By default L1.
        learning_rate: The optimiser's rate.
        weight_decay: The optimiser's weight decay, where not 0.
        optimizer: An optimiser of torch.optim. By default Adam.
        scheduler: A learning-rate schedule: WarmupCosine, or one of torch.optim's, which step once an epoch.
    """

    # What a model says about itself. Each may be set in `__init__`.
    transferable: bool = False  # no weight belongs to a particular node or edge, so any graph will do
    own_quantiles: bool = False  # `forward` adds a last axis of `loss.quantiles` whenever there are any
    any_query_time: bool = False  # `forward` honours any `batch.query_times` within the horizon
    any_history_time: bool = False  # `forward` honours any number of `batch.history_times`
    dense_matrices: int = 0  # how many node-by-node matrices a training step holds at once

    run_defaults: ClassVar[RunDefaults] = RunDefaults()  # the trainer and batch settings that `fit` starts from

    info: DataInfo
    mean: Tensor
    std: Tensor

    def __init__(
        self,
        loss: Loss | None = None,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        optimizer: Callable[[Iterable, float], Optimizer] | None = None,
        scheduler: LRSchedulerCallable | None = None,
    ) -> None:
        super().__init__()
        if min(learning_rate, weight_decay) < 0:
            raise UserError("the learning rate or the weight decay is negative", "give each a value of 0 or more")
        self.loss, self.learning_rate, self.weight_decay = loss or L1(), learning_rate, weight_decay
        self._make_optimizer, self._make_scheduler = optimizer or torch.optim.Adam, scheduler
        self._validation = {"loss": MaskedMean(), "mae": MaskedMean()}
        self._unlogged: list[dict[str, Tensor]] = []
        self.run_config: dict[str, Any] = {}

    # What a model defines

    def extras(self) -> Sequence[Extra]:
        """Further inputs to put in each batch. It is called after `build`."""
        return ()

    def default_callbacks(self) -> Sequence[Callback]:
        """Callbacks that the model trains with. One of the same class among the Trainer's takes its place."""
        return ()

    def choose_origins(self, train: Windows, shuffled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The origins of the next training batch, given those that shuffling chose."""
        return shuffled

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        """Statistics of the training data, taken once `self.info` is set. `build` finds them in `info.statistics`."""
        return {}

    def build(self) -> None:
        """Create the layers for `self.info`."""

    def forward(self, batch: Batch) -> Tensor:
        """Forecast `[batch, step, node, channel]` in original units. The batch holds no target."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(batch)")

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The training loss under "loss", with any parts of it to log. The batch holds the target."""
        return {"loss": self.task_loss(self(batch.inputs()), batch)}

    def figures(self, samples: dict[str, Batch]) -> dict[str, "Figure"]:
        """Pictures for the dashboard and the report, by name, given a few windows of each domain."""
        return {}

    def tables(self, samples: dict[str, Batch]) -> dict[str, pd.DataFrame]:
        """Fitted values to write to the run folder, by name, given a few windows of each domain."""
        return {}

    # What a model may use

    def scale(self, values: Tensor) -> Tensor:
        """Standardise `[..., channel]` by the training data's mean and standard deviation."""
        return (values - self.mean) / self.std

    def unscale(self, values: Tensor) -> Tensor:
        """Undo `scale`, in float32 at least."""
        return values * self.std + self.mean

    def scaled_history(self, batch: Batch, time_of_day: bool = False) -> Tensor:
        """The standardised history, optionally with the time of day as one more channel."""
        history = self.scale(batch.history)
        if not time_of_day:
            return history
        clock = batch.history_calendar[:, :, None, TIME_OF_DAY, None]
        return torch.cat([history, clock.expand(-1, -1, history.shape[2], -1)], dim=-1)

    def errors(self, output: Tensor, batch: Batch) -> Tensor:
        """The loss of each value of an output of `forward`, not yet masked."""
        return self.loss(self._with_quantiles(output, batch), batch.truth()[0])

    def task_loss(self, output: Tensor, batch: Batch) -> Tensor:
        """The mean loss of an output of `forward` over the observed targets."""
        return self.masked_mean(self.errors(output, batch), batch.truth()[1])

    def masked_mean(self, values: Tensor, mask: Tensor) -> Tensor:
        """The mean of the values that the mask keeps, pooled over the ranks' batches. Every rank must call it."""
        return values.where(mask, 0).sum() / mean_count(mask.sum())

    # What the framework calls

    @property
    def built(self) -> bool:
        return hasattr(self, "info")

    @property
    def trainable_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters() if parameter.requires_grad)

    def needs(self, callbacks: Iterable[Callback] = (), phase: Phase = "test") -> Needs:
        """What the built model, and some callbacks in one phase, ask of the data."""
        asked = [extra for each in callbacks if isinstance(each, Evaluator) for extra in each.extras(self, phase)]
        samples = type(self).choose_origins is not Forecaster.choose_origins
        return Needs(self.extras(), asked, self.choose_origins if samples else None)

    def attach(self, data: NetworkDataModule, callbacks: Iterable[Callback] = (), phase: Phase = "test") -> None:
        """Build the model for this data, or check that a built model can read it, and declare its needs."""
        if not self.built:
            data.meet(Needs())
            self.learn_statistics(data.prepared.info, data.train_windows())
        data.meet(self.needs(callbacks, phase))
        series, graph = data.prepared.series, data.prepared.graph
        for domain in data.prepared.plan.partition.domains.values():
            if domain.nodes is None:
                self.require_network(series.nodes, torch.from_numpy(graph.edge_index))
            else:
                edges = torch.from_numpy(graph.select_nodes(domain.nodes).edge_index)
                self.require_network(tuple(series.nodes[i] for i in domain.nodes), edges)

    def learn_statistics(self, info: DataInfo, train: Windows) -> Self:
        """Summarise the training data, and build the model."""
        self.require_memory(info.num_nodes)
        self.info = info
        self.configure(replace(info, statistics=self.summarise(train)))
        return self

    def configure(self, info: DataInfo) -> None:
        """Build the model for a task."""
        self.info = info
        self.register_buffer("mean", info.mean.clone(), persistent=False)
        self.register_buffer("std", info.std.clone(), persistent=False)
        self.build()
        if self.loss.quantiles and not self.own_quantiles:
            # Any point forecaster gives quantiles through an offset for each step, channel and level.
            spread = 0.1 * torch.special.ndtri(torch.tensor(self.loss.quantiles))
            self.quantile_offsets = nn.Parameter(spread.repeat(info.horizon, 1, info.num_channels, 1))

    def require_network(self, nodes: tuple[str, ...], edge_index: Tensor) -> None:
        """Refuse a network other than the model's own, unless the model transfers."""
        if self.transferable:
            return self.require_memory(len(nodes))
        if nodes != self.info.nodes or not torch.equal(edge_index, self.info.graph.index):
            raise UserError(
                f"{type(self).__name__}'s weights belong to the nodes and links that it was trained on, and this "
                f"network {node_difference(nodes, self.info) or 'has other links'}",
                "use the same network, or fit a model that transfers, such as DeepGraphONet",
            )

    def require_memory(self, num_nodes: int) -> None:
        """Refuse a network whose node-by-node matrices cannot fit in memory."""
        needed, available = 4 * self.dense_matrices * num_nodes**2, psutil.virtual_memory().total
        if needed > available:
            raise UserError(
                f"{type(self).__name__} holds node-by-node matrices: about {needed / 1e9:,.0f} GB for {num_nodes:,} "
                f"nodes, and this machine has {available / 1e9:,.0f} GB",
                "use a model whose cost is linear in the edges, such as Hybrid, RDGCN or DeepGraphONet",
            )

    def forecast(self, batch: Batch) -> Forecast:
        """The checked forecast of a batch. Under DDP every rank calls it with the same batch."""
        output = forecast_across_ranks(lambda part: self._with_quantiles(self(part), part), batch.inputs())
        if not (finite := output.isfinite().flatten(1).all(1)).all():
            raise UserError(
                f"{type(self).__name__}'s forecast is not finite for {batch.window_name(int(finite.int().argmin()))}",
                "lower --model.learning_rate or set --trainer.gradient_clip_val, and check the data for extreme values",
            )
        if not (levels := self.loss.quantiles):
            return Forecast(output)
        quantiles = output.sort(dim=-1).values
        return Forecast(quantiles[..., levels.index(0.5)], quantiles, levels)

    def _with_quantiles(self, output: Tensor, batch: Batch) -> Tensor:
        levels = (len(self.loss.quantiles),) if self.loss.quantiles and self.own_quantiles else ()
        if output.shape != (expected := (*batch.query_times.shape, *batch.history.shape[2:], *levels)):
            raise UserError(
                f"{type(self).__name__}.forward returned the shape {tuple(output.shape)}",
                f"return [batch, step, node, channel], here {expected}",
            )
        output = output.to(self.mean.dtype)
        if not self.loss.quantiles or self.own_quantiles:
            return output
        return output[..., None] + self.quantile_offsets[batch.query_times.ceil().long() - 1] * self.std[:, None]

    # Lightning's hooks

    @property
    def _callbacks(self) -> list[Callback]:
        return self.trainer.callbacks  # type: ignore[attr-defined]

    def configure_callbacks(self) -> Sequence[Callback]:
        return [
            ours for ours in self.default_callbacks() if not any(isinstance(c, type(ours)) for c in self._callbacks)
        ]

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, NetworkDataModule) and stage != "predict":
            self.attach(data, self._callbacks, "test" if stage == "test" else "validate")

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(derive_seed("epoch", self.current_epoch, self.global_rank))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        for each in self._callbacks:
            if isinstance(each, BatchTransform):
                seed = derive_seed(each.state_key, self.current_epoch, batch_idx, self.global_rank)
                batch = each.transform(batch, self, np.random.default_rng(seed))
        losses = self.losses(batch)
        if not losses["loss"].isfinite():
            raise UserError(
                f"the loss is not finite at step {self.global_step} (epoch {self.current_epoch})",
                "lower --model.learning_rate or set --trainer.gradient_clip_val, and check the data for extreme values",
            )
        self._unlogged.append({name: value.detach() for name, value in losses.items()})
        if (self.global_step + 1) % max(1, self.trainer.log_every_n_steps) == 0:  # type: ignore[attr-defined]
            self._log_training()
        return losses["loss"]

    def on_train_epoch_end(self) -> None:
        self._log_training()

    def _log_training(self) -> None:
        """Log the mean of each loss since the last point. Logging every step would cost as much as a small model."""
        steps, self._unlogged = self._unlogged, []
        for name in steps[-1] if steps else ():
            mean = torch.stack([step[name] for step in steps if name in step]).float().mean()
            self.log(f"train/{name}", mean, batch_size=1, rank_zero_only=True)

    def on_validation_epoch_start(self) -> None:
        for metric in self._validation.values():
            metric.reset()

    def validation_step(self, batch: Batch, batch_idx: int) -> Any:
        forecast, (target, mask) = self.forecast(batch), batch.truth()
        output = forecast.point if forecast.quantiles is None else forecast.quantiles
        self._validation["loss"].update(self.loss(output, target), mask)
        self._validation["mae"].update((forecast.point - target).abs(), mask)
        return self._staged(forecast, batch, "validate", self.trainer.val_dataloaders, batch_idx)

    def on_validation_epoch_end(self) -> None:
        for name, metric in self._validation.items():
            if (value := metric.compute()).isnan() and not self.trainer.sanity_checking:
                raise UserError(
                    "the domain 'source' is empty: it has no observed value to validate on",
                    "check --data.missing, or choose another --data.split",
                )
            self.log(f"val/{name}", value.float().to(self.device), prog_bar=name == "mae")

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self._staged(
            self.forecast(batch), batch, "test", self.trainer.test_dataloaders, batch_idx, dataloader_idx
        )

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Forecast:
        loaders = self.trainer.predict_dataloaders
        return self._staged(self.forecast(batch), batch, "predict", loaders, batch_idx, dataloader_idx)

    def _staged(self, own: Forecast, batch: Batch, phase: Phase, loaders: Any, number: int, index: int = 0) -> Forecast:
        if number == 0:
            loader = loaders[index] if isinstance(loaders, list | tuple) else loaders
            windows = getattr(loader, "windows", None)  # a loader of the user's own has none, and gets no stages
            self._pipeline = None if windows is None else Pipeline(self._callbacks, Pass(self, windows, phase, index))
        return own if self._pipeline is None else self._pipeline(own, batch)

    def configure_optimizers(self) -> Any:
        group: dict[str, Any] = {"params": [parameter for parameter in self.parameters() if parameter.requires_grad]}
        if self.weight_decay:
            group["weight_decay"] = self.weight_decay
        optimizer = self._make_optimizer([group], self.learning_rate)
        if self._make_scheduler is None:
            return optimizer
        schedule: dict[str, Any] = {"scheduler": (scheduler := self._make_scheduler(optimizer))}
        if isinstance(scheduler, WarmupCosine):
            if not 0 <= (steps := self.trainer.estimated_stepping_batches) < math.inf:
                raise UserError("WarmupCosine needs to know the run's length", "set --trainer.max_epochs or max_steps")
            scheduler.span(int(steps))
            schedule["interval"] = "step"
        elif isinstance(scheduler, ReduceLROnPlateau):
            schedule["monitor"] = "val/loss"
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["shiftcast"] = {"format": CHECKPOINT_FORMAT, "config": self.run_config, "data": self.info.state()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not self.built:
            self.configure(DataInfo.from_state(checkpoint["shiftcast"]["data"]))

"""The base of every model."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback
from lightning.pytorch.cli import LRSchedulerCallable
from torch import Tensor, nn

from datamodules.batch import Batch
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.info import DataInfo
from datamodules.machine.devices import tf32
from datamodules.stored.arguments import plain_items
from datamodules.time.clock import TIME_OF_DAY
from datamodules.windows.gather import Extra, Windows
from datamodules.windows.needs import Needs
from models.core.defaults import DECAYS, RunDefaults, SearchSpace, log_range
from models.core.distributed import forecast_across_ranks, masked_mean
from models.core.forecast import Forecast
from models.core.lightning_hooks import ForecasterHooks
from models.core.loss_log import not_finite_fix
from models.core.memory import configure_within_memory, every_device, require_room
from models.core.optimization import OptimizerFactory, fused, with_schedule
from models.core.refusals import other_network, require_plain_window, require_reads, require_times, wrong_shape
from models.core.settings import sets_weight_decay
from models.core.stages import Evaluator, Phase, Stage
from models.layers.covariate_inputs import as_channels, channel_count
from models.layers.intervention import swap_pairs
from models.layers.revin import RevIN, restored, true_target
from models.losses import L1, Loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecaster(ForecasterHooks):
    """A network with its loss. A model creates its layers in `build` and defines `forward`.

    Args:
        loss: What training lowers. By default L1.
        learning_rate: The optimiser's rate.
        weight_decay: The optimiser's weight decay. By default its own, which is 0.01 for AdamW and 0 for Adam.
        optimizer: An optimiser of torch.optim. By default Adam.
        scheduler: A learning-rate schedule: WarmupCosine, or one of torch.optim's, which step once an epoch.
        revin: Standardise each window of each node by its own mean and deviation, and undo that in the forecast.
    """

    # What a model says about itself. Each may be set in `__init__`.
    transferable: bool = False  # no weight belongs to a particular node or edge, so any graph will do
    own_quantiles: bool = False  # `forward` adds a last axis of `loss.quantiles` whenever there are any
    any_query_time: bool = False  # `forward` honours any `batch.query_times` within the horizon
    any_history_time: bool = False  # `forward` honours any number of `batch.history_times`
    reads_covariates: bool = False  # `forward` uses them, as `scaled_history` does; otherwise they are refused
    blended_by_default: bool = False  # a run blends its forecast with naive ones, unless --blend says otherwise
    refit_share: float | None = None  # a refit continues from the scored weights for this share of the run, not anew
    static_step: bool = False  # `losses` does the same for each batch, so a GPU may replay it. No subclass inherits it.
    pretrained: bool = False  # it brings its weights, and each forecast is costly
    cpu_nodes: int = 0  # up to so many nodes a CPU is faster, and a run takes it unless the user names a device
    dense_matrices: int = 0  # how many node-by-node matrices a training step holds at once
    fitted_by: tuple[type[Loss], ...] | None = None  # of a model that takes no training steps: the losses it can lower
    adjustable: tuple[str, ...] | None = ()  # the arguments that may change once it is trained, or None for all
    summarised_by: tuple[str, ...] = ()  # the arguments that `summarise` reads, which a resumed run cannot change

    run_defaults: ClassVar[RunDefaults] = RunDefaults()  # the trainer and batch settings that `fit` starts from
    search_space: ClassVar[SearchSpace] = {"model.learning_rate": log_range(1e-4, 3e-2), "model.weight_decay": DECAYS}

    intervention_rate: float = 0.0  # of `intervene`. LatentIntervention sets it for one fit.
    has_intervened: bool = False

    _sampled_nodes: int | None = None  # see `Needs.sampled_nodes`
    _companions: np.ndarray | None = None

    info: DataInfo
    mean: Tensor
    std: Tensor

    def __init__(
        self,
        loss: Loss | None = None,
        learning_rate: float = 1e-3,
        weight_decay: float | None = None,
        optimizer: OptimizerFactory | None = None,
        scheduler: LRSchedulerCallable | None = None,
        revin: bool = False,
    ) -> None:
        super().__init__()
        if min(learning_rate, weight_decay or 0) < 0:
            raise UserError("the learning rate or the weight decay is negative", "give each a value of 0 or more")
        for name, value in {"loss": loss, "optimizer": optimizer, "scheduler": scheduler}.items():
            if isinstance(value, str):  # only the command and `fit` look names up
                raise UserError(
                    f"`{name}` is the text {value!r}",
                    "give an object or a class, as in loss=shiftcast.MSE() or optimizer=torch.optim.AdamW",
                )
        self.loss, self.learning_rate, self.weight_decay = loss or L1(), learning_rate, weight_decay or 0.0
        self._make_optimizer, self._make_scheduler = optimizer or torch.optim.Adam, scheduler
        self.revin = revin

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.static_step = vars(cls).get("static_step", False)

    def _on_recorded(self) -> None:
        for name, value in plain_items(self.init_args)[0].items():
            self.hparams.setdefault(name, value)

    @property
    def init_args(self) -> dict[str, Any]:
        """The constructor's arguments, with the learning rate as the Tuner may have left it."""
        arguments = super().init_args
        return arguments | ({"learning_rate": self.learning_rate} if "learning_rate" in arguments else {})

    # What a model defines

    def extras(self) -> Sequence[Extra]:
        """Further inputs to put in each batch. It is called after `build`."""
        return ()

    def default_callbacks(self) -> Sequence[Callback]:
        """Callbacks that the model trains with. One of the same class among the Trainer's takes its place."""
        return ()

    def idle_settings(self) -> dict[str, str]:
        """Arguments that do nothing without another setting, each with the flag that it needs. They are refused."""
        return {}

    def choose_origins(self, train: Windows, shuffled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The origins of the next training batch, given those that shuffling chose."""
        return shuffled

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        """Statistics of the training data, taken once `self.info` is set. `build` finds them in `info.statistics`."""
        return {}

    def renewed(self, old: dict[str, Tensor], new: dict[str, Tensor]) -> dict[str, Tensor]:
        """The statistics to fine-tune with, from the weights' own and the new data's, which have the same shapes."""
        return new

    def build(self) -> None:
        """Create the layers for `self.info`."""

    def forward(self, batch: Batch) -> Tensor:
        """Forecast `[batch, step, node, channel]` in original units. The batch holds no target."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(batch)")

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The training loss under "loss", with any parts of it to log. The batch holds the target."""
        return {"loss": self.task_loss(self(batch.inputs()), batch)}

    def figures(self, samples: Mapping[str, Batch]) -> dict[str, "Figure"]:
        """Pictures for the dashboard and the report, by name, given a few windows of each domain."""
        return {}

    def tables(self, samples: Mapping[str, Batch]) -> dict[str, pd.DataFrame]:
        """Fitted values to write to the run folder, by name, given a few windows of each domain."""
        return {}

    def notes(self) -> list[str]:
        """Sentences about the fitted model, for the terminal and the report."""
        return []

    # What a model may use

    def scale(self, values: Tensor) -> Tensor:
        """Standardise `[..., channel]` by the training data's mean and standard deviation."""
        return (values - self.mean) / self.std

    def unscale(self, values: Tensor) -> Tensor:
        """Undo `scale`, in float32 at least."""
        return values * self.std + self.mean

    def scaled_history(self, batch: Batch, time_of_day: bool = False) -> Tensor:
        """The standardised history, then the covariates, and optionally the time of day as one more channel."""
        history = self.scale(batch.history)
        if self.info.covariates:
            history = torch.cat([history, as_channels(batch, self.info)], dim=-1)
        if not time_of_day:
            return history
        clock = batch.history_calendar[:, :, None, TIME_OF_DAY, None]
        return torch.cat([history, clock.expand(-1, -1, history.shape[2], -1)], dim=-1)

    @property
    def input_channels(self) -> int:
        """The channels of `scaled_history`, without the time of day."""
        return self.info.num_channels + channel_count(self.info)

    def errors(self, output: Tensor, batch: Batch) -> Tensor:
        """The loss of each value of an output of `forward`, not yet masked."""
        return self.loss(self._with_quantiles(output, batch), true_target(batch))

    def task_loss(self, output: Tensor, batch: Batch) -> Tensor:
        """The loss of an output of `forward` over the observed targets."""
        return self.loss.reduce(self.errors(output, batch), batch.truth()[1])

    def masked_mean(self, values: Tensor, mask: Tensor) -> Tensor:
        """The mean of the values that the mask keeps, pooled over the ranks' batches. Every rank must call it."""
        return masked_mean(values, mask)

    def intervene(self, latent: Tensor) -> Tensor:
        """Offer `[batch, time, node, width]` or `[batch, node, width]` to the callback `LatentIntervention`.

        Without the callback, and outside training, it returns its argument.
        """
        if not (self.training and self.intervention_rate):
            return latent
        self.has_intervened = True
        return swap_pairs(latent, self.intervention_rate)

    # What the framework calls

    @property
    def built(self) -> bool:
        return hasattr(self, "info")

    @property
    def trainable_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters() if parameter.requires_grad)

    @property
    def learns(self) -> bool:
        """Whether the built model takes anything from its training rows."""
        return bool(self.info.statistics) or next(self.parameters(), None) is not None

    def needs(self, callbacks: Sequence[Callback] = (), phase: Phase = "test") -> Needs:
        """What the built model, and some callbacks in one phase, ask of the data."""
        asked = [extra for each in callbacks if isinstance(each, Evaluator) for extra in each.extras(self, phase)]
        sampler = self.choose_origins if type(self).choose_origins is not Forecaster.choose_origins else None
        learns = self.learns or any(each.trained_on for each in callbacks if isinstance(each, Stage))
        return Needs(self.extras(), asked, sampler, self.info, self._sampled_nodes, self._companions, learns)

    def attach(self, data: NetworkDataModule, callbacks: Sequence[Callback] = (), phase: Phase = "test") -> None:
        """Build the model for this data, or check that a built model can read it, and declare its needs."""
        if not self.built:
            data.meet(Needs())
            require_reads(self, data.prepared.info)
            self.learn_statistics(data.prepared.info, data.train_windows())
        data.meet(Needs(trained_on=self.info))  # first, since a callback may read the data to learn what it needs
        data.meet(self.needs(callbacks, phase))
        if phase == "predict":
            return require_times(self, data.request)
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
        try:
            configure_within_memory(self, replace(info, statistics=self.summarise(train)))
        except BaseException:
            del self.info  # so that the model can be built for other data
            raise
        return self

    def configure(self, info: DataInfo) -> None:
        """Build the model for a task."""
        self.info = info
        self.register_buffer("mean", info.mean.clone(), persistent=False)
        self.register_buffer("std", info.std.clone(), persistent=False)
        self.build()
        if self.revin:
            require_plain_window(self, self.extras())
            self.instance_norm = RevIN(info.num_channels)
        if self.loss.quantiles and not self.own_quantiles:
            # Any point forecaster gives quantiles through an offset for each step, channel and level.
            spread = 0.1 * torch.special.ndtri(torch.tensor(self.loss.quantiles))
            self.quantile_offsets = nn.Parameter(spread.repeat(info.horizon, 1, info.num_channels, 1))

    def require_network(self, nodes: tuple[str, ...], edge_index: Tensor) -> None:
        """Refuse a network other than the model's own, unless the model transfers."""
        if self.transferable:
            return self.require_memory(len(nodes))
        if nodes != self.info.nodes or not torch.equal(edge_index.cpu(), self.info.graph.index.cpu()):
            raise other_network(self, nodes)

    def require_memory(self, num_nodes: int) -> None:
        """Refuse a network whose node-by-node matrices cannot fit on the model's device, or on any if it has none."""
        if (trainer := self.running_trainer) is not None:
            devices: Iterable[torch.device] = [trainer.strategy.root_device]
        else:
            devices = every_device() if self.device.type == "cpu" else [self.device]
        require_room(type(self).__name__, self.dense_matrices, num_nodes, devices)

    def normalised(self, batch: Batch) -> Batch:
        """The batch as `forward` and `losses` get it. It differs only under `revin`, which `errors` undoes."""
        return self.instance_norm(batch, self.mean, self.std) if self.revin else batch

    def step_losses(self, batch: Batch) -> dict[str, Tensor]:
        """`losses` of a batch as the data gives it."""
        return self.losses(self.normalised(batch))

    def forecast(self, batch: Batch) -> Forecast:
        """The checked forecast of a batch. Under DDP every rank calls it with the same batch."""
        output = self._checked(lambda part: self._with_quantiles(self(part := self.normalised(part)), part), batch)
        if not (levels := self.loss.quantiles):
            return Forecast(output)
        quantiles = output.sort(dim=-1).values
        return Forecast(quantiles[..., levels.index(0.5)], quantiles, levels)

    def forecast_distribution(self, batch: Batch) -> Forecast:
        """The same with `Forecast.offsets`, from a model that has a distribution of its own."""
        return self.forecast(batch)

    def _checked(self, make: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
        started = time.perf_counter()
        with tf32(self.device, allowed=False):
            output = forecast_across_ranks(make, batch.inputs())
        if not (finite := output.isfinite().flatten(1).all(1)).all():
            raise UserError(
                f"{type(self).__name__}'s forecast is not finite for {batch.window_name(int(finite.int().argmin()))}",
                not_finite_fix(self._grad_scaler is not None),
            )
        self.forecast_cost["seconds"] += time.perf_counter() - started  # the check has waited for the device
        self.forecast_cost["windows"] += len(batch)
        return output

    def _with_quantiles(self, output: Tensor, batch: Batch) -> Tensor:
        levels = (len(self.loss.quantiles),) if self.loss.quantiles and self.own_quantiles else ()
        if output.shape != (expected := (*batch.query_times.shape, *batch.history.shape[2:], *levels)):
            raise wrong_shape(self, tuple(output.shape), expected)
        output = output.to(self.mean.dtype)
        if self.loss.quantiles and not self.own_quantiles:
            output = output[..., None] + self.quantile_offsets[batch.query_times.ceil().long() - 1] * self.std[:, None]
        return restored(output, batch)

    def configure_optimizers(self) -> Any:
        trained = {name: parameter for name, parameter in self.named_parameters() if parameter.requires_grad}
        group: dict[str, Any] = {"params": list(trained.values()), "names": list(trained)}
        if sets_weight_decay(self):
            group["weight_decay"] = self.weight_decay
        optimizer = fused(self._make_optimizer([group], self.learning_rate))
        if self._make_scheduler is None:
            return optimizer
        return with_schedule(optimizer, self._make_scheduler(optimizer), self.trainer)

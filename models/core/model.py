"""What the framework's parts may ask of a model. `Forecaster` is built from those parts, so they cannot name it."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Literal

from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from datamodules.batch import Batch
from datamodules.datamodule import NetworkDataModule
from datamodules.info import DataInfo
from datamodules.stored.arguments import Recorded
from models.core.forecast import Forecast
from models.losses import Loss

Phase = Literal["validate", "test", "predict"]


class Model(Recorded, LightningModule):
    """The interface of a `Forecaster`, which defines and documents each of these."""

    info: DataInfo
    loss: Loss
    weight_decay: float
    own_quantiles: bool
    static_step: bool
    pretrained: bool
    reads_covariates: bool
    any_query_time: bool
    any_history_time: bool
    blended_by_default: bool
    fitted_by: tuple[type[Loss], ...] | None
    adjustable: tuple[str, ...] | None
    summarised_by: tuple[str, ...]

    @property
    @abstractmethod
    def built(self) -> bool: ...

    @property
    @abstractmethod
    def trainable_parameters(self) -> int: ...

    @abstractmethod
    def default_callbacks(self) -> Sequence[Callback]: ...

    @abstractmethod
    def idle_settings(self) -> dict[str, str]: ...

    @abstractmethod
    def configure(self, info: DataInfo) -> None: ...

    @abstractmethod
    def attach(self, data: NetworkDataModule, callbacks: Sequence[Callback] = (), phase: Phase = "test") -> None: ...

    @abstractmethod
    def require_memory(self, num_nodes: int) -> None: ...

    @abstractmethod
    def require_network(self, nodes: tuple[str, ...], edge_index: Tensor) -> None: ...

    @abstractmethod
    def normalised(self, batch: Batch) -> Batch: ...

    @abstractmethod
    def errors(self, output: Tensor, batch: Batch) -> Tensor: ...

    @abstractmethod
    def step_losses(self, batch: Batch) -> dict[str, Tensor]: ...

    @abstractmethod
    def forecast(self, batch: Batch) -> Forecast: ...

    @abstractmethod
    def forecast_distribution(self, batch: Batch) -> Forecast: ...

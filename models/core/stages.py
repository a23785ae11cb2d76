"""The stages between a model's forecast and its score: model -> blending -> intervals -> scores and files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from lightning.pytorch import Callback, Trainer

from datamodules.batch import Batch
from datamodules.loaders import InOrder
from datamodules.stored.arguments import Recorded
from datamodules.windows import Extra, Windows
from models.core.forecast import Forecast
from models.core.kept_forecasts import KeptForecasts

if TYPE_CHECKING:
    from models.forecaster import Forecaster

Phase = Literal["validate", "test", "predict"]


class Order(IntEnum):
    """Where a stage runs. Lower numbers come first, and any whole number will do."""

    BLENDING = 10
    INTERVALS = 20
    MONITORING = 30


@dataclass(frozen=True, eq=False)
class Pass:
    """One walk through a set of windows, in time order.

    Attributes:
        model: The built model.
        windows: The windows that the batches will come from.
        phase: "validate" covers the validation within `fit` too.
        index: Which loader this is. A test walks through the source (0), then through the targets.
        kept: The forecasts of earlier passes, for a model that keeps them.
    """

    model: "Forecaster"
    windows: Windows
    phase: Phase
    index: int = 0
    kept: KeptForecasts | None = None

    def forecast(self, batch: Batch) -> Forecast:
        """The model's own forecast of some of the windows. Under DDP every rank calls it with the same batch."""
        return self.model.forecast(batch) if self.kept is None else self.kept.forecast(self.model, batch)


class Evaluator(Recorded, Callback):
    """A callback that reads the batches of validation, testing or prediction."""

    def extras(self, model: "Forecaster", phase: Phase) -> Sequence[Extra]:
        """Further inputs for this phase's batches. The model is built by then. Training batches do not get them."""
        return ()


class Stage(Evaluator):
    """A step that may change a forecast before it is scored or written.

    Stages run by their `order`, whatever their place among the callbacks. Every rank gives each stage the whole global
    batch, in time order. What `state_dict` returns is kept in checkpoints. `begin` and `apply` also run without a
    Trainer, so they must not use one outside validation.
    """

    order: ClassVar[int] = Order.BLENDING

    @property
    def lead_in(self) -> int:
        """How many windows it should see before the one that `predict` is asked for. By default it gets 200 at most."""
        return 0

    def begin(self, walk: Pass) -> None:
        """Start a pass. Forget here whatever was adapted during the last one."""

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        """A new forecast from that of the earlier stages, in testing and prediction.

        The batch holds the target. A window's result may depend only on values observed up to its origin.
        """
        return forecast

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        """Takes the place of `apply` in validation. It returns what the later stages are to learn from."""
        return self.apply(forecast, batch)

    def finish_learning(self) -> None:
        """End a validation pass. A checkpoint is saved after this."""

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.finish_learning()


class Pipeline:
    """The stages among some callbacks, begun for one pass over a loader, and taken through its lead-in."""

    def __init__(
        self, callbacks: Sequence[Callback], model: "Forecaster", loader: InOrder, phase: Phase, index: int = 0
    ) -> None:
        stages = (callback for callback in callbacks if isinstance(callback, Stage))
        self.stages = sorted(stages, key=lambda stage: (stage.order, stage.state_key))
        kept = next((callback for callback in callbacks if isinstance(callback, KeptForecasts)), None)
        self.walk = Pass(model, loader.windows, phase, index, kept)
        if kept is not None:
            kept.begin(self.walk)
        model.require_network(loader.windows.nodes, loader.windows.graph.index)
        for stage in self.stages:
            stage.begin(self.walk)
        for batch in loader.lead_in_batches() if self.stages else ():
            batch = batch.to(model.device)
            self(model.forecast(batch), batch)

    def __call__(self, own: Forecast, batch: Batch) -> Forecast:
        """The model's own forecast of the next batch, taken through every stage."""
        forecast = own
        for stage in self.stages:
            forecast = (stage.learn if self.walk.phase == "validate" else stage.apply)(forecast, batch)
            if forecast.point is not own.point:
                forecast = replace(forecast, frozen=own)
        return forecast

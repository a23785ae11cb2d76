"""The stages between a model's forecast and its score: blending, intervals, the monitor, experts and paths."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from datamodules.batch import Batch
from datamodules.info import DataInfo
from datamodules.stored.arguments import Recorded
from datamodules.windows.gather import Extra, Windows
from models.core.forecast import Forecast
from models.core.model import Model, Phase
from models.online.driver import Feed, OnlineStep, State

EVERY_STEP = 2**40  # as a `lead_in`


class Order(IntEnum):
    """Where a stage runs. Lower numbers come first, and any whole number will do."""

    BLENDING = 10
    INTERVALS = 20
    MONITORING = 30
    EXPERTS = 40
    PATHS = 50


@dataclass(frozen=True, eq=False)
class Pass:
    """One walk through a set of windows, in time order.

    Attributes:
        model: The built model.
        windows: The windows that the batches will come from. Outside validation, a stage's copy holds no readings.
        phase: "validate" covers the validation within `fit` too.
        index: Which loader this is. A test walks through the source (0), then through the targets.
        stages: All of the pass, in order.
    """

    model: Model
    windows: Windows
    phase: Phase
    index: int = 0
    stages: Sequence["Stage"] = ()


class Evaluator(Recorded, Callback):
    """A callback that reads the batches of validation, testing or prediction."""

    def extras(self, model: Model, phase: Phase) -> Sequence[Extra]:
        """Further inputs for this phase's batches. The model is built by then. Training batches do not get them."""
        return ()


class Stage(Evaluator):
    """A step that may change a forecast before it is scored or written.

    Stages run by their `order`, whatever their place among the callbacks. On every rank a stage gets one window at a
    time, in time order, and never a value from after that window's origin. What `state_dict` returns is kept in
    checkpoints and in a `Predictor`'s state. `begin`, `observe` and `apply` also run without a Trainer, so they must
    not use one outside validation.
    """

    order: ClassVar[int] = Order.BLENDING
    reads_distribution = False  # whether it needs `Forecast.offsets`. It is read after `begin`.
    reads_knots = False  # whether it needs `Forecast.knots`, even where no quantile is asked for
    reads_every_origin = True  # whether it adapts to what the experts make of forecasts that nobody wants

    @property
    def lead_in(self) -> int:
        """Over how many steps before a wanted origin it should get forecasts and rows. It is read after `begin`."""
        return 0 if type(self).observe is Stage.observe else EVERY_STEP

    def begin(self, walk: Pass) -> None:
        """Start a pass. Forget here whatever was adapted during the last one."""

    def observe(self, step: int, row: Tensor) -> None:
        """Take in the readings `[node, channel]` of one step, with NaN where there are none.

        A window's own last row comes just before that window. Steps are absolute: the next is `step + 1` in any table.
        """

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        """A new forecast from that of the earlier stages. The batch holds no target."""
        return forecast

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        """Takes the place of `apply` in validation, on whole batches with targets. Later stages get its result."""
        return self.apply(forecast, batch.inputs())

    def finish_learning(self) -> None:
        """End a validation pass. A checkpoint is saved after this."""

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.finish_learning()

    # What the framework calls

    def open_pass(self, walk: Pass) -> None:
        self.begin(walk if walk.phase == "validate" else replace(walk, windows=walk.windows.without_readings()))

    def follow(self, windows: Windows, wanted: np.ndarray) -> None:
        """Learn which windows the pass goes on with, and at which of their origins its own result is read."""

    @property
    def trained_on(self) -> Sequence[DataInfo]:
        """The tasks of any trained models within it. No score may come from their rows either."""
        return ()

    @property
    def stored_step(self) -> int | None:
        """The step of a state from the checkpoint, which stands for everything before it."""
        return None

    def pass_through(self, forecast: Forecast, batch: Batch, feed: Feed, learning: bool) -> Forecast:
        """The stage's forecast of a batch. A later window's history would show an earlier one's future."""
        if learning and type(self).learn is not Stage.learn:
            return self.learn(forecast, batch)
        inputs, given, made = batch.inputs(), [], []
        for window, (_, rows) in enumerate(feed):
            for step, row in rows:
                self.observe(step, row)
            given.append(forecast.select(one := slice(window, window + 1)))
            made.append(self.apply(given[-1], inputs.select(one)))
        unmoved = all(ours.point is theirs.point for ours, theirs in zip(made, given, strict=True))
        return replace(Forecast.joined(made), point=forecast.point) if unmoved else Forecast.joined(made)

    def state_for_refit(self) -> State:
        """What of `state_dict` still holds for weights that have since learnt from the rows of validation."""
        return self.state_dict()

    def online_state(self) -> State:
        """A copy of what it has adapted so far."""
        return deepcopy(self.state_dict())

    def load_online_state(self, state: State) -> None:
        self.load_state_dict(deepcopy(state))

    def carried(self, state: State, places: np.ndarray) -> State:
        """An online state for the pass's nodes, which were at these places in it or at -1. By default a new one."""
        return self.online_state()


class BatchStage(Stage):
    """A stage of Shiftcast's own. It takes whole batches, and leaves the loop over their origins to `drive`."""

    feed: Feed  # of the present batch

    def open_pass(self, walk: Pass) -> None:
        self.begin(walk)

    def pass_through(self, forecast: Forecast, batch: Batch, feed: Feed, learning: bool) -> Forecast:
        self.feed = feed
        return self.learn(forecast, batch) if learning else self.apply(forecast, batch.inputs())


class OnlineStage(BatchStage):
    """A stage whose adapted state is all in one `OnlineStep`. It has none in a pass where it does not adapt."""

    _step: OnlineStep | None

    @property
    def stored_step(self) -> int | None:
        return self._step.stored["now"] if self._step and self._step.stored else None

    def online_state(self) -> State:
        return self._step.state() if self._step else {}

    def load_online_state(self, state: State) -> None:
        if self._step:
            self._step.load(state)

    def carried(self, state: State, places: np.ndarray) -> State:
        return self._step.carried(state, places) if self._step else {}

    def _take_over(self, walk: Pass, stored: State | None) -> None:
        """Let the step go on from a checkpoint's state, as far as that is of the same series."""
        info, nodes = walk.model.info, walk.windows.nodes
        if self._step and stored and walk.phase != "validate" and walk.windows.continues(info):
            self._step.stored = stored if nodes == info.nodes else self._step.carried(stored, info.places_of(nodes))

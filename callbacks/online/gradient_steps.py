"""Test-time adaptation: gradient steps on each forecast whose values have all arrived."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call

from callbacks.evaluation.findings import Findings, Reporter
from datamodules.batch import Batch
from datamodules.errors import UserError
from models.core.forecast import Forecast
from models.core.stages import EVERY_STEP, Order, Pass, Stage
from models.online.driver import State, copied, is_tracked
from models.training.step import LossesOf


class TestTimeAdaptation(Stage, Reporter):
    """Forecasts with a copy of the weights, which takes one step of Adam on each window once its targets are in.

    The model keeps its own weights, and gives the frozen score. Validation uses those too.

    Args:
        rate: Adam's.
    """

    order = Order.BLENDING - 5

    def __init__(self, rate: float = 1e-4) -> None:
        if not 0 < rate < 1:
            raise UserError(f"TestTimeAdaptation's rate is {rate:g}", "give a number between 0 and 1")
        self.rate, self._adapts = rate, False

    @property
    def lead_in(self) -> int:
        return EVERY_STEP if self._adapts else 0

    def begin(self, walk: Pass) -> None:
        model = self._model = walk.model
        if not model.trainable_parameters:
            cause = f"{type(model).__name__} takes no training steps, so it would ignore TestTimeAdaptation"
            raise UserError(cause, "leave it out of --trainer.callbacks")
        self._adapts, self._horizon = walk.phase != "validate" and walk.windows.adaptive, walk.windows.horizon
        self._autocast = torch.is_autocast_enabled(model.device.type)
        self._waiting: dict[int, tuple[list[Tensor], Tensor]] = {}  # by origin: the inputs, and the targets so far
        with torch.inference_mode(False):
            trained = ((name, x) for name, x in model.named_parameters("model") if x.requires_grad and self._adapts)
            self._weights = {name: x.detach().clone().requires_grad_() for name, x in trained}
        self._optimizer = torch.optim.Adam([{"params": list(self._weights.values())}], self.rate)

    def observe(self, step: int, row: Tensor) -> None:
        self._now = step
        for origin, (_, target) in self._waiting.items():
            if step - origin <= self._horizon:
                target[0, step - origin - 1] = row

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        if not self._adapts:
            return forecast
        for origin in [each for each in self._waiting if each + self._horizon <= self._now]:
            self._learn_from(batch, *self._waiting.pop(origin))
        if is_tracked(self._now, self._horizon) and batch.history_mask[0, 0].any():  # else it may precede the table
            inputs = [each.clone() for each in batch.tensors()]
            self._waiting[self._now] = inputs, torch.full_like(forecast.point, torch.nan)
        make = self._model.forecast if forecast.offsets is None else self._model.forecast_distribution
        # A node without a sensor has its neighbours' frozen forecast, which the others' must not leave behind.
        return self._adapted(make, batch) if forecast.unobserved is None else forecast

    def _learn_from(self, like: Batch, inputs: list[Tensor], target: Tensor) -> None:
        # cuDNN's recurrent layers have no backward pass outside training.
        with torch.inference_mode(False), torch.enable_grad(), torch.backends.cudnn.flags(enabled=False):
            batch = like.holding(each.clone() for each in inputs)
            batch = replace(batch, target=target.nan_to_num(), target_mask=target.isfinite())
            if (loss := self._adapted(self._loss, batch)).isfinite():  # it is not where no target was observed
                weights = list(self._weights.values())
                for weight, gradient in zip(
                    weights, torch.autograd.grad(loss, weights, allow_unused=True), strict=True
                ):
                    weight.grad = gradient
                self._optimizer.step()

    def _loss(self, batch: Batch) -> Tensor:
        """Not pooled over the ranks, which all take the same step."""
        batch = self._model.normalised(batch)
        return self._model.errors(self._model(batch.inputs()), batch)[batch.truth()[1]].mean()

    def _adapted(self, call: Callable[[Batch], Any], batch: Batch) -> Any:
        with torch.autocast(self._model.device.type, enabled=self._autocast):
            return functional_call(LossesOf(self._model, call), self._weights, (batch,))

    def online_state(self) -> State:
        return {
            "weights": {name: copied(each.detach()) for name, each in self._weights.items()},
            "optimizer": deepcopy(self._optimizer.state_dict()),
            "waiting": [(origin, [*map(copied, (target, *x))]) for origin, (x, target) in self._waiting.items()],
        }

    def load_online_state(self, state: State) -> None:
        with torch.inference_mode(False), torch.no_grad():
            for name, weight in self._weights.items():
                weight.copy_(state["weights"][name])
            self._optimizer.load_state_dict(deepcopy(state["optimizer"]))
        waiting = ((origin, [copied(x, self._model.device) for x in kept]) for origin, kept in state["waiting"])
        self._waiting = {origin: (inputs, target) for origin, (target, *inputs) in waiting}

    def findings(self) -> Findings:
        note = "The weights adapt: they take gradient steps on the values up to each origin. The frozen ones do not."
        return Findings({"test_time_adaptation": True}, notes=[note]) if self._adapts else Findings()

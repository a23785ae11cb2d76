"""The online ensemble as a stage: any model's forecast is blended with naive ones, by their recent errors."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from callbacks.evaluation.findings import Findings, Reporter
from callbacks.evaluation.naive import fixed_baselines, naive_forecast
from datamodules.batch import Batch
from datamodules.limits import BLENDED_HORIZON
from datamodules.machine.devices import send
from datamodules.windows.gather import Extra
from models.core.forecast import Forecast
from models.core.model import Model
from models.core.stages import EVERY_STEP, OnlineStage, Order, Pass, Phase
from models.losses import L1
from models.online.distribution import KNOTS
from models.online.driver import Feed, State, drive, finish
from models.online.ensemble import Ensemble, widened


class SafetyNet(OnlineStage, Reporter):
    """Blends the forecast with the last value, the last cycle, a rolling seasonal median and damped growth.

    The errors are those of the forecasts from the last two horizons, or 8 steps, before each origin, by the
    model's own loss. A slower regression corrects the blend, and the model's distribution widens where the forecasts
    disagree. A checkpoint holds the state at the end of validation.

    Args:
        blend: False leaves the forecast as it is, and None follows the model's `blended_by_default`.
    """

    order = Order.BLENDING

    def __init__(self, blend: bool | None = True) -> None:
        self.blend = blend
        self.stored: State = {}
        self._step: Ensemble | None = None

    def state_dict(self) -> State:
        return self.stored

    def load_state_dict(self, state_dict: State) -> None:
        self.stored = state_dict

    def state_for_refit(self) -> State:
        """The slow regression corrects what the earlier weights had not learnt, so it starts anew."""
        return {name: each for name, each in self.stored.items() if name != "stacking"}

    def extras(self, model: Model, phase: Phase) -> Sequence[Extra]:
        if not self._on(model):
            return []
        BLENDED_HORIZON.require("--data.horizon", model.info.horizon, ", or --blend false")
        return [extra for naive in fixed_baselines(model.info) for extra in naive.extras()]

    def _on(self, model: Model) -> bool:
        return model.blended_by_default if self.blend is None else self.blend

    @property
    def lead_in(self) -> int:
        return EVERY_STEP if self._step else 0

    def begin(self, walk: Pass) -> None:
        model, windows = walk.model, walk.windows
        self._phase, self._step, self._last = walk.phase, None, Feed(())
        self._own_nodes = windows.nodes == model.info.nodes
        if self._on(model) and windows.adaptive:
            self._naive, new = fixed_baselines(model.info), model.info.is_new(windows.nodes)[:, None]
            self._new = send(new, model.device) if new.any() else None
            shape = (windows.horizon, 1 + len(self._naive), len(windows.nodes), len(windows.channels))
            self._step = Ensemble(shape, L1() if model.loss.quantiles else model.loss.pointwise, model.device)
            self._take_over(walk, self.stored)

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        if self._step is None:
            return forecast
        point, live = forecast.point, batch.history_mask[:, -1:]  # from an old reading, a naive forecast is no guide
        if self._new is not None:  # nor is it for a node that has only just opened
            live = live & (batch.history_mask[:, : 1 + batch.history.shape[1] // 4].any(1, keepdim=True) | ~self._new)
        naive = (naive_forecast(each, batch).where(live, point) for each in self._naive)
        candidates = torch.stack([point, *naive], dim=2)
        blend, disagreement = drive(self._step, self.feed, candidates).unbind(1)
        if forecast.offsets is not None:
            forecast = replace(forecast, offsets=widened(forecast.offsets, KNOTS, disagreement))
        if (own := forecast.quantiles) is not None:  # they move with the forecast, but not from above 0 to below it
            moved = blend[..., None] + widened(own - point[..., None], forecast.levels, disagreement)
            signed = torch.minimum(own[..., 0], candidates.amin(2)) < 0
            forecast = replace(forecast, quantiles=moved.where(signed[..., None], moved.clamp(min=0)))
        return replace(forecast, point=blend)

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        if self._step is not None:
            target, mask = batch.truth()
            self._last = Feed.of_targets(self.feed.origins[-1:], target[-1:].where(mask[-1:], torch.nan))
        return self.apply(forecast, batch.inputs())

    def finish_learning(self) -> None:
        self.stored = finish(self._step, self._last).state() if self._step and self._own_nodes else {}

    def findings(self) -> Findings:
        if self._step is None or self._phase == "predict":
            return Findings()
        note = "The forecast adapts: it is blended with naive ones by their errors up to each origin. "
        return Findings({"blended": True}, notes=[note + "The frozen scores are the model's own."])

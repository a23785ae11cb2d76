"""Further members of the online ensemble: other models, whose forecasts are mixed with the model's."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from callbacks.evaluation.findings import Findings, Reporter
from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.info import DataInfo
from datamodules.machine.devices import send
from datamodules.windows.batch_size import windows_in_budget
from datamodules.windows.gather import Extra, Gather, Windows
from models.analysis.plotting import new_figure, plain
from models.core.checkpoint import describe, restore_weights
from models.core.forecast import Forecast, mixed
from models.core.model import Model
from models.core.refusals import require_fits_beside
from models.core.settings import differ
from models.core.stages import OnlineStage, Order, Pass, Phase
from models.forecaster import Forecaster
from models.online.driver import Feed, State, drive, finish
from models.online.expert_weights import MEMORY, ExpertWeights


class _Reach(Extra):
    """Adds nothing to a batch, and makes a Predictor keep the rows that some extras read."""

    def __init__(self, extras: Sequence[Extra]) -> None:
        self.extras = extras

    def bind(self, windows: Windows) -> Gather:
        return lambda origins: {}

    def steps_back(self, windows: Windows) -> int:
        return max((each.steps_back(windows) for each in self.extras), default=0)


class Experts(OnlineStage, Reporter):
    """Mixes the forecast and its quantiles with other models', by weights from validation and from recent errors.

    An expert may be costly. So it comes after the steps that adapt at every origin, and forecasts only the origins
    that are wanted, and the few before them that the weights learn from. A checkpoint holds the experts.

    Args:
        models: Trained models of the same task, which have seen none of the rows to be scored, or pretrained ones.
    """

    order = Order.EXPERTS

    def __init__(self, models: Sequence[Forecaster]) -> None:
        self.models, self.stored = list(models), State()
        self._step: ExpertWeights | None = None
        self._validated: dict[int, Tensor] = {}  # the experts' forecasts, which training does not change

    def state_dict(self) -> State:
        return self.stored and {"weights": self.stored, "experts": [_checkpoint_of(each) for each in self.models]}

    def load_state_dict(self, state_dict: State) -> None:
        """That of other experts is left out."""
        if (checkpoints := state_dict.get("experts")) is not None:
            theirs = [each["shiftcast"]["config"]["model"] for each in checkpoints]
            if len(theirs) != len(self.models) or any(map(differ, theirs, (describe(x)[0] for x in self.models))):
                return
            for model, checkpoint in zip(self.models, checkpoints, strict=True):
                restore_weights(model, checkpoint, "the checkpoint's expert")
        self.stored = state_dict.get("weights", {})

    def state_for_refit(self) -> State:
        """The experts are refitted too."""
        return {"weights": self.stored}

    def online_state(self) -> State:
        return (state := super().online_state()) and state | {"members": self._names}

    def load_online_state(self, state: State) -> None:
        if self._step and state["members"] == self._names:
            self._step.load(state)

    def carried(self, state: State, places: np.ndarray) -> State:
        return super().carried(state, places) if state.get("members") == self._names else self.online_state()

    @property
    def trained_on(self) -> Sequence[DataInfo]:
        return [each.info for each in self.models if each.built and each.learns]

    def extras(self, model: Model, phase: Phase) -> Sequence[Extra]:
        for expert in self.models:
            if expert.pretrained and not (expert.built or expert.fitted_by is None):
                expert.configure(replace(model.info, statistics={}))
            if not expert.built:
                fix = "give --experts to `shiftcast fit`, which trains it. From Python, give a trained model"
                raise UserError(f"the expert {type(expert).__name__} is untrained", fix)
            require_fits_beside(expert, model)
        return [_Reach([extra for expert in self.models for extra in expert.extras()])]

    @property
    def lead_in(self) -> int:
        return MEMORY * self._step.interval if self._step else 0

    def begin(self, walk: Pass) -> None:
        model, windows, self._phase, self._step = walk.model, walk.windows, walk.phase, None
        names = [type(each).__name__ for each in (model, *self.models)]
        self._names = [f"{x} {names[: i + 1].count(x)}" if x in names[:i] else x for i, x in enumerate(names)]
        self._device, self._autocast = model.device, torch.is_autocast_enabled(model.device.type)
        self._last: deque[tuple[int, int, Tensor, Tensor]] = deque(maxlen=MEMORY)
        self._own_nodes = windows.nodes == model.info.nodes
        if walk.index == 0:
            self._shares: list[dict[str, Any]] = []
        if self.models and windows.adaptive:
            for expert in self.models:
                expert.to(model.device).eval().require_network(windows.nodes, windows.graph.index)
            shape = (windows.horizon, len(windows.nodes), len(windows.channels), len(names))
            self._step = ExpertWeights(shape, model.device)
            self._take_over(walk, self.stored)

    def follow(self, windows: Windows, wanted: np.ndarray) -> None:
        self._windows, self._wanted, self._asking = windows, windows.clock[wanted], list[Windows]()

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        if self._step is None:
            return forecast
        steps, own_knots = np.array(self.feed.origins), forecast.knots
        ahead = np.append(self._wanted, steps[-1] + self.lead_in + 1)[np.searchsorted(self._wanted, steps)] - steps
        asked = np.flatnonzero((ahead == 0) | ((steps % self._step.interval == 0) & (ahead <= self.lead_in)))
        feed, index = self.feed.at(asked), send(torch.from_numpy(asked), self._device)
        if len(asked):
            own, rows = forecast.select(index), np.searchsorted(self._windows.clock, steps[asked])
            members = [own, *self._forecasts(rows, own.point, own.knots is not None)]
            weights = drive(self._step, feed, torch.stack([each.point for each in members], -1))
            if own.unobserved is not None:  # the experts know nothing of a node without a sensor
                weights = weights.where(own.unobserved[..., None] == 0, torch.eye(len(members), device=self._device)[0])
            forecast = forecast.with_windows(index, mixed(members, weights))
            if self._phase == "test":
                self._note(rows[ahead[asked] == 0], weights.mean((1, 2, 3)).cpu()[ahead[asked] == 0])
        finish(self._step, feed)
        return replace(forecast, own_knots=own_knots)

    def _forecasts(self, rows: np.ndarray, point: Tensor, distribution: bool) -> list[Forecast]:
        """Each expert's, from its own batches. Where nothing has been negative, nor are they."""
        self._asking = self._asking or [self._windows.asking(each.extras()) for each in self.models]
        found = []
        for expert, windows in zip(self.models, self._asking, strict=True):
            size, parts, signed = windows_in_budget(windows) if len(rows) > 1 else 1, [], []
            for first in range(0, len(rows), size):
                batch = windows.batch(rows[first : first + size]).to(self._device)
                with torch.autocast(self._device.type, enabled=self._autocast):
                    parts.append(expert.forecast_distribution(batch) if distribution else expert.forecast(batch))
                signed.append(batch.history.amin(1, keepdim=True) < 0)
            made = Forecast.joined(parts)
            kept = made.point.where(torch.cat(signed) | (point < 0), made.point.clamp(min=0))
            found.append(replace(made, point=kept))
        return found

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        if self._step is not None:
            (target, mask), rows = batch.truth(), np.searchsorted(self._windows.clock, self.feed.origins)
            for window, step in enumerate(self.feed.origins):
                if step % self._step.interval == 0:
                    values = target[window].where(mask[window], torch.nan)
                    self._last.append((step, rows[window], forecast.point[window], values))
            self._end = self.feed.origins[-1] + self._windows.horizon
        return forecast

    def finish_learning(self) -> None:
        if self._step is None or not self._own_nodes:
            return
        if self._last:
            steps, rows, points, targets = zip(*self._last, strict=True)
            for step, row, point in zip(steps, rows, points, strict=True):
                if step not in self._validated:
                    made = self._forecasts(np.array([row]), point[None], distribution=False)
                    self._validated[step] = torch.stack([each.point[0] for each in made], -1)
            members = torch.cat([torch.stack(points)[..., None], torch.stack([self._validated[x] for x in steps])], -1)
            drive(self._step, feed := Feed.of_targets(list(steps), torch.stack(targets)), members)
            finish(self._step, feed)
        self._step.now = self._end
        self._step.settle()
        self.stored = self._step.state()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._validated = {}

    def _note(self, rows: np.ndarray, shares: Tensor) -> None:
        for row, share in zip(rows.tolist(), shares.tolist(), strict=True):
            for domain in (name for name, member in self._windows.domains.items() if member[row]):
                place = {"domain": domain, "origin": self._windows.times[row]}
                self._shares.append(place | dict(zip(self._names, share, strict=True)))

    def findings(self) -> Findings:
        if not self._shares:
            return Findings()
        table = pd.DataFrame(self._shares)
        means = table.groupby("domain", sort=False)[self._names].mean().round(4).to_dict("index")
        over_time = table.groupby("origin")[self._names].mean()
        figure, (axes,) = new_figure(height=2.4)
        axes.stackplot(over_time.index, over_time.to_numpy().T, labels=map(plain, self._names), alpha=0.8)
        axes.set(ylim=(0, 1), ylabel="mean weight", xmargin=0)
        figure.legend(loc="outside upper center", ncols=4, frameon=False)
        shares = ", ".join(f"{name} {share:.0%}" for name, share in over_time.mean().items())
        note = f"The forecast is mixed with its experts' by their errors up to each origin. Mean weights: {shares}."
        metrics = {"blended": True, "experts": means}
        return Findings(metrics, {"The experts' weights": figure}, records={"expert_weights": table}, notes=[note])


def _checkpoint_of(model: Forecaster) -> State:
    model.on_save_checkpoint(checkpoint := {"state_dict": {k: x.cpu() for k, x in model.state_dict().items()}})
    return checkpoint

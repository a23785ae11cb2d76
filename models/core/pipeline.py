"""A model's forecasts through the stages, at every origin that those adapt on, whichever origins are wanted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from lightning.pytorch import Callback

from datamodules.batch import Batch
from datamodules.machine.devices import send
from datamodules.windows.gather import Windows
from datamodules.windows.loaders import InOrder
from models.core.forecast import Forecast
from models.core.kept_forecasts import KeptForecasts
from models.core.stages import Model, Pass, Phase, Stage
from models.core.unobserved import from_neighbours
from models.online.driver import NEVER, Feed, State, is_tracked


class Pipeline:
    """The stages among some callbacks, begun for one pass over a loader's windows.

    Attributes:
        position: The absolute step of the last origin that the stages were given.
    """

    def __init__(
        self, callbacks: Sequence[Callback], model: Model, loader: InOrder, phase: Phase, index: int = 0
    ) -> None:
        stages = (callback for callback in callbacks if isinstance(callback, Stage))
        self.stages = sorted(stages, key=lambda stage: (stage.order, stage.state_key))
        self.model, self.phase, self.batch_size, self.position = model, phase, loader.batch_size, NEVER
        self._kept = next((callback for callback in callbacks if isinstance(callback, KeptForecasts)), None)
        walk = Pass(model, loader.windows, phase, index, self.stages)
        model.require_network(loader.windows.nodes, loader.windows.graph.index)
        for stage in self.stages:
            stage.open_pass(walk)
        distribution = any(stage.reads_distribution for stage in self.stages)
        self._forecast = model.forecast_distribution if distribution else model.forecast
        if self._kept is not None:
            self._kept.begin(walk, distribution)
        self._is_new = model.info.is_new(loader.windows.nodes)
        self._any_new = bool(self._is_new.any())
        self.follow(loader.windows)

    def follow(self, windows: Windows) -> None:
        """Go on from `position` with these windows, which are of the same series."""
        self.windows, self._adapts = windows, windows.adaptive and any(stage.lead_in for stage in self.stages)
        self.origins = np.union1d(windows.origins, self._lead_in()) if self._adapts else windows.origins
        self._has_unobserved = self._any_new and windows.any_unread(self._is_new.numpy(), self.origins)
        wanted = windows.origins
        for stage in reversed(self.stages):
            stage.follow(windows, wanted)
            wanted = self.origins if stage.lead_in and stage.reads_every_origin else wanted

    def _lead_in(self) -> np.ndarray:
        """The origins that some stage needs before a wanted one, unless a stored state stands for them."""
        windows, wanted = self.windows, self.windows.origins
        origins = windows.adaptable_origins(whole=self.phase == "validate")
        origins = origins[(origins < wanted.max(initial=-1)) & (windows.clock[origins] > self.position)]
        origins = origins[is_tracked(windows.clock[origins], windows.horizon)]
        since = own = windows.clock[wanted]
        for stage in reversed(self.stages):  # each must be ready by the time that the later ones start
            start, stored = since - stage.lead_in, stage.stored_step
            since = start if stored is None else np.where(stored <= own, start.clip(stored).clip(max=since), start)
        needed = windows.clock[origins] >= since[np.searchsorted(wanted, origins)]
        if windows.lead_in is not None and len(wanted):
            first = np.searchsorted(origins, wanted[0])
            needed[:first] = np.arange(first) >= first - windows.lead_in
        return origins[needed]

    def own_forecast(self, batch: Batch) -> Forecast:
        """The model's forecast. Under DDP every rank calls it with the same batch."""
        own = self._forecast(batch) if self._kept is None else self._kept.forecast(self._forecast, batch)
        return from_neighbours(own, batch, send(self._is_new, own.point.device)) if self._has_unobserved else own

    def __call__(self, own: Forecast, batch: Batch) -> Forecast:
        """The model's own forecast of the next wanted windows, taken through every stage."""
        if not self.stages:
            return own
        wanted = batch.origin.cpu().numpy()
        for _ in self.until(wanted[0] - 1):
            pass
        if len(self._coming(wanted[-1])) <= len(wanted):
            return self._staged(own, batch, wanted)
        parts = []
        for origins in self._batches(wanted[-1]):
            every, is_wanted = self._gathered(origins), np.isin(origins, wanted)
            made = [own.select(self._index(np.searchsorted(wanted, origins[is_wanted])))]
            if not is_wanted.all():
                made.append(self.own_forecast(every.select(self._index(np.flatnonzero(~is_wanted)))))
            in_order = Forecast.joined(made).select(self._index(np.argsort(~is_wanted, kind="stable").argsort()))
            staged = self._staged(in_order, every, origins)
            parts += [staged.select(self._index(np.flatnonzero(is_wanted)))] * bool(is_wanted.any())
        return replace(Forecast.joined(parts), frozen=parts[0].frozen and own)

    def until(self, last: int) -> Iterator[tuple[Forecast, Batch]]:
        """Forecast and stage each remaining origin up to the row `last`, wanted or not."""
        for origins in self._batches(last):
            batch = self._gathered(origins)
            yield self._staged(self.own_forecast(batch), batch, origins), batch

    def state(self) -> State:
        """A copy of all that the stages have adapted."""
        return {"position": self.position, "stages": {each.state_key: each.online_state() for each in self.stages}}

    def load(self, state: State) -> None:
        self.position = state["position"]
        for stage in self.stages:
            stage.load_online_state(state["stages"][stage.state_key])

    def carried(self, state: State, places: np.ndarray) -> State:
        """A state of other nodes for this pipeline's, which were at these places in it or at -1."""
        return state | {"stages": {x.state_key: x.carried(state["stages"][x.state_key], places) for x in self.stages}}

    def _coming(self, last: int) -> np.ndarray:
        done = np.searchsorted(self.windows.clock, self.position, "right") if self.position != NEVER else 0
        return self.origins[np.searchsorted(self.origins, done) : np.searchsorted(self.origins, last, "right")]

    def _batches(self, last: int) -> list[np.ndarray]:
        origins = self._coming(last)
        return [origins[first : first + self.batch_size] for first in range(0, len(origins), self.batch_size)]

    def _gathered(self, origins: np.ndarray) -> Batch:
        return self.windows.batch(origins).to(self.model.device)

    def _index(self, windows: np.ndarray) -> torch.Tensor:
        return send(torch.from_numpy(windows), self.model.device)

    def _staged(self, own: Forecast, batch: Batch, origins: np.ndarray) -> Forecast:
        forecast, feed = own, self._feed(origins)
        for stage in self.stages:
            with torch.autocast(own.point.device.type, enabled=False):  # their states add up over many steps
                forecast = stage.pass_through(forecast, batch, feed, self.phase == "validate")
            if forecast.point is not own.point:
                forecast = replace(forecast, frozen=own)
        self.position = feed.origins[-1]
        return forecast

    def _feed(self, origins: np.ndarray) -> Feed:
        """With each origin's own row, and those since the origin before it that some forecast was made for."""
        clock, horizon = self.windows.clock, self.windows.horizon
        steps = clock[origins]
        if not self._adapts:
            return Feed(steps.tolist(), total=len(self.origins))
        before = np.append(self.position, steps[:-1])
        firsts, ends = (np.searchsorted(clock, each, "right") for each in (before, steps.clip(max=before + horizon)))
        rows = np.union1d(np.concatenate([*map(np.arange, firsts, ends)]), origins)
        values = send(self.windows.unlearnt(rows), self.model.device)
        return Feed(steps.tolist(), clock[rows].tolist(), values.unbind(), len(self.origins))

"""Joint paths over steps and nodes, and what needs them: the totals of groups, and the chance to pass a threshold."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from callbacks.online.alarms import Found
from callbacks.online.intervals import Intervals
from callbacks.output.forecast_table import steps_wanted
from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.limits import PATHS
from datamodules.machine.devices import constant, require_room_on, send
from datamodules.readers.groups import read_thresholds
from datamodules.windows.gather import Windows
from models.core.forecast import Forecast
from models.core.stages import EVERY_STEP, OnlineStage, Order, Pass
from models.online.copula import Copula
from models.online.distribution import Support, chance_above
from models.online.driver import State, advance, drive, finish
from models.online.sums import WIDTH_LEVELS, GroupWidths, Sums

COMING = "coming exceedance"  # the kind of alarm
_INNER_PATHS = 256  # behind a group's quantiles and a chance. They are the same draws at every origin.


class JointPaths(OnlineStage):
    """Draws paths whose margins are the calibrated quantiles. It gives the totals of the data's `groups` too.

    It needs `Intervals` before it. A checkpoint holds how the errors went together at the end of validation.

    Args:
        samples: How many paths to put into each forecast.
        exceed: A threshold for every node and group, one for each by its name, or a file of them.
        alarm_chance: Raise an alarm where the chance to pass the threshold within the horizon is this high.

    Attributes:
        ready: Whether to follow the errors even where nothing is asked for, so that `sample` works.
    """

    order, reads_every_origin = Order.PATHS, False

    def __init__(
        self,
        samples: int | None = None,
        exceed: float | str | dict[str, float] | None = None,
        alarm_chance: float | None = None,
    ) -> None:
        if samples is not None:
            require_paths(samples)
        if isinstance(exceed, float) and not np.isfinite(exceed):
            raise UserError(f"--exceed is {exceed}", "give a number, or a file with the columns node,threshold")
        if alarm_chance is not None and (exceed is None or not 0 < alarm_chance <= 1):
            raise UserError(f"--alarm_chance is {alarm_chance:g}", "give a chance above 0 and up to 1, with --exceed")
        self.samples, self.exceed, self.alarm_chance = samples, exceed, alarm_chance
        self.reads_knots, self.ready, self.stored = samples is not None or exceed is not None, False, State()
        self._step: Copula | None = None
        self._widths: GroupWidths | None = None

    def state_dict(self) -> State:
        return self.stored

    def load_state_dict(self, state_dict: State) -> None:
        self.stored = state_dict

    @property
    def lead_in(self) -> int:
        return EVERY_STEP if self._step else 0

    def begin(self, walk: Pass) -> None:
        windows, self._device, self._phase = walk.windows, walk.model.device, walk.phase
        self._intervals = next((each for each in walk.stages if isinstance(each, Intervals)), None)
        self._step, self._sums, self._widths, self._thresholds, self._alarms = None, None, None, None, list[Found]()
        if walk.phase == "validate":
            return
        if windows.groups is not None:
            self._sums = Sums(windows.groups, windows.nodes, windows.adds, self._device)
        has_knots = self._intervals is not None and self._intervals.reads_distribution
        if self.reads_knots and not (has_knots and windows.adaptive):
            fix = "leave out --at and --irregular. Under a Trainer of your own, add the callback Intervals"
            raise UserError("--samples and --exceed need a calibrated distribution at whole steps", fix)
        if has_knots and windows.adaptive and (self.reads_knots or self.ready or self._sums):
            self._begin_steps(walk)
        if self.exceed is not None:
            self._thresholds = self._read_thresholds(walk)

    def _begin_steps(self, walk: Pass) -> None:
        assert self._intervals is not None
        windows, known = walk.windows, self._intervals.known
        self._step = Copula((windows.horizon, len(windows.nodes), len(windows.channels)), known, self._device)
        self._take_over(walk, self.stored)
        if self._sums is not None:
            self._widths = GroupWidths(self._sums, windows.horizon, self._step.interval, self._device)
            self._widths.stored = self._step.stored and self._widths.state() | {"now": self._step.stored["now"]}

    def _read_thresholds(self, walk: Pass) -> Tensor:
        """`[node and then group, channel]`, less any offsets."""
        windows, groups = walk.windows, self._sums.names if self._sums else ()
        names, offset = (*windows.nodes, *groups), windows.offset
        if isinstance(self.exceed, str | dict):
            given = self.exceed if isinstance(self.exceed, str) else pd.DataFrame(self.exceed.items(), columns=_COLUMNS)
            absent = sorted({*walk.model.info.nodes, *windows.all_nodes} - set(names))
            found = read_thresholds(given, (*names, *absent), windows.channels)[: len(names)]
        else:
            found = np.full((len(names), len(windows.channels)), self.exceed, float)
        if offset is not None:
            found -= np.concatenate([offset, *([self._sums.of(torch.from_numpy(offset))] if self._sums else [])])
        return send(torch.from_numpy(found).float(), self._device)

    def follow(self, windows: Windows, wanted: np.ndarray) -> None:
        self._wanted, self._channels = set(windows.clock[wanted].tolist()), np.array(windows.channels, object)
        self._last_step = (steps_wanted(windows) or windows.horizon) - 1

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        return forecast

    def finish_learning(self) -> None:
        if self._intervals is not None and (replayed := self._intervals.replayed()) is not None:
            feed, knots, support = replayed
            drive(step := Copula(knots.shape[1:4], self._intervals.known, self._device), feed, knots, support)
            self.stored = finish(step, feed).state()

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        if self._sums is not None:
            mean = None if forecast.mean is None else self._sums.of(forecast.mean)
            forecast = replace(forecast, groups=Forecast(self._sums.of(forecast.point), mean=mean, sums=self._sums))
        if self._step is None:
            return forecast
        assert forecast.knots is not None and forecast.support is not None  # noqa: PT018
        # The experts forecast few origins, so the errors are those of the forecast before them.
        learnt, made = forecast.knots if forecast.own_knots is None else forecast.own_knots, dict[int, Forecast]()
        steps = [each for each in (self._step, self._widths) if each is not None]
        for window, (origin, *_) in enumerate(zip(*(advance(each, self.feed) for each in steps), strict=True)):
            self._step.apply(origin, learnt[window], forecast.support[window])
            totals = None
            if self._widths is not None and origin % self._step.interval == 0:
                totals = self._inner_paths(learnt[window], forecast.support[window], risks=False)[0]
                median = learnt[window, ..., self._step.known.index(0.5)]
                self._widths.apply(origin, _quantiles(totals.sort(-1).values, WIDTH_LEVELS), median)
            if origin in self._wanted and (self._sums or self.reads_knots):
                one = forecast.select(slice(window, window + 1))
                made[window] = self._described(one, origin, totals if forecast.own_knots is None else None)
        if not made:
            return forecast
        filler = next(iter(made.values()))  # for the origins that nobody reads
        forecast = replace(Forecast.joined([made.get(each, filler) for each in range(len(batch))]), **_own(forecast))
        if self.alarm_chance is not None and self._phase == "predict":
            self._alarms += [self._alarms_of(each, int(batch.origin[window]), batch) for window, each in made.items()]
        return forecast

    def _inner_paths(self, knots: Tensor, support: Tensor, risks: bool) -> tuple[Tensor, Tensor]:
        """The groups' paths, and the share of each node's that has passed its threshold by each step."""
        assert self._step is not None
        totals, passed = knots.new_zeros(()), [knots[:, :0, :, 0]]
        for nodes, paths in self._step.paths(knots, support, _INNER_PATHS, seed=0, even=False):
            totals = totals + self._sums.of(paths, 1, nodes) if self._sums else totals
            if risks and self._thresholds is not None:
                passed.append(_chances(paths, self._thresholds[: knots.shape[1]][nodes])[..., 1])
        return totals, torch.cat(passed, 1)

    def _described(self, one: Forecast, origin: int, totals: Tensor | None) -> Forecast:
        """One window's forecast, with all that is asked for."""
        assert one.knots is not None and one.support is not None  # noqa: PT018
        knots, support, nodes = one.knots[0], one.support[0], one.point.shape[2]
        if self._thresholds is not None or (totals is None and self._sums):
            totals, passed = self._inner_paths(knots, support, risks=True)
        if self._thresholds is not None:
            at = chance_above(knots, Support.of(support), threshold := self._thresholds[:nodes], one.known)
            by = passed.clamp(at.cummax(0).values, at.cumsum(0).clamp(max=1))  # these bounds are exact, and paths rough
            one = replace(one, exceed=torch.stack([at, by], -1)[None], threshold=threshold[None, None])
        if self._sums and self._widths and one.groups and totals is not None:
            median, summed = totals.median(-1, keepdim=True).values, Support.of(self._sums.of(support, 1))
            whole = self._sums.of(1 - support[..., 2], 1) == 0
            totals = replace(summed, whole=whole).nearest(median + (totals - median) * self._widths.term.exp())
            if one.levels:
                values = replace(summed, whole=whole).nearest(_quantiles(totals.sort(-1).values, one.levels))
                one.groups = replace(one.groups, quantiles=values[None], levels=one.levels)
            if self._thresholds is not None:
                threshold = self._thresholds[nodes:]
                one.groups = replace(
                    one.groups, exceed=_chances(totals, threshold)[None], threshold=threshold[None, None]
                )
        return self.sample(one, self.samples, origin) if self.samples else one

    def sample(self, forecast: Forecast, number: int, origin: int, seed: int = 0) -> Forecast:
        """The forecast from the latest origin, with so many paths."""
        if self._step is None or forecast.knots is None or forecast.support is None:
            raise UserError("paths need a distribution, and none was asked for", "start with intervals=0.9, say")
        require_paths(number)
        size = 4 * number * forecast.point.numel()
        require_room_on([self._device], 2 * size, f"{number:,} paths would take about {{}}", "ask for fewer")
        paths = forecast.point.new_empty(*forecast.point.shape, number)
        seed = int(np.random.SeedSequence([seed, origin % 2**63]).generate_state(1)[0])
        for nodes, part in self._step.paths(forecast.knots[0], forecast.support[0], number, seed, even=True):
            paths[0, :, nodes] = part
        groups = forecast.groups and self._sums and replace(forecast.groups, paths=self._sums.of(paths, 2))
        return replace(forecast, paths=paths, groups=groups or None)

    def _alarms_of(self, one: Forecast, row: int, batch: Batch) -> Found:
        parts = [
            each.exceed[0, self._last_step, ..., 1] for each in (one, one.groups) if each and each.exceed is not None
        ]
        severity = torch.cat(parts).cpu().numpy() / self.alarm_chance
        if self._sums:
            severity[len(batch.nodes) :, ~self._sums.adds] = 0
        node, channel = np.nonzero(severity >= 1)
        names = np.array([*batch.nodes, *(self._sums.names if self._sums else ())], object)
        kinds = np.full(len(node), COMING, object)
        return (
            np.full(len(node), row),
            names[node],
            self._channels[channel],
            kinds,
            severity[node, channel].astype(float),
        )

    def take_alarms(self) -> list[Found]:
        """Those since the last call, for `Alarms.of`."""
        found, self._alarms = self._alarms, []
        return found

    def online_state(self) -> State:
        return super().online_state() | ({"widths": self._widths.state()} if self._widths else {})

    def carried(self, state: State, places: np.ndarray) -> State:
        widths = {"widths": state["widths"] | {"quantiles": {}, "medians": {}}} if "widths" in state else {}
        return super().carried(state, places) | widths

    def load_online_state(self, state: State) -> None:
        super().load_online_state(state)
        if self._widths and "widths" in state:
            self._widths.load(state["widths"])


_COLUMNS = ["node", "threshold"]


def require_paths(number: int) -> None:
    if number < 1:
        raise UserError(f"--samples is {number}", "give how many paths to draw, such as 200")
    PATHS.require("--samples", number)


def _own(forecast: Forecast) -> dict[str, Any]:
    """What a forecast holds before this stage."""
    return {name: each for name, each in vars(forecast).items() if each is not None and name != "groups"}


def _quantiles(ordered: Tensor, levels: tuple[float, ...]) -> Tensor:
    """Of sorted paths, each of which stands in the middle of its share."""
    place = (constant(levels, ordered) * ordered.shape[-1] - 0.5).clamp(0, ordered.shape[-1] - 1.001)
    return torch.lerp(ordered[..., (below := place.long())], ordered[..., below + 1], place - below)


def _chances(paths: Tensor, threshold: Tensor) -> Tensor:
    """`[step, node, channel, 2]`: the share of the paths above a threshold at each step, and by each step."""
    above = (paths > threshold[..., None]).float()
    shares = torch.stack([above.mean(-1), above.cumsum(0).sign_().mean(-1)], -1)
    return shares.masked_fill(threshold.isnan()[..., None], torch.nan)

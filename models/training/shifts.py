"""Shift augmentation, so that a model has seen a level change before it meets a real one."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.info import DataInfo
from datamodules.machine.devices import send, send_together
from datamodules.time.clock import DAY
from datamodules.windows.node_samples import POSITION
from models.core.limits import require_at_least
from models.core.model import Model
from models.training.transform import BatchTransform

# Extras `[batch, node, channel]` for a loss that wants them: the factor on the last reading, and the mean change of the
# factor over the window, times the window's mean size.
SHIFT_LEVEL, SHIFT_SIZE = "shift_level", "shift_size"

_NETWORK_WIDE, _SUDDEN, _S_SHAPED, _FADING, _SPIKES, _LONG_AGO = 0.7, 0.15, 0.9, 0.2, 0.07, 0.15  # shares of the shifts
_ADDED = 0.5  # of the shifts of signed readings. The others multiply, as when prices and their swings rise together.
_NODE_SPREAD = 0.25  # of the nodes' heights in a network-wide shift, against the shared height
_RESHAPING = 0.3  # the most that a shift varies over a cycle, against its height
_HIGHEST = 3.0  # in log units
_SLOW_GAIN = 3  # on the height, for weekly and slower steps: a shift then has months to grow, as an epidemic does


class SimulatedShifts(BatchTransform):
    """Shift augmentation: shifts a share of the training windows, in their history, lags and target alike.

    A shift begins before the origin. It is a step or a ramp of up to ten cycles, which may fade or change the cycle's
    shape, or it is a passing spike. It moves the whole network or each node by itself. Readings are multiplied; in a
    channel that has negative readings, a multiple of the node's standard deviation is added instead in half
    of the shifts.

    Args:
        share: The share of the windows that get a shift. 0 turns them off.
        height: The standard deviation of a shift's height, in log units: 0.7 doubles or halves a level.
        outages: The share of a shifted window's nodes that also lose a stretch of readings.
    """

    def __init__(self, share: float = 0.5, height: float = 1.0, outages: float = 0.05) -> None:
        require_at_least(0, height=height)
        if not (0 <= share <= 1 and 0 <= outages <= 1):
            raise UserError("a share of the shift augmentation is not between 0 and 1", "give one such as 0.5")
        self.share, self.height, self.outages = share, height, outages
        self._deviations: tuple[DataInfo, Tensor, Tensor] | None = None

    def transform(self, batch: Batch, model: Model, rng: np.random.Generator) -> Batch:
        if (count := int(rng.binomial(len(batch), self.share))) == 0:
            return batch
        info, (target, _), steps = model.info, batch.truth(), batch.history.shape[1]
        times = [batch.history_times, batch.query_times, *(each.times for each in batch.lagged.values())]
        drawn = [
            rng.random((16, count, 1, 1, 1), np.float32),
            self._heights(count, len(batch.nodes), info, rng),
            self._outages(count, len(batch.nodes), steps, rng),
            rng.random((count, 1, 1, 1)) < _ADDED,
        ]
        uniforms, height, outages, added = send_together([*map(torch.from_numpy, drawn)], batch.history.device)
        course = _course(torch.cat(times, dim=1)[:count, :, None, None], uniforms, info)
        signed, deviation = added & (batch.history[:count].amin(0).amin((0, 1)) < 0), self._deviation(info, batch)
        stretch, move = height * ~signed, height * (signed * deviation)

        def shifted(values: Tensor, course: Tensor) -> Tensor:
            result = torch.empty_like(values)
            torch.mul(course, stretch, out=result[:count]).exp_().mul_(values[:count]).addcmul_(course, move)
            result[count:] = values[count:]
            return result

        values = [batch.history, target, *(each.values for each in batch.lagged.values())]
        history, target, *lags = map(shifted, values, course.split([each.shape[1] for each in times], 1))

        now = course[:, steps - 1 : steps]
        size = (course - now).abs_().mean(1) * height[:, 0].abs()
        size = size * history[:count].abs().mean(1).where(~signed[:, 0], deviation)
        rest = torch.zeros_like(history[count:, 0])
        extras = {SHIFT_LEVEL: torch.cat([(now * stretch)[:, 0], rest]).exp_(), SHIFT_SIZE: torch.cat([size, rest])}

        window, node, first, last = outages
        first, last, series = first[:, None, None], last[:, None, None], (window, slice(None), node)
        lagged = {}
        for (name, each), moved in zip(batch.lagged.items(), lags, strict=True):
            at, known = each.times[window, :, None], each.known.clone()
            known[series] *= (at < first) | (last < at)
            lagged[name] = replace(each, values=moved.mul_(known), known=known)
        at, mask = batch.history_times[window, :, None], batch.history_mask.clone()
        lost, before = (first <= at) & (at <= last), history[window, first.flatten() + steps - 2, node]
        history[series] = before[:, None].where(lost, history[series])
        mask[series] &= ~lost
        return replace(
            batch, history=history, history_mask=mask, target=target, lagged=lagged, extras=batch.extras | extras
        )

    def _heights(self, count: int, nodes: int, info: DataInfo, rng: np.random.Generator) -> np.ndarray:
        """`[window, 1, node, 1]`: the log of the factor that each node's shift reaches."""
        own = rng.standard_normal((count, 1, nodes, 1), np.float32)
        shared = self.height * rng.standard_normal((count, 1, 1, 1), np.float32)
        height = shared * np.where(rng.random(shared.shape) < _NETWORK_WIDE, 1 + _NODE_SPREAD * own, own)
        height = height.clip(-_HIGHEST, _HIGHEST)
        if (info.step_seconds or 0) > 2 * DAY:
            height = (_SLOW_GAIN * height).clip(-2 * _HIGHEST, 2 * _HIGHEST)
        return height

    def _outages(self, count: int, nodes: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """`[4, outage]`: the window, the node, and the first and last lost time. The history's first step is kept."""
        window, node = np.nonzero(rng.random((count, nodes)) < self.outages * (steps > 1))
        first = -rng.integers(max(1, steps - 1), size=len(node))
        return np.stack([window, node, first, first + rng.integers(steps, size=len(node))])

    def _deviation(self, info: DataInfo, batch: Batch) -> Tensor:
        """Each node's training standard deviation, `[node, channel]`, or on another graph that of all nodes."""
        device = batch.history.device
        if self._deviations is None or self._deviations[0] is not info or self._deviations[1].device != device:
            self._deviations = info, send(info.node_std, device), send(info.std, device)
        _, own, pooled = self._deviations
        if POSITION in batch.extras:
            return own[batch.extras[POSITION][0]]
        return own if len(batch.nodes) == info.num_nodes else pooled


def _course(when: Tensor, uniforms: Tensor, info: DataInfo) -> Tensor:
    """The share of its height that a shift has at the times `[window, time, 1, 1]`, given uniform random numbers."""
    (cycle, period), uniform = _cycle(info), iter(uniforms).__next__
    reach = -when.amin(1, keepdim=True)
    reach = reach.where(uniform() < _LONG_AGO, reach.clamp(max=(28 if cycle == 24 else 8) * cycle))
    since = when + reach.clamp(max=_longest(info, cycle)) * uniform() ** 2
    duration = cycle * 10 ** uniform() * torch.where(uniform() < _SUDDEN, uniform() / 3 + 1e-3, 1)
    ramp = (since / duration).clamp(0, 1)
    ramp = torch.where(uniform() < _S_SHAPED, ramp * ramp * (3 - 2 * ramp), ramp)
    fading = (uniform() < _FADING) / (duration * (0.5 + 3 * uniform()))
    ramp = ramp * (-(since - duration).clamp(min=0) * fading).exp()
    course = torch.where(uniform() < _SPIKES, ((since > 0) & (since <= 1 + 0.3 * cycle * uniform())).float(), ramp)
    if period is not None:
        angle = 2 * math.pi * when / torch.where(uniform() < 0.3, *period)
        wave = (angle + 2 * math.pi * uniform()).sin() + 0.5 * (2 * angle + 2 * math.pi * uniform()).sin()
        course = course * (1 + _RESHAPING * uniform() * wave)
    return course


def _cycle(info: DataInfo) -> tuple[int, tuple[float, float] | None]:
    """The steps that a shift's pace is measured in, and the longer and shorter cycle whose shape it may change."""
    day = DAY / (info.step_seconds or math.inf)
    if day > 2:
        return min(24, round(day)), (7 * day, day)
    return (round(7 * day), (7 * day, 7 * day)) if day > 0.5 else (4, None)


def _longest(info: DataInfo, cycle: int) -> float:
    """How many steps ago a shift may have begun. A lag that does not exist has a far earlier time."""
    return max(info.history, 60 * cycle)

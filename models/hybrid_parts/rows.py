"""What the feature groups read and return. A row is one node in one window."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from datamodules.batch import Batch
from datamodules.machine.devices import send
from datamodules.windows.gather import Extra, Windows
from datamodules.windows.node_samples import POSITION
from models.layers.cycles import training_pairs
from models.layers.log_scale import squash
from models.layers.window_scale import WindowScale, to_scale

_QUIETEST = 0.03  # the least volatility of a window, as a share of the training data's
_LEAST_RECORD = 4.0  # in typical changes
WILD = 2.0  # a history with such a surprise is hidden from all other nodes
HIDDEN_SHARE = 0.1  # how often training hides each kind of input that a forecast may have to do without


class Scaled:
    """A batch with the log offset of each node in each window, `[batch, node, channel]`.

    Args:
        batch: The batch.
        scale: The scale of the training data.
        usual: The size of each node's readings, for nodes that are not those of the data.
        record: Of `record_changes`. Without it no change is a surprise.
        is_new: bool `[node, 1]`, the nodes that training never saw, if there are some beside known ones.

    Attributes:
        position: `[node]`, where the nodes stand among those of training, if they differ. A new one stands anywhere.
        usual: `[node, channel]`, the size of each node's training readings.
        surprise: The history's largest change in z, against the record. What most nodes share is no surprise.
    """

    def __init__(
        self,
        batch: Batch,
        scale: WindowScale,
        usual: Tensor | None = None,
        record: Tensor | None = None,
        is_new: Tensor | None = None,
    ) -> None:
        self.batch, self.scale, self.is_new = batch, scale, is_new
        self.position = batch.extras[POSITION][0] if usual is None and POSITION in batch.extras else None
        if self.position is not None:
            usual = scale.usual_size(scale.info.nodes)[self.position]
        elif usual is None and batch.nodes is not scale.info.nodes and batch.nodes != scale.info.nodes:
            self.position = send(torch.from_numpy(scale.info.places_of(batch.nodes).clip(0)), batch.history.device)
        self.usual = scale.usual_size(batch.nodes) if usual is None else usual
        self.log_offset = scale.log_offset(batch.history, self.usual)
        self.screens, self.surprise = record is not None, torch.zeros_like(self.log_offset)
        if record is not None and batch.history.shape[1] > 1:
            lifted = batch.history.detach() + self.log_offset.detach()[:, None]
            ratios = lifted[:, 1:] / lifted[:, :-1]
            own = record if self.position is None or len(record) == 1 else record[self.position]
            record = own if is_new is None else own.where(~is_new, record.amax(0))
            size = torch.maximum(ratios.amax(1), 1 / ratios.amin(1)).log() / record
            self.surprise = size / (1.5 * size.median(1, keepdim=True).values).clamp(min=1)

    def informs_others(self, most_surprise: float) -> Tensor:
        """`[batch, node, channel]`: the known nodes with a last reading, and with no greater surprise."""
        live = self.batch.history_mask[:, -1] & (self.surprise < most_surprise)
        return live if self.is_new is None else live & ~self.is_new


def record_changes(train: Windows, scale: WindowScale, pooled: bool) -> Tensor:
    """`[node or 1, channel]`: the largest change in z in training, but for the two that one wild reading makes."""
    before, after = map(scale.steady, training_pairs(train))
    changes = (after - before).abs().nan_to_num()
    record = torch.cat([changes, changes.new_full((3, *changes.shape[1:]), _LEAST_RECORD)]).topk(3, 0).values[-1]
    return (record.median(0, keepdim=True).values if pooled else record) * scale.unit


class Rows:
    """As many nodes from each of some windows, and some steps of the horizon. Its tensors end in `[row, channel]`.

    Args:
        scaled: The batch.
        windows: Which of its windows.
        nodes: The same nodes for every window, or `[window, node]`.
        steps: Which steps.
        training: Whether to hide inputs at random.
        fill: Improves on the values that were carried forward over gaps.

    Attributes:
        window, node: `[row]`, each row's place in the batch.
        trained_node: `[row]`, its node's place in what the model holds for each node.
        is_new: `[row, 1]` as in `Scaled`, or None.
        history: `[time, row, channel]` in original units.
        z: The same on the window's scale, so that it ends at 0.
        observed: The same shape: 1 where there was a reading.
        usable: The same, and 1 where a gap was filled from the seasonal lags.
        support: The values that the rows' readings can take.
        usual_change: The size of the node's changes in training, in original units.
        volatility: The mean size of the history's changes in z.
        unit: What differences are divided by: the geometric mean of the row's volatility and the training data's.
        ahead: `[step, 1, 1]`, how many steps ahead each forecast is.
    """

    def __init__(
        self,
        scaled: Scaled,
        windows: slice,
        nodes: slice | Tensor,
        steps: Tensor,
        training: bool,
        fill: Callable[["Rows"], None] | None = None,
    ) -> None:
        self.batch, self.windows, self.nodes, self.steps, self.training = scaled.batch, windows, nodes, steps, training
        window = torch.arange(*windows.indices(len(self.batch)), device=steps.device)
        if isinstance(nodes, slice):
            nodes = torch.arange(*nodes.indices(len(self.batch.nodes)), device=steps.device).expand(len(window), -1)
        self.shape = nodes.shape
        self.window, self.node = window[:, None].expand(self.shape).flatten(), nodes.flatten()
        self.trained_node = self.node if scaled.position is None else scaled.position[self.node]
        self.history = self.take(self.batch.history)
        self.observed = self.take(self.batch.history_mask.view(torch.uint8)).float()
        self.log_offset, self.usable = self.take(scaled.log_offset[:, None])[0], self.observed
        self.lags: dict[str, tuple[Tensor, ...]] = {}
        if fill is not None:
            fill(self)
        self.last = self.history[-1]
        self.span = self.last + self.log_offset
        self.z, self.usual_unit = self.to_scale(self.history), scaled.scale.unit
        changes = self.z.diff(dim=0).abs().mean(0) if len(self.z) > 1 else self.usual_unit.expand_as(self.last)
        self.volatility = changes + _QUIETEST * self.usual_unit
        self.unit = (self.volatility * self.usual_unit).sqrt()
        self.ahead = (steps + 1.0)[:, None, None]
        scale = scaled.scale
        self.support = scale.support(self.history.amin(0), self.history.amax(0))
        self.is_new, usual = None if scaled.is_new is None else scaled.is_new[self.node], scaled.usual[self.node]
        if self.is_new is not None:
            usual = usual.where(~self.is_new, self.history.abs().mean(0).clamp(min=1e-3 * usual))
        self.usual_change = scale.span(usual) * scale.unit

    def __len__(self) -> int:
        return len(self.window)

    def take(self, values: Tensor) -> Tensor:
        """From `[batch, time, node, channel]` to `[time, row, channel]`."""
        if isinstance(self.nodes, slice):
            return values[self.windows, :, self.nodes].transpose(0, 1).flatten(1, 2).contiguous()
        return values[self.window, :, self.node].transpose(0, 1).contiguous()

    def spread(self, values: Tensor) -> Tensor:
        """From `[..., batch, channel]` to `[..., row, channel]`."""
        return values[..., self.windows, None, :].expand(*values.shape[:-2], *self.shape, -1).flatten(-3, -2)

    def to_scale(self, values: Tensor) -> Tensor:
        return to_scale(values, self.last, self.span)

    def feature(self, difference: Tensor) -> Tensor:
        """A difference in z as the network sees it."""
        return squash(difference / self.unit)

    def input_dropout(self) -> Tensor:
        """`[row, 1]`: 1, but in training 0 for a random few."""
        ones = self.last.new_ones(len(self), 1)
        return ones.bernoulli_(1 - HIDDEN_SHARE) if self.training else ones

    def remembered(self) -> Tensor:
        """The same for what the model holds of each node, which is 0 for a new one."""
        return self.input_dropout() if self.is_new is None else self.input_dropout() * ~self.is_new


class Width(NamedTuple):
    """How much a group adds to each part of `Features`. Features are counted over all channels."""

    features: int = 0
    step_features: int = 0
    candidates: int = 0
    corrections: int = 0


@dataclass(eq=False)
class Features:
    """What a group offers the network. A channel axis or a step axis may have length 1.

    Attributes:
        features: Each `[feature, row, channel]`.
        step_features: Each `[feature, step, row, channel]`.
        candidates: Forecasts in z to choose among, `[step, row, channel]`, each with 1 where it is known, else 0.
        corrections: Differences in z to add any multiple of, `[step, row, channel]`.
        guides: The candidates, with where they are known, that the others are measured from.
    """

    features: list[Tensor] = field(default_factory=list)
    step_features: list[Tensor] = field(default_factory=list)
    candidates: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    corrections: list[Tensor] = field(default_factory=list)
    guides: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    def add(self, other: "Features") -> None:
        for name, parts in vars(other).items():
            getattr(self, name).extend(parts)


class FeatureGroup(nn.Module):
    """One kind of evidence about the future. Its cost is linear in the rows."""

    width: Width

    def extras(self) -> list[Extra]:
        """What it needs in each batch."""
        return []

    def prepare(self, scaled: Scaled, steps: Tensor) -> Any:
        """What needs all nodes of a batch. It runs once for the batch, and `forward` gets the result."""

    def forward(self, rows: Rows, prepared: Any) -> Features:
        raise NotImplementedError


def blocks(windows: int, nodes: int, size: int) -> Iterator[tuple[slice, slice]]:
    """The windows and nodes of blocks of `size` rows at most, which cover all rows in order."""
    together = max(1, size // nodes)
    for window, node in product(range(0, windows, together), range(0, nodes, size)):
        yield slice(window, window + together), slice(node, node + size)


def flatten_channels(parts: list[Tensor]) -> Tensor:
    """Join features `[feature, ..., channel]` as `[feature and channel, ...]`."""
    return torch.cat([part.movedim(-1, 1).flatten(0, 1) for part in parts])

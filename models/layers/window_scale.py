"""A scale that each window takes from its own history, so that no node's size or level matters.

    z(x) = log((x + offset) / (last + offset))

The log offset is a multiple of the mean size of the history. A low one makes z a log ratio, which suits counts. A high
one makes z proportional to x - last, which suits speeds and signed readings.
"""

import torch
from torch import Tensor, nn

from datamodules.info import DataInfo
from datamodules.windows.gather import Windows
from models.layers.cycles import training_pairs
from models.layers.log_scale import fit_log_scale
from models.online.distribution import Support

_LOG_OFFSET, _LINEAR_OFFSET = 0.02, 64.0  # as multiples of the history's mean size
_SIGNED_OFFSET, _SELDOM = 0.25, 0.05  # for readings whose changes grow with the level, if so few are negative
_HIGHEST_LOG_OFFSET = 4.0  # a channel whose best log offset is a higher multiple of its mean size is taken as linear
_AT_CEILING = 0.002  # a channel is bounded if this share of its readings equals its highest
_LOWEST_RATIO = 1e-4
_OFFSET_VALUES = 2_000_000  # of more readings, those of evenly spread nodes choose the log offset


def fit_window_scale(train: Windows, info: DataInfo, logarithmic: bool = True) -> dict[str, Tensor]:
    """`WindowScale`'s statistics. Without `logarithmic` every channel is linear."""
    before, after = training_pairs(train)
    observed = after.isfinite()
    readings, count = after.nan_to_num().flatten(0, 1), observed.sum((0, 1))
    readings = torch.cat([readings, readings.new_zeros(1, info.num_channels)])
    signed, top = readings.amin(0) < 0, readings.amax(0)
    few = slice(None, None, 1 + after.numel() // _OFFSET_VALUES)
    size = after[:, few].abs().nanmean((0, 1))
    best_offset = fit_log_scale(before[:, few], after[:, few], logarithmic)["knee"]
    grows = best_offset < _HIGHEST_LOG_OFFSET * size
    on_log_scale, seldom_negative = grows & ~signed, grows & ((readings < 0).sum(0) < _SELDOM * count)
    # Whole numbers that are mostly small tie at any value, so their highest is no sign of a bound.
    whole = (readings == readings.round()).all(0)
    bounded = ((readings == top).sum(0) >= (_AT_CEILING * count).clamp(min=10)) & (top < 3 * info.mean) & (top > 0)
    found = {
        "relative_offset": torch.where(seldom_negative, _SIGNED_OFFSET, _LINEAR_OFFSET).where(
            ~on_log_scale, _LOG_OFFSET
        ),
        "one_count": (whole & on_log_scale).float(),
        "whole": whole,
        "signed": signed,
        "ceiling": top.where(bounded, torch.inf),
    }
    size = torch.where(signed, info.node_mean.abs() + info.node_std, info.node_mean)
    offset = found["relative_offset"] * size.where(size > 0, info.std) + found["one_count"]
    unit = to_scale(after, before, before + offset).abs().nanmean((0, 1))
    return found | {"unit": unit.where(unit > 0, 1 / _LINEAR_OFFSET)}


def to_scale(values: Tensor, anchor: Tensor, span: Tensor) -> Tensor:
    """z of some values, measured from `anchor`, where `span` is the anchor plus the log offset."""
    return ((values - anchor) / span).clamp(min=_LOWEST_RATIO - 1).log1p()


def from_scale(z: Tensor, anchor: Tensor, span: Tensor) -> Tensor:
    """Undo `to_scale`. A z of 0 gives the anchor exactly."""
    return torch.addcmul(anchor, span, z.expm1())


class WindowScale(nn.Module):
    """Finds each window's log offset, and keeps forecasts within a channel's bounds. Its buffers are `[channel]`."""

    STATISTICS = ("relative_offset", "one_count", "whole", "signed", "ceiling", "unit")

    relative_offset: Tensor  # the log offset, as a multiple of the history's mean size
    one_count: Tensor  # 1 for counts, whose log offset is never less than one count; else 0
    whole: Tensor  # whether all of training's readings were whole numbers
    signed: Tensor  # whether training saw a negative reading
    ceiling: Tensor  # the value at which training's readings pile up, or infinity
    unit: Tensor  # the mean size of a step's change in z

    def __init__(self, statistics: dict[str, Tensor], info: DataInfo) -> None:
        super().__init__()
        for name in self.STATISTICS:
            self.register_buffer(name, statistics[name], persistent=False)
        self.info = info
        self._nodes: tuple[str, ...] = ()
        self._sizes = torch.zeros(0)
        self._new: Tensor | None = None

    def usual_size(self, nodes: tuple[str, ...]) -> Tensor:
        """`[node, channel]`, above 0: the size of each node's training readings. A new node gets the median node's."""
        self._look_up(nodes)
        return self._sizes

    def newcomers(self, nodes: tuple[str, ...]) -> Tensor | None:
        """bool `[node, 1]`, those that training never saw. None unless they are some, and not all."""
        self._look_up(nodes)
        return self._new

    def _look_up(self, nodes: tuple[str, ...]) -> None:
        if (nodes is not self._nodes and nodes != self._nodes) or self._sizes.device != self.unit.device:
            info = self.info
            with torch.inference_mode(False):
                size = info.node_mean.abs() + info.node_std * self.signed.to(info.node_std.device)
                typical = size.where(size > 0, torch.nan).nanmedian(0).values.nan_to_num(1.0)
                size = size.where(size > 0, typical)
                size = size if nodes == info.nodes else info.for_nodes(size, typical, nodes)
                self._sizes, new = size.to(self.unit.device), info.is_new(nodes)
                self._new = new[:, None].to(self.unit.device) if new.any() and not new.all() else None
        self._nodes = nodes

    def span(self, usual: Tensor) -> Tensor:
        """A usual size plus its log offset."""
        return usual * (1 + self.relative_offset) + self.one_count

    def log_offset(self, history: Tensor, usual: Tensor) -> Tensor:
        """`[batch, node, channel]` for a history `[batch, time, node, channel]` of nodes with these usual sizes."""
        size = history.abs().mean(1) + self.signed * usual  # signed readings may pass through 0 at full swing
        size = size.where(size > 0, 0.1 * usual)
        return self.relative_offset * size + self.one_count - 2 * history.amin(1).clamp(max=0)

    def support(self, lowest: Tensor, highest: Tensor) -> Support:
        """0 and the ceiling are bounds, unless a history with these extremes has crossed them."""
        floor = torch.where(self.signed | (lowest < 0), -torch.inf, 0.0)
        return Support(floor, self.ceiling.where(highest <= self.ceiling, torch.inf), self.whole)

    def steady(self, values: Tensor, usual: Tensor | None = None) -> Tensor:
        """Readings `[..., node, channel]` on a scale where a typical change is 1. By default of the training nodes."""
        usual = self.usual_size(self.info.nodes) if usual is None else usual
        return to_scale(values, usual, self.span(usual)) / self.unit

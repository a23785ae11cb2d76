"""All that the feature groups offer for some rows, and the forecast that the network's answer makes of it."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from models.hybrid_parts.rows import Features, Rows, flatten_channels

_GATE_GAIN = 0.25  # gates learn more slowly than logits, since they multiply differences of any size
_HEADROOM = 5.0  # a forecast stays within e^5 times the range of its history


@dataclass(frozen=True, eq=False)
class Candidates:
    """The groups' parts, joined.

    Attributes:
        features: `[feature, row]`.
        step_features: `[feature, step, row]`. They begin with the candidates.
        guide: The mean of the known guides, or 0.
        candidates: `[candidate, step, row, channel]`, measured from the guide.
        known: The same shape: 1 where the candidate is known.
        corrections: `[move, step, row, channel]`.
        lowest, highest: `[row, channel]`, the bounds of z.
    """

    features: Tensor
    step_features: Tensor
    guide: Tensor
    candidates: Tensor
    known: Tensor
    corrections: Tensor
    lowest: Tensor
    highest: Tensor

    @classmethod
    def of(cls, rows: Rows, features: Features) -> Self:
        shape = (len(rows.steps), *rows.last.shape)
        candidates, known, corrections = (
            torch.stack([x.expand(shape) for x in each])
            for each in (*zip(*features.candidates, strict=True), features.corrections)
        )
        guide = torch.zeros_like(rows.last)
        if features.guides:
            guides, guides_known = map(torch.stack, zip(*features.guides, strict=True))
            guide = (guides * guides_known).sum(0) / guides_known.sum(0).clamp(min=1)
        highest = torch.maximum(rows.z.amax(0), (candidates.detach() * known).amax(0))
        candidates = (candidates - guide) * known
        step_features = flatten_channels([rows.feature(candidates.detach()), *features.step_features])
        bounds = rows.z.amin(0) - _HEADROOM, highest + _HEADROOM
        return cls(flatten_channels(features.features), step_features, guide, candidates, known, corrections, *bounds)

    def z(self, logits: Tensor, gates: Tensor, head_start: Tensor, of_mean: bool) -> Tensor:
        """`[member, 1, step, row, channel]`, from logits for the candidates and gates for the corrections."""
        chosen = average(
            self.candidates, (logits + torch.add(head_start, self.known - 1, alpha=1e4)).softmax(1), 1, of_mean
        )
        return self.guide + chosen + _GATE_GAIN * (gates * self.corrections).sum(1, keepdim=True)


def average(z: Tensor, weights: Tensor | float, dim: int, of_mean: bool) -> Tensor:
    """A weighted mean on the window's scale, which suits a median, or in original units, which suits a mean."""
    if of_mean:
        return (weights * z.expm1()).sum(dim, keepdim=True).clamp(min=1e-6 - 1).log1p()
    return (weights * z).sum(dim, keepdim=True)

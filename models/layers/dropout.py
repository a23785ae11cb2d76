"""Dropout with cheaper random numbers."""

from typing import Any

import torch
from torch import Tensor, nn

_LEVELS = 2**16


class _Masked(torch.autograd.Function):
    """`x * kept * gain`, with the mask held at one byte a value until the backward pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, kept: Tensor, gain: float) -> Tensor:
        ctx.save_for_backward(kept)
        ctx.gain = gain
        return x * kept.to(x.dtype).mul_(gain)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Masked.apply(gradient, *ctx.saved_tensors, ctx.gain), None, None


class Dropout(nn.Dropout):
    """`nn.Dropout`, whose CPU kernel draws a number for each value. This cuts four out of each 64-bit draw."""

    def forward(self, x: Tensor) -> Tensor:
        dropped = round(self.p * _LEVELS)
        if not (self.training and x.is_cpu and 0 < dropped < _LEVELS) or torch.compiler.is_compiling():
            return super().forward(x)
        words = torch.empty((x.numel() + 3) // 4, dtype=torch.int64).random_(-(2**63), None)
        draws = words.view(torch.int16)[: x.numel()].view(x.shape)
        kept = (draws >= dropped - _LEVELS // 2).view(torch.uint8)
        return _Masked.apply(x, kept, _LEVELS / (_LEVELS - dropped))

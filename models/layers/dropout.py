"""Dropout with cheaper random numbers."""

import torch
from torch import Tensor, nn

_LEVELS = 2**16


class Dropout(nn.Dropout):
    """`nn.Dropout`, whose CPU kernel draws a number for each value. This cuts four out of each 64-bit draw."""

    def forward(self, x: Tensor) -> Tensor:
        dropped = round(self.p * _LEVELS)
        if not (self.training and x.is_cpu and 0 < dropped < _LEVELS) or torch.compiler.is_compiling():
            return super().forward(x)
        words = torch.empty((x.numel() + 3) // 4, dtype=torch.int64).random_(-(2**63), None)
        draws = words.view(torch.int16)[: x.numel()].view(x.shape)
        kept = (draws >= dropped - _LEVELS // 2).view(torch.uint8).to(x.dtype)
        return x * kept.mul_(_LEVELS / (_LEVELS - dropped))

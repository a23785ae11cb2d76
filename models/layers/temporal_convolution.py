"""Convolutions along the time of `[batch, time, node, channel]`, which the kernels read as it lies in memory."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.errors import UserError

_KERNELS = (2, 3, 6, 7)


def convolve(x: Tensor, weight: Tensor, bias: Tensor, dilation: int = 1) -> Tensor:
    """The unpadded convolution with `weight` `[output, tap, input]`, whose last tap is the latest."""
    kernel = weight[:, :, None].permute(0, 3, 1, 2)
    return functional.conv2d(x.permute(0, 3, 1, 2), kernel, bias, dilation=(dilation, 1)).permute(0, 2, 3, 1)


def inception_field(layers: int, dilation_growth: int) -> int:
    """How many steps a stack of `GatedInception` layers reads for one output."""
    return 1 + (max(_KERNELS) - 1) * sum(dilation_growth**layer for layer in range(layers))


class ResidualGLU(nn.Linear):
    """(P + x) sigmoid(Q), where P and Q are the halves of a convolution and x is padded or cut to their width."""

    def __init__(self, inputs: int, outputs: int, kernel: int) -> None:
        super().__init__(kernel * inputs, 2 * outputs)
        residual = torch.zeros(2 * outputs, kernel, inputs)
        residual[:outputs, -1] = torch.eye(outputs, inputs)  # adding x is one more term of the latest tap
        self.residual: Tensor
        self.register_buffer("residual", residual, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return functional.glu(convolve(x, self.weight.view_as(self.residual) + self.residual, self.bias))


class GatedInception(nn.Module):
    """tanh(filter) sigmoid(gate), each joining four dilated kernels (Wu et al., 2020, section 4.4).

    The kernels are padded to one length, so that all eight convolutions run as one.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        if outputs % len(_KERNELS):
            raise UserError(
                f"{outputs} channels cannot be shared among {len(_KERNELS)} kernels",
                f"set --model.hidden to a multiple of {len(_KERNELS)}",
            )
        self.inputs = inputs
        self.branches = nn.ModuleList(nn.Linear(kernel * inputs, outputs // 2) for kernel in _KERNELS)

    def forward(self, x: Tensor, dilation: int = 1, after: nn.Linear | None = None) -> Tensor:
        """The output for `x`, or for `after(x)`. That map is folded into the kernels, so a narrow `x` stays narrow."""
        longest = max(_KERNELS) * self.inputs
        branches: list = list(self.branches)
        weights = [functional.pad(branch.weight, (longest - branch.in_features, 0)) for branch in branches]
        weight = torch.cat([each.view(2, -1, longest) for each in weights], dim=1)
        bias = torch.cat([branch.bias.view(2, -1) for branch in branches], dim=1).flatten()
        weight = weight.view(len(bias), -1, self.inputs)
        if after is not None:
            weight, bias = weight @ after.weight, bias + weight.sum(1) @ after.bias
        filtered, gate = convolve(x, weight, bias, dilation).chunk(2, dim=-1)
        return filtered.contiguous().tanh() * gate.contiguous().sigmoid()

"""A Transformer layer along each node's own steps, on `[node, time, batch, channel]`."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from models.layers.attention import fused_attention
from models.layers.dropout import Dropout
from models.layers.recompute import recomputed

_SHORT = 16  # up to this many steps, a CPU spends longer setting up each product than computing it
_CACHED_VALUES = 150_000  # a part of a product that stays in a core's own cache
_ROWS_AT_ONCE = 4096  # the same for the perceptron's wide hidden layer


class _StackedProduct(torch.autograd.Function):
    """The product of `[i, k, stack]` and `[k, j, stack]`: many tiny matrices, vectorised across the stack."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        product = left.new_empty(len(left), *right.shape[1:])
        part = max(1, _CACHED_VALUES // (len(left) * right.shape[1]))
        for total, a, b in zip(product.split(part, -1), left.split(part, -1), right.split(part, -1), strict=True):
            columns, rows = a[:, :, None].unbind(1), b.unbind()
            torch.mul(columns[0], rows[0], out=total)
            for column, row in zip(columns[1:], rows[1:], strict=True):
                total.addcmul_(column, row)
        return product

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        left, right = (matrix.transpose(0, 1) for matrix in ctx.saved_tensors)
        gradient = gradient.contiguous()
        return _StackedProduct.apply(gradient, right), _StackedProduct.apply(left, gradient)


def attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """Scaled dot-product attention within each of many sequences, given as `[time, channel, sequence]`."""
    if torch.compiler.is_compiling() and len(query) <= _SHORT:  # the compiler fuses each product with its sum
        scores = (query[:, None] * key).sum(2, keepdim=True) * query.shape[1] ** -0.5
        return (scores.softmax(1) * value).sum(1).to(query.dtype)
    if not query.is_cpu or len(query) > _SHORT:
        query, key, value = (x.permute(2, 0, 1).contiguous()[:, None] for x in (query, key, value))
        return fused_attention(query, key, value)[:, 0].permute(1, 2, 0)
    exact = torch.promote_types(query.dtype, torch.float32)
    scores = _StackedProduct.apply(query.to(exact) * query.shape[1] ** -0.5, key.to(exact).transpose(0, 1))
    return _StackedProduct.apply(scores.softmax(dim=1), value.to(exact)).to(query.dtype)


def _perceptron(x: Tensor, *weights: Tensor) -> Tensor:
    return functional.linear(functional.linear(x, *weights[:2]).relu_(), *weights[2:])


class TemporalTransformer(nn.Module):
    """Multi-head self-attention and then a perceptron, each with a residual link and layer normalisation."""

    def __init__(self, width: int, heads: int, feed_forward: int, dropout: float) -> None:
        super().__init__()
        self.heads = heads
        self.project = nn.Linear(width, 3 * width, bias=False)  # W_Q, W_K and W_V; channel c is of head c % heads
        self.merge = nn.Linear(width, width)
        self.widen, self.narrow = nn.Linear(width, feed_forward), nn.Linear(feed_forward, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.dropout = Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        nodes, steps, windows, width = x.shape
        rows = x.transpose(0, 1).reshape(-1, width)
        attended = recomputed(self._attention, rows.view(steps, -1, width), self.project.weight)
        rows = self.norms[0](rows + self.dropout(self.merge(attended)))
        parts = rows.split(_ROWS_AT_ONCE) if rows.is_cpu else [rows]
        weights = self.widen.weight, self.widen.bias, self.narrow.weight, self.narrow.bias
        rows = self.norms[1](
            rows + self.dropout(torch.cat([recomputed(_perceptron, part, *weights) for part in parts]))
        )
        return rows.view(steps, nodes, windows, width).transpose(0, 1).contiguous()

    def _attention(self, x: Tensor, weights: Tensor) -> Tensor:
        """Map `[time, sequence, width]` to the heads' outputs `[time * sequence, width]`."""
        steps, sequences, width = x.shape
        # The weight on the left leaves the sequences last, where `attend` wants them.
        projected = ((weight @ x.flatten(0, 1).T).view(width, steps, -1) for weight in weights.chunk(3))
        query, key, value = (each.transpose(0, 1).reshape(steps, -1, self.heads * sequences) for each in projected)
        return attend(query, key, value).reshape(steps, width, -1).transpose(0, 1).reshape(width, -1).T

"""Products with a learned graph that keeps few links for each node."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from models.layers.diffusion import SparseSupport, few_entries


class _WithInputGradient(torch.autograd.Function):
    """Adds the gradient of `x` to a sparse `product` of `matrix` and `x`, which has only that of the entries.

    The entries' gradient has no derivative, so a backward pass that is to be differentiated takes dense products.
    """

    @staticmethod
    def forward(ctx: Any, product: Tensor, matrix: Tensor, x: Tensor, support: SparseSupport) -> Tensor:
        ctx.mark_dirty(product)  # so that it is handed on without a copy
        ctx.save_for_backward(matrix, x)
        ctx.support = support
        return product

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, Tensor, None]:
        if torch.is_grad_enabled():
            matrix, x = ctx.saved_tensors
            return None, gradient @ x.T, matrix.T @ gradient, None
        gradient = gradient.contiguous()
        return gradient, None, ctx.support.transposed().times(gradient), None


class LearnedWalk:
    """A node-by-node matrix with a gradient, for one forward pass. Its zeros are cut links, which need no gradient.

    A CPU multiplies by the other entries alone, where they are few. Accelerators and half precision take dense
    products, which they are built for, so the host never waits to find the entries.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def __call__(self, x: Tensor) -> Tensor:
        """The product with `x`, which holds one node's values after another's."""
        flat = x.reshape(len(self.matrix), -1)
        eligible = x.is_cpu and x.dtype == self.matrix.dtype and x.itemsize >= 4 and not torch.compiler.is_compiling()
        if not eligible or (support := self._sparse) is None:
            return (self.matrix.to(x.dtype) @ flat).view(x.shape)
        return _WithInputGradient.apply(support.times(flat), self.matrix, flat, support).view(x.shape)

    @cached_property
    def _sparse(self) -> SparseSupport | None:
        rows, columns = self.matrix.nonzero(as_tuple=True)
        if not few_entries(rows, len(self.matrix)):
            return None
        return SparseSupport.of(rows, columns, self.matrix[rows, columns], len(self.matrix))

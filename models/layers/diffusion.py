"""Diffusion along a graph (Li, Yu, Shahabi and Liu, 2018), on node-major features `[node, ..., channel]`.

With the nodes first, one matrix product moves every window, step and channel at once, and nothing is transposed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Edges

_DENSE_ABOVE = 0.25  # the share of non-zero entries from which a dense product is the faster one
_DENSE_ON_DEVICE = 512  # up to so many nodes, it always is on an accelerator


@dataclass(frozen=True, eq=False)
class _Rows:
    """A matrix in compressed sparse rows."""

    starts: Tensor
    columns: Tensor
    values: Tensor

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, values: Tensor, size: int) -> "_Rows":
        rows, order = rows.sort(stable=True)
        return cls(torch.searchsorted(rows, torch.arange(size, device=rows.device)), columns[order], values[order])

    def copies(self, count: int, width: int) -> "_Rows":
        places = torch.arange(count, device=self.starts.device)[:, None]
        starts, columns = self.starts + len(self.columns) * places, self.columns + width * places
        return _Rows(starts.flatten(), columns.flatten(), self.values.repeat(count))


@dataclass(frozen=True, eq=False)
class SparseSupport:
    """A sparse matrix, as a rule node by node, kept with its transpose for the backward pass."""

    matrix: _Rows
    transpose: _Rows

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, values: Tensor, size: int, width: int | None = None) -> "SparseSupport":
        return cls(_Rows.of(rows, columns, values, size), _Rows.of(columns, rows, values, width or size))

    @property
    def count(self) -> int:
        """How many entries it has."""
        return len(self.matrix.values)

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Their rows, columns and values."""
        places = torch.arange(self.count, device=self.matrix.starts.device)
        return torch.searchsorted(self.matrix.starts, places, right=True) - 1, self.matrix.columns, self.matrix.values

    def copies(self, count: int) -> "SparseSupport":
        """The matrix with so many copies of this one on its diagonal."""
        height, width = len(self.matrix.starts), len(self.transpose.starts)
        return SparseSupport(self.matrix.copies(count, width), self.transpose.copies(count, height))

    def transposed(self) -> "SparseSupport":
        return SparseSupport(self.transpose, self.matrix)

    def times(self, x: Tensor) -> Tensor:
        """The product with a matrix, which gets no gradient from it.

        A weighted `embedding_bag` is a sparse product that beats `torch.sparse.mm` and also takes bfloat16.
        """
        rows, weights = self.matrix, self.matrix.values.to(x.dtype)
        return functional.embedding_bag(rows.columns, x.detach(), rows.starts, mode="sum", per_sample_weights=weights)

    def __matmul__(self, x: Tensor) -> Tensor:
        """The product with a matrix, for a support whose own values need no gradient."""
        x = x.contiguous()
        return _SparseProduct.apply(x, self) if x.requires_grad and torch.is_grad_enabled() else self.times(x)


Support = SparseSupport | Tensor


class _SparseProduct(torch.autograd.Function):
    """The product of a fixed support and `x`, with the gradient of `x`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, support: SparseSupport) -> Tensor:
        ctx.support = support
        return support.times(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.support.transposed() @ gradient, None


def few_entries(values: Tensor, size: int) -> bool:
    """Whether a square matrix with these non-zero entries multiplies faster as a sparse one, on their device."""
    return len(values) <= _DENSE_ABOVE * size**2 and (values.is_cpu or size > _DENSE_ON_DEVICE)


def fixed_support(rows: Tensor, columns: Tensor, values: Tensor, size: int) -> Support:
    """The constant matrix with these entries, sparse or dense, whichever multiplies faster."""
    if not few_entries(values, size):
        return values.new_zeros(size, size).index_put_((rows, columns), values, accumulate=True)
    return SparseSupport.of(rows, columns, values, size)


def random_walk(graph: Edges, backward: bool = False, self_loops: bool = True) -> Support:
    """A transition matrix: A, or `backward` its transpose, divided by its row sums.

    With `self_loops` each node is first linked to itself with weight 1, as in the published traffic graphs.
    A node without links has a row of zeros.
    """

    def derive() -> Support:
        index, weight = graph.index, graph.weight
        if self_loops:
            index = torch.cat([index, torch.arange(graph.num_nodes, device=index.device).expand(2, -1)], dim=1)
            weight = functional.pad(weight, (0, graph.num_nodes), value=1.0)
        rows, columns = index.flip(0) if backward else index
        degree = weight.new_zeros(graph.num_nodes).index_add_(0, rows, weight.abs())
        return fixed_support(rows, columns, weight / degree.where(degree > 0, 1)[rows], graph.num_nodes)

    return graph.cached(("random walk", backward, self_loops), derive)


def random_walks(graph: Edges, self_loops: bool = True) -> tuple[Support, Support]:
    """The forward and the backward `random_walk`. On an undirected graph the two are one object."""
    directed = not graph.is_undirected()
    return random_walk(graph, False, self_loops), random_walk(graph, directed, self_loops)


def propagate(support: Support, x: Tensor) -> Tensor:
    """The product `support @ x` for `x` of shape `[node, ...]`. A learned support is a dense tensor."""
    matrix = support if isinstance(support, SparseSupport) else support.to(x.dtype)
    return (matrix @ x.reshape(len(x), -1)).view(x.shape)


def diffuse(x: Tensor, supports: Sequence[Support], hops: int) -> list[Tensor]:
    """`x`, then `P x`, ..., `P^hops x` for each support `P` in turn."""
    terms = [x]
    for support in supports:
        for hop in range(hops):
            terms.append(propagate(support, terms[-1] if hop else x))
    return terms


def _add_products(total: Tensor, terms: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    """Summing in place spares a concatenation of the terms."""
    for term, weight in zip(terms, weights, strict=True):
        total.addmm_(term.flatten(0, -2).to(total.dtype), weight.T)
    return total


class _SparseConvolution(torch.autograd.Function):
    """The sum of `term @ weight.T` over `diffuse(x)`. It keeps `x` alone, and diffuses the gradient back instead."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weights: Tensor, supports: list[SparseSupport], hops: int) -> Tensor:
        ctx.transposed, ctx.hops = [support.transposed() for support in supports], hops
        ctx.save_for_backward(x, weights)
        own = x.flatten(0, -2) @ weights[0].T
        return _add_products(own, diffuse(x, supports, hops)[1:], weights.unbind()[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        x, weights = ctx.saved_tensors
        terms = diffuse(gradient.reshape(*x.shape[:-1], -1), ctx.transposed, ctx.hops)
        of_x = _add_products(gradient @ weights[0], terms[1:], weights.mT.unbind()[1:])
        of_weights = torch.stack([term.flatten(0, -2).T @ x.flatten(0, -2) for term in terms])
        return of_x.view(x.shape), of_weights, None, None


class DiffusionConvolution(nn.Linear):
    """The sum over supports P and hops z of `P^z x W`, with one weight for all the terms with z = 0."""

    def __init__(self, inputs: int, outputs: int, supports: int, hops: int, bias: bool = True) -> None:
        super().__init__(inputs * (1 + supports * hops), outputs, bias)
        self.hops = hops

    def forward(self, x: Tensor, supports: Sequence[Support]) -> Tensor:  # type: ignore[override]
        """Map `[node, ..., inputs]` to `[node, ..., outputs]`."""
        if torch.is_autocast_enabled(x.device.type):
            x = x.to(torch.get_autocast_dtype(x.device.type))
        x = x.contiguous()
        if torch.compiler.is_compiling() or not (x.is_cpu or any(isinstance(p, SparseSupport) for p in supports)):
            return super().forward(torch.cat(diffuse(x, supports, self.hops), dim=-1))  # the fewest kernels
        weights = self.weight.to(x.dtype).unflatten(1, (-1, x.shape[-1])).transpose(0, 1)
        sparse: dict[SparseSupport, Tensor] = {}
        terms, their_weights = [], []
        for support, weight in zip(supports, weights[1:].unflatten(0, (len(supports), self.hops)), strict=True):
            if isinstance(support, SparseSupport):  # one that comes twice is applied once
                sparse[support] = sparse[support] + weight if support in sparse else weight
            else:
                terms += diffuse(x, [support], self.hops)[1:]
                their_weights += weight.unbind()
        total = _SparseConvolution.apply(x, torch.cat([weights[:1], *sparse.values()]), list(sparse), self.hops)
        if self.bias is not None:
            total += self.bias.to(total.dtype)
        return _add_products(total, terms, their_weights).view(*x.shape[:-1], -1)

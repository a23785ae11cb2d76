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


@dataclass(frozen=True, eq=False)
class SparseSupport:
    """A fixed sparse node-by-node matrix, kept with its transpose for the backward pass."""

    matrix: _Rows
    transpose: _Rows

    def transposed(self) -> "SparseSupport":
        return SparseSupport(self.transpose, self.matrix)


Support = SparseSupport | Tensor


class _SparseProduct(torch.autograd.Function):
    """A weighted `embedding_bag` is a sparse product that beats `torch.sparse.mm` and also takes bfloat16."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, support: SparseSupport) -> Tensor:
        ctx.support, rows = support, support.matrix
        weights = rows.values.to(x.dtype)
        return functional.embedding_bag(rows.columns, x.detach(), rows.starts, mode="sum", per_sample_weights=weights)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _SparseProduct.apply(gradient.contiguous(), ctx.support.transposed()), None


def fixed_support(rows: Tensor, columns: Tensor, values: Tensor, size: int) -> Support:
    """The constant matrix with these entries, sparse or dense, whichever multiplies faster."""
    if len(values) > _DENSE_ABOVE * size**2:
        return values.new_zeros(size, size).index_put_((rows, columns), values, accumulate=True)
    return SparseSupport(_Rows.of(rows, columns, values, size), _Rows.of(columns, rows, values, size))


def random_walks(graph: Edges, self_loops: bool = True) -> tuple[Support, Support]:
    """The forward and backward transition matrices: A and its transpose, each divided by its row sums.

    With `self_loops` each node is first linked to itself with weight 1, as in the published traffic graphs.
    A node without links has a row of zeros. On an undirected graph the two are one object.
    """

    def derive() -> tuple[Support, Support]:
        index, weight = graph.index, graph.weight
        if self_loops:
            index = torch.cat([index, torch.arange(graph.num_nodes, device=index.device).expand(2, -1)], dim=1)
            weight = functional.pad(weight, (0, graph.num_nodes), value=1.0)

        def walk(rows: Tensor, columns: Tensor) -> Support:
            degree = weight.new_zeros(graph.num_nodes).index_add_(0, rows, weight.abs())
            return fixed_support(rows, columns, weight / degree.where(degree > 0, 1)[rows], graph.num_nodes)

        forward = walk(index[0], index[1])
        return forward, forward if _is_undirected(graph) else walk(index[1], index[0])

    return graph.cached(("random walks", self_loops), derive)


def _is_undirected(graph: Edges) -> bool:
    there, back = ((first * graph.num_nodes + second).sort() for first, second in (graph.index, graph.index.flip(0)))
    return there.values.equal(back.values) and graph.weight[there.indices].equal(graph.weight[back.indices])


def propagate(support: Support, x: Tensor) -> Tensor:
    """The product `support @ x` for `x` of shape `[node, ...]`. A learned support is a dense tensor."""
    flat = x.reshape(len(x), -1)
    if isinstance(support, SparseSupport):
        return _SparseProduct.apply(flat.contiguous(), support).view(x.shape)
    return (support.to(x.dtype) @ flat).view(x.shape)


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

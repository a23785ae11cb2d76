"""The diffusion convolutions of a recurrent pass (Li, Yu, Shahabi and Liu, 2018, equation 2), laid out in two ways."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from models.layers.diffusion import SparseSupport, Support, diffuse

_MOST_LINKS = 32  # for a node, on average. With more, a copy of the links for each window would outweigh the features.


@dataclass(eq=False)
class Signal:
    """Features in the layout of a diffusion: a cell's state, or the data that the first layer reads.

    A state is read by its own layer's next step and by the layer above. It is diffused once for both.
    """

    value: Tensor
    diffusion: "Diffusion"
    is_state: bool = True
    _terms: list[Tensor] | None = None  # torch.compile cannot trace a cached_property

    @property
    def terms(self) -> list[Tensor]:
        if self._terms is None:
            self._terms = self.diffusion.terms(self)
        return self._terms

    def like(self, value: Tensor) -> "Signal":
        """A state on the same graph."""
        return Signal(value, self.diffusion)


class Diffusion:
    """Convolutions on any supports, for one pass over one batch. Features are `[node, window, channel]`."""

    def __init__(self, supports: Sequence[Support], hops: int, windows: int, nodes: int) -> None:
        self.supports, self.hops, self.windows, self.nodes = supports, hops, windows, nodes
        self.prepared: dict[nn.Module, Any] = {}  # what each cell makes of its weights, for all its steps

    def arrange(self, x: Tensor) -> Tensor:
        """Put `[window, node, channel]` in this layout."""
        return x.transpose(0, 1).contiguous()

    def restore(self, x: Tensor) -> Tensor:
        """The inverse of `arrange`."""
        return x.transpose(0, 1)

    def terms(self, signal: Signal) -> list[Tensor]:
        """Every power of every support times the features, in the blocks that `convolve` reads."""
        return [torch.cat(diffuse(signal.value, self.supports, self.hops), dim=-1)]

    def kernel(self, weight: Tensor) -> Any:
        """What `convolve` needs of the weight of a linear layer on the terms of `diffuse`."""
        return weight

    def convolve(self, signals: Sequence[Signal], kernels: Sequence[Any], bias: Tensor) -> Tensor:
        """The bias plus the convolution of each signal with its kernel."""
        total = functional.linear(signals[0].terms[0], kernels[0], bias)
        for signal, kernel in zip(signals[1:], kernels[1:], strict=True):
            total = total + functional.linear(signal.terms[0], kernel)
        return total


@dataclass(frozen=True, eq=False)
class _Kernel:
    """One weight in two orders, with the terms sorted by hop."""

    by_input: Tensor  # [term and input, output], which multiplies diffused features
    by_output: Tensor  # [term and output, input], which multiplies a diffused gradient


class SparseDiffusion(Diffusion):
    """The same convolutions on fixed sparse supports, with less work. Features are `[window and node, channel]`.

    The windows form one graph of unlinked copies, so a hop stays within the processor's cache. It is one product for
    all supports, whose result is a block of terms that needs no copy. A support that comes twice is applied once.
    """

    def __init__(self, supports: Sequence[SparseSupport], hops: int, windows: int, nodes: int) -> None:
        super().__init__(supports, hops, windows, nodes)
        self.distinct = list(dict.fromkeys(supports))

    def arrange(self, x: Tensor) -> Tensor:
        return x.flatten(0, 1).contiguous()

    def restore(self, x: Tensor) -> Tensor:
        return x.unflatten(0, (self.windows, self.nodes))

    def terms(self, signal: Signal) -> list[Tensor]:
        x = _as_autocast(signal.value)
        if signal.is_state:
            return _by_hop(x.detach(), self.forwards)  # `_StateConvolution` gives the gradient
        return [torch.cat(_by_hop(x, self.forwards), dim=-1)]

    @cached_property
    def forwards(self) -> list[SparseSupport]:
        """The matrix of each hop."""
        return self._hops(self.distinct)

    @cached_property
    def backwards(self) -> list[SparseSupport]:
        """Those of the transposed supports."""
        return self._hops([support.transposed() for support in self.distinct])

    def _hops(self, supports: list[SparseSupport]) -> list[SparseSupport]:
        """Each gives a row for each node and support. The first reads a row for each node, and the others such rows."""
        count, parts = len(supports), []
        for place, (rows, columns, values) in enumerate(support.entries() for support in supports):
            parts.append((count * rows + place, columns, count * columns + place, values))
        rows, nodes, columns, values = (torch.cat(each) for each in zip(*parts, strict=True))
        first = SparseSupport.of(rows, nodes, values, count * self.nodes, self.nodes).copies(self.windows)
        later = SparseSupport.of(rows, columns, values, count * self.nodes).copies(self.windows)
        return [later if hop else first for hop in range(self.hops)]

    def kernel(self, weight: Tensor) -> _Kernel:
        terms = weight.unflatten(1, (1 + len(self.supports) * self.hops, -1)).transpose(0, 1)
        summed: dict[Support, Tensor] = {}
        for support, own in zip(self.supports, terms[1:].unflatten(0, (len(self.supports), self.hops)), strict=True):
            summed[support] = summed[support] + own if support in summed else own
        terms = _as_autocast(torch.cat([terms[:1], torch.stack(list(summed.values()), dim=1).flatten(0, 1)]))
        return _Kernel(terms.mT.flatten(0, 1), terms.flatten(0, 1))

    def convolve(self, signals: Sequence[Signal], kernels: Sequence[_Kernel], bias: Tensor) -> Tensor:
        total, states = _as_autocast(bias), []
        for signal, kernel in zip(signals, kernels, strict=True):
            if signal.is_state:
                states.append((signal, kernel))
            else:  # data has few channels, so its terms are cheaper to keep than the gradient's are to read
                total = torch.addmm(total, signal.terms[0], kernel.by_input)
        if not states:
            return total
        tensors = [_as_autocast(state.value) for state, _ in states] + [kernel.by_output for _, kernel in states]
        return _StateConvolution.apply(self.backwards if torch.is_grad_enabled() else [], states, total, *tensors)


class _StateConvolution(torch.autograd.Function):
    """`offset` plus the convolutions of states of one width. It keeps no terms, and diffuses one gradient for all."""

    @staticmethod
    def forward(
        ctx: Any, hops: list[SparseSupport], states: list[tuple[Signal, _Kernel]], offset: Tensor, *tensors: Tensor
    ) -> Tensor:
        """`hops` are the gradient's. `tensors` are the states' values, then their `by_output`, for autograd to see."""
        ctx.save_for_backward(*tensors)
        ctx.hops, ctx.offset_shape = hops, offset.shape
        total = offset.expand(len(tensors[0]), -1).clone(memory_format=torch.contiguous_format)
        for state, kernel in states:
            for block, weight in _with_weights(state.terms, kernel.by_input):
                total.addmm_(block, weight)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        count = len(saved) // 2
        values, weights = (torch.cat(each, 1) if count > 1 else each[0] for each in (saved[:count], saved[count:]))
        blocks = _by_hop(gradient.contiguous(), ctx.hops)
        (first, weight), *others = _with_weights(blocks, weights)
        of_values = first @ weight
        for block, weight in others:
            of_values.addmm_(block, weight)
        of_weights = torch.cat([block.T @ values for block in blocks])
        of_offset = gradient.sum_to_size(ctx.offset_shape)
        return None, None, of_offset, *of_values.chunk(count, 1), *of_weights.chunk(count, 1)


def _by_hop(x: Tensor, hops: Sequence[SparseSupport]) -> list[Tensor]:
    """`x`, then for each hop the supports' powers times `x`, side by side."""
    blocks, rows = [x], x
    for hop in hops:
        rows = hop @ rows
        blocks.append(rows.view(len(x), -1))
    return blocks


def _with_weights(blocks: list[Tensor], weight: Tensor) -> list[tuple[Tensor, Tensor]]:
    return list(zip(blocks, weight.split([block.shape[1] for block in blocks]), strict=True))


def _as_autocast(x: Tensor) -> Tensor:
    """Autocast does not reach a sparse product, a sum in place or a backward pass."""
    return x.to(torch.get_autocast_dtype(x.device.type)) if torch.is_autocast_enabled(x.device.type) else x


def diffusion_for(supports: Sequence[Support], hops: int, windows: int, nodes: int) -> Diffusion:
    """The faster layout for these supports."""
    sparse = [each for each in supports if isinstance(each, SparseSupport) and each.count <= _MOST_LINKS * nodes]
    if len(sparse) == len(supports) and not torch.compiler.is_compiling():
        return SparseDiffusion(sparse, hops, windows, nodes)
    return Diffusion(supports, hops, windows, nodes)

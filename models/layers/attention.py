"""Attention over any number of sequences on any device."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

_MOST_SEQUENCES = 65_535  # CUDA's fused attention lays them, and the heads, along grid axes of at most this length


def in_parts(attention: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`attention(*inputs)`, whose first axis counts independent sequences, in parts that an accelerator can launch."""
    if inputs[0].is_cpu or len(inputs[0]) <= _MOST_SEQUENCES:
        return attention(*inputs)
    return torch.cat([attention(*part) for part in zip(*(x.split(_MOST_SEQUENCES) for x in inputs), strict=True)])


def fused_attention(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """Scaled dot-product attention on `[sequence, head, position, channel]`."""
    if not query.is_cpu:
        return in_parts(functional.scaled_dot_product_attention, query, key, value)
    exact = torch.promote_types(query.dtype, torch.float32)  # a CPU's kernel is several times slower in bfloat16
    with torch.autocast("cpu", enabled=False):
        attended = functional.scaled_dot_product_attention(query.to(exact), key.to(exact), value.to(exact))
    return attended.to(query.dtype)

"""Trading a little arithmetic for the memory that a backward pass needs."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

_KEPT_ON_DEVICE = 2**23  # values of the first input, up to which an accelerator keeps what the function makes


def recomputed(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`function(*inputs)`, run again in the backward pass rather than kept. The function draws no random numbers.

    Weights must be among the inputs: by the time of that pass, MAML has put a module's own weights back.
    """
    small = not inputs[0].is_cpu and inputs[0].numel() <= _KEPT_ON_DEVICE
    if small or not torch.is_grad_enabled() or torch.compiler.is_compiling():  # the compiler chooses for itself
        return function(*inputs)
    return checkpoint(function, *inputs, use_reentrant=False, preserve_rng_state=False)

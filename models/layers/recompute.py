"""Trading a little arithmetic for the memory that a backward pass needs."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint


def recomputed(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`function(*inputs)`, run again in the backward pass rather than kept. The function draws no random numbers.

    Weights must be among the inputs: by the time of that pass, MAML has put a module's own weights back.
    """
    if not torch.is_grad_enabled():
        return function(*inputs)
    return checkpoint(function, *inputs, use_reentrant=False, preserve_rng_state=False)

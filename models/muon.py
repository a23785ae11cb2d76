"""An optimiser that trains a small network in about a third of Adam's updates."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_NEWTON_SCHULZ = 3.4445, -4.7750, 2.0315  # a quintic that moves every singular value quickly towards 1
_SQUARES, _TINY = 0.999, 1e-8  # Adam's second beta and its epsilon


class Muon(torch.optim.Optimizer):
    """Muon (Jordan and others, 2024) for the weight matrices, and AdamW for all other parameters.

    A matrix moves along its Nesterov momentum, with the singular values brought near 1. Unlike `torch.optim.Muon`,
    this takes a whole model, and a stack of matrices as one parameter, and it computes in float32.

    Args:
        params: As for any optimiser. The matrices are the parameters of two or more axes whose name ends in "weight",
            where their group lists `names`, as a Forecaster's does.
        lr: The rate.
        weight_decay: The share of each weight that an update takes away, over the rate.
        momentum: Also Adam's first beta.
        gain: About the root mean square of a matrix's update, over the rate.
        iterations: How many Newton-Schulz iterations even out the singular values.
    """

    def __init__(
        self,
        params: Iterable,
        lr: float = 0.02,
        weight_decay: float = 0.0,
        momentum: float = 0.9,
        gain: float = 0.15,
        iterations: int = 4,
    ) -> None:
        settings = {"weight_decay": weight_decay, "momentum": momentum, "gain": gain, "iterations": iterations}
        super().__init__(params, {"lr": lr, **settings})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for name, weight in zip(
                    group.get("names") or [""] * len(group["params"]), group["params"], strict=True
                ):
                    if weight.grad is not None:
                        self._move(weight, weight.grad, group, matrix=weight.ndim > 1 and name.endswith("weight"))
        return loss

    def _move(self, weight: Tensor, gradient: Tensor, group: dict[str, Any], matrix: bool) -> None:
        state, rate, beta = self.state[weight], group["lr"], group["momentum"]
        if not state:
            state["mean"] = torch.zeros_like(weight)
            state |= {} if matrix else {"square": torch.zeros_like(weight), "count": 0}
        mean = state["mean"].lerp_(gradient, 1 - beta)
        weight.mul_(1 - rate * group["weight_decay"])
        if matrix:
            direction = orthogonalised(gradient.lerp(mean, beta), group["iterations"])
            weight.add_(direction, alpha=-rate * group["gain"] * max(weight.shape[-2:]) ** 0.5)
        else:
            count = state["count"] = state["count"] + 1
            size = state["square"].lerp_(gradient.square(), 1 - _SQUARES).sqrt().add_(_TINY)
            weight.addcdiv_(mean, size, value=-rate * (1 - _SQUARES**count) ** 0.5 / (1 - beta**count))


def orthogonalised(matrices: Tensor, iterations: int) -> Tensor:
    """Matrices `[..., row, column]` with the same singular vectors, and singular values near 1."""
    if matrices.shape[-2] > matrices.shape[-1]:
        return orthogonalised(matrices.mT, iterations).mT
    x = matrices.reshape(-1, *matrices.shape[-2:])
    x = x / torch.linalg.vector_norm(x, dim=(1, 2), keepdim=True).add_(_TINY)
    linear, cubic, quintic = _NEWTON_SCHULZ
    for _ in range(iterations):
        gram = torch.bmm(x, x.mT)
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x.view(matrices.shape)

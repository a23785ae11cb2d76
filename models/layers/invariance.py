"""CauSTG's search for the weights that stay the same from one environment to another (its section 3.4)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector


def min_variance_pool(weights: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """MinVar pooling (equations 14 and 15) of `[environment, weight]`: the mean, and its steadiest `share`."""
    variance, mean = torch.var_mean(weights, dim=0, correction=0)
    stable = variance.argsort(stable=True)[: max(1, round(share * len(mean)))]
    return mean, torch.zeros_like(mean, dtype=torch.bool).index_fill_(0, stable, True)


class InvarianceExplorer(nn.Module):
    """Keeps the weights learned in each environment from one common start, and pools them after the last.

    Its state is all buffers, so a checkpoint resumes in any environment.
    """

    finished: Tensor
    start: Tensor
    learned: Tensor
    stable: Tensor

    def __init__(self, size: int, environments: int, stable_share: float) -> None:
        super().__init__()
        self.stable_share = stable_share
        self.register_buffer("finished", torch.tensor(0))  # how many environments
        self._count = 0  # the same on the host, which asks at every step
        self.register_load_state_dict_post_hook(_read_count)
        self.register_buffer("start", torch.zeros(size))
        self.register_buffer("learned", torch.zeros(environments, size))
        self.register_buffer("stable", torch.ones(size, dtype=torch.bool))

    @property
    def environment(self) -> int | None:
        """The environment being learned, or None once the weights are pooled."""
        return self._count if self._count < len(self.learned) else None

    @torch.no_grad()
    def begin(self, weights: Sequence[Tensor]) -> None:
        """Take these weights as every environment's start."""
        self.start.copy_(parameters_to_vector(weights))

    @torch.no_grad()
    def finish_environment(self, weights: Sequence[Tensor]) -> None:
        """Keep the weights, and set them to the next environment's start, or to the pooled ones after the last."""
        self.learned[self._count] = parameters_to_vector(weights)
        self._count += 1
        self.finished += 1
        sizes = [weight.numel() for weight in weights]
        parts = (x.split(sizes, dim=-1) for x in (self.start, self.learned, self.stable))
        for weight, start, learned, stable in zip(weights, *parts, strict=True):
            if self.environment is not None:
                weight.copy_(start.view_as(weight))
                continue
            # A bias or a norm's scale is no relation between two features: it is averaged and never dropped.
            mean, kept = min_variance_pool(learned, self.stable_share if weight.ndim > 1 else 1.0)
            stable.copy_(kept)
            weight.copy_((mean * kept).view_as(weight))

    @torch.no_grad()
    def prune(self, weights: Sequence[Tensor]) -> None:
        """Return the unstable weights to zero."""
        for weight, stable in zip(weights, self.stable.split([weight.numel() for weight in weights]), strict=True):
            weight.mul_(stable.view_as(weight))


def _read_count(explorer: InvarianceExplorer, incompatible_keys: object) -> None:
    explorer._count = int(explorer.finished)

"""The order in which windows reach a model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from datamodules.batch import Batch
from datamodules.needs import Sampler
from datamodules.prefetch import prefetched
from datamodules.seeds import derive_seed
from datamodules.windows import Windows


@dataclass(eq=False)
class InOrder:
    """Every window once, in time order. All ranks get the same batches, and `Forecaster.forecast` shares the work."""

    windows: Windows
    batch_size: int
    lead_in: int = 0  # so many of the first windows are for the stages alone
    device: torch.device | None = None  # where the batches are bound, if known

    def __len__(self) -> int:
        return -(-(len(self.windows) - self.lead_in) // self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        return prefetched(self._batches(self.windows.origins[self.lead_in :]), self.device)

    def lead_in_batches(self) -> Iterator[Batch]:
        return self._batches(self.windows.origins[: self.lead_in])

    def _batches(self, origins: np.ndarray) -> Iterator[Batch]:
        for first in range(0, len(origins), self.batch_size):
            yield self.windows.batch(origins[first : first + self.batch_size])


@dataclass(eq=False)
class Shuffled:
    """Every window once an epoch. The ranks divide each global batch, and all take the same number of steps."""

    windows: Windows
    batch_size: int
    epoch: Callable[[], int]
    rank: int = 0
    ranks: int = 1
    sampler: Sampler | None = None
    device: torch.device | None = None  # where the batches are bound, if known

    @property
    def dataset(self) -> Windows:
        """As a DataLoader has it. The Tuner's search for a batch size stops at its length."""
        return self.windows

    def __len__(self) -> int:
        return -(-len(self.windows) // (self.batch_size * self.ranks))

    def __iter__(self) -> Iterator[Batch]:
        # A sampler may follow the model's progress, so it must not run ahead.
        return prefetched(self._batches(), self.device if self.sampler is None else None)

    def _batches(self) -> Iterator[Batch]:
        order = np.random.default_rng(derive_seed("shuffle", self.epoch())).permutation(self.windows.origins)
        size = self.batch_size * self.ranks
        for first in range(0, len(order), size):
            share = order[first : first + size][self.rank :: self.ranks]
            origins = share if len(share) else order[:1]
            if self.sampler is not None:
                rng = np.random.default_rng(derive_seed("environment", self.epoch(), first // size, self.rank))
                origins = self.sampler(self.windows, origins, rng)
            batch = self.windows.batch(origins)
            if len(share) == 0:  # a stand-in keeps the ranks in step, and counts for nothing
                batch.truth()[1].fill_(False)
            yield batch

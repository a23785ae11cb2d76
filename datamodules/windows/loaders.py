"""The order in which windows reach a model."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from datamodules.batch import Batch
from datamodules.machine.devices import send
from datamodules.machine.seeds import derive_seed
from datamodules.windows.batch_size import require_room_for_batch
from datamodules.windows.gather import Windows
from datamodules.windows.needs import Sampler
from datamodules.windows.node_samples import NodeSamples
from datamodules.windows.prefetch import prefetched


@dataclass(eq=False)
class InOrder:
    """Every window once, in time order. All ranks get the same batches, and `Forecaster.forecast` shares the work."""

    windows: Windows
    batch_size: int
    device: torch.device | None = None  # where the batches are bound, if known

    def __post_init__(self) -> None:
        require_room_for_batch(self.windows, self.batch_size)

    def __len__(self) -> int:
        return -(-len(self.windows) // self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        windows, size = self.windows.for_batches(self.device), self.batch_size
        batches = (windows.batch(windows.origins[first : first + size]) for first in range(0, len(windows), size))
        return batches if windows.resident else prefetched(batches, self.device)


@dataclass(eq=False)
class Shuffled:
    """Every window once an epoch. The ranks divide each global batch, and all take the same number of steps.

    All batches have the same shapes. A short last one repeats its windows, each equally often, so its mean is the same.
    Any places that are left over have no targets.

    With `samples` each batch has other nodes, and an epoch passes over the windows until it has had about every node.
    """

    windows: Windows
    batch_size: int
    epoch: Callable[[], int]
    rank: int = 0
    ranks: int = 1
    sampler: Sampler | None = None
    device: torch.device | None = None  # where the batches are bound, if known
    samples: NodeSamples | None = None
    waited: float = 0.0  # the seconds that its caller has waited for batches

    def __post_init__(self) -> None:
        require_room_for_batch(self.windows, self.batch_size, self.samples.size if self.samples else None)

    @property
    def dataset(self) -> Windows:
        """As a DataLoader has it. The Tuner's search for a batch size stops at its length."""
        return self.windows

    @cached_property
    def _placed(self) -> Windows:
        return self.windows.for_batches(self.device, fixed_shapes=True)

    def __len__(self) -> int:
        return self._passes * -(-len(self.windows) // (self.batch_size * self.ranks))

    @property
    def _passes(self) -> int:
        return 1 if self.samples is None else self.samples.passes

    def __iter__(self) -> Iterator[Batch]:
        # A sampler may follow the model's progress, so it must not run ahead.
        batches = prefetched(self._batches(), None if self.sampler or self._placed.resident else self.device)
        started = time.perf_counter()
        for batch in batches:
            self.waited += time.perf_counter() - started
            yield batch
            started = time.perf_counter()

    def first_batch(self) -> Batch:
        """The epoch's first batch, with none gathered ahead."""
        return next(self._batches())

    def _batches(self) -> Iterator[Batch]:
        epoch, size = self.epoch(), self.ranks * min(self.batch_size, max(1, -(-len(self.windows) // self.ranks)))
        shuffling = np.random.default_rng(derive_seed("shuffle", epoch))
        orders = (shuffling.permutation(self.windows.origins) for _ in range(self._passes))
        for number, whole in enumerate(order[i : i + size] for order in orders for i in range(0, len(order), size)):
            places = np.arange(self.rank, size, self.ranks)
            origins, counted = whole[places % len(whole)], places < size - size % len(whole)
            if self.sampler is not None:
                origins = self.sampler(self.windows, origins, self._rng("environment", epoch, number))
            if self.samples is None:
                batch = self._placed.batch(origins)
            else:
                batch = self.samples.batch(origins, self._rng("nodes", epoch, number), self._placed)
            if not counted.all():
                mask = batch.truth()[1]
                mask &= send(torch.from_numpy(np.resize(counted, len(batch))), mask.device)[:, None, None, None]
            yield batch

    def _rng(self, use: str, epoch: int, number: int) -> np.random.Generator:
        return np.random.default_rng(derive_seed(use, epoch, number, self.rank))

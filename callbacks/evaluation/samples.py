"""The windows that a model's own figures and tables are drawn from."""

from collections.abc import Iterator, Mapping

import torch

from datamodules.batch import Batch
from datamodules.datamodule import NetworkDataModule

_SAMPLE_WINDOWS = 16


class Samples(Mapping[str, Batch]):
    """A few windows of each domain, gathered when a model first reads them. Those of a large graph take gigabytes."""

    def __init__(self, data: NetworkDataModule, device: torch.device) -> None:
        self._names = [name for name, domain in data.prepared.plan.partition.domains.items() if not domain.detail]
        self._data, self._device = data, device
        self._gathered: dict[str, Batch] = {}

    def __getitem__(self, name: str) -> Batch:
        if name not in self._gathered:
            windows = self._data.domain_windows(name)
            count = min(_SAMPLE_WINDOWS, self._data.batch_size_for(windows))
            self._gathered[name] = windows.sample(count).to(self._device)
        return self._gathered[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

"""Gathering the next batch from a series on the host, while an accelerator works on this one."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait

import torch

from datamodules.batch import Batch
from datamodules.machine.devices import PINNING


def prefetched(batches: Iterator[Batch], device: torch.device | None) -> Iterator[Batch]:
    """The same batches. For an accelerator, another thread gathers and packs each one while the last is in use."""
    return batches if device is None or device.type == "cpu" else _one_ahead(batches, device)


def _one_ahead(batches: Iterator[Batch], device: torch.device) -> Iterator[Batch]:
    def gather() -> Batch | None:
        if device.type in PINNING:  # a new thread would pin through the first GPU, whichever this rank has
            torch.get_device_module(device).set_device(device)
        batch = next(batches, None)
        return None if batch is None else batch.packed(device)

    def start() -> Future[Batch | None]:
        # A thread for each batch ends by itself, so none is left where a caller stops early and keeps the iterator.
        pool = ThreadPoolExecutor(1, "prefetch")
        future = pool.submit(gather)
        pool.shutdown(wait=False)
        return future

    coming = start()
    try:
        while (batch := coming.result()) is not None:
            coming = start()
            yield batch
    finally:
        wait([coming])

"""The check that a model's node-by-node matrices fit in memory."""

from collections.abc import Iterable, Iterator

import torch

from datamodules.devices import total_memory
from datamodules.errors import UserError


def every_device() -> Iterator[torch.device]:
    """The host, and then this machine's accelerators."""
    yield torch.device("cpu")
    if (kind := torch.accelerator.current_accelerator(check_available=True)) is not None:
        yield from (torch.device(kind.type, index) for index in range(torch.get_device_module(kind).device_count()))


def require_room(model: str, matrices: int, num_nodes: int, devices: Iterable[torch.device]) -> None:
    """Refuse some float32 node-by-node matrices, unless one of the devices can hold them."""
    needed, sizes = 4 * matrices * num_nodes**2, {}
    for device in devices:
        sizes[device] = total_memory(device)
        if needed <= sizes[device]:
            return
    largest = max(sizes, key=sizes.__getitem__)
    holder = "this machine" if largest.type == "cpu" else f"the device {largest}"
    raise UserError(
        f"{model} holds node-by-node matrices: about {needed / 1e9:,.0f} GB for {num_nodes:,} nodes, and {holder} has "
        f"{sizes[largest] / 1e9:,.0f} GB",
        "use a model whose cost is linear in the edges, such as Hybrid, RDGCN or DeepGraphONet",
    )

"""Moving tensors to an accelerator without a host-device sync, and how much memory a device has.

An ordinary copy to a GPU waits for all the work that is queued there, and the GPU then idles until more is queued.
A non-blocking copy from pinned (page-locked) memory joins the queue instead.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import accumulate

import torch
from torch import Tensor

from datamodules.errors import UserError
from datamodules.machine.memory import memory_limit, size_text, tightest_bound

PINNING = {"cuda", "xpu"}  # the kinds of device that copy from pinned memory in the background
_ALIGNMENT = 16  # bytes: a multiple of every type's size


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor.to(device)`, without a host-device sync where the device allows that."""
    if not tensor.is_cpu or tensor.requires_grad or device.type not in PINNING:
        return tensor.to(device)
    return torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor).to(device, non_blocking=True)


def constant(values: Sequence[float], like: Tensor) -> Tensor:
    """`like.new_tensor(values)`, copied to each device only once. The result is shared, so do not change it."""
    if like.is_cpu:
        return like.new_tensor(values)
    return _constant(tuple(values), like.dtype, like.device)


@lru_cache(maxsize=256)
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype).to(device)


def packed(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Copies of some CPU tensors, side by side in one block of memory, which is pinned if that helps the device."""
    *starts, size = accumulate((-(-x.nbytes // _ALIGNMENT) * _ALIGNMENT for x in tensors), initial=0)
    block = torch.empty(size, dtype=torch.uint8, pin_memory=device.type in PINNING)
    return [_part(block, start, x).copy_(x) for start, x in zip(starts, tensors, strict=True)]


def send_together(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Some CPU tensors on a device, by one copy. Those that `packed` returned are not packed again."""
    if len({x.untyped_storage().data_ptr() for x in tensors}) > 1 or not all(x.is_contiguous() for x in tensors):
        tensors = packed(tensors, device)
    block = torch.empty(0, dtype=torch.uint8).set_(tensors[0].untyped_storage())
    block = block.to(device, non_blocking=device.type in PINNING)
    # The clones let each tensor be kept, or changed in place, without the others.
    return [_part(block, int(x.storage_offset()) * x.element_size(), x).clone() for x in tensors]


def _part(block: Tensor, start: int, like: Tensor) -> Tensor:
    return block[start : start + like.nbytes].view(like.dtype).view(like.shape)


@contextmanager
def tf32(device: torch.device, allowed: bool) -> Iterator[None]:
    """Allow or forbid TF32, which keeps 10 bits of a float32's 23. Left to torch, convolutions alone would use it."""
    if device.type != "cuda":
        yield
        return
    products, convolutions = torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32
    try:
        torch.set_float32_matmul_precision("high" if allowed else "highest")
        torch.backends.cudnn.allow_tf32 = allowed
        yield
    finally:
        torch.set_float32_matmul_precision(products)
        torch.backends.cudnn.allow_tf32 = convolutions


def total_memory(device: torch.device) -> int:
    """A device's memory in bytes. One that does not tell is taken to share the host's."""
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    describe = getattr(getattr(torch, device.type, None), "get_device_properties", None)
    return describe(device).total_memory if describe else memory_limit()


def require_room_on(devices: Iterable[torch.device], needed: float, what: str, fix: str) -> None:
    """Refuse so many bytes, unless one of the devices can hold them. Their size takes the place of {} in `what`."""
    sizes = {}
    for device in devices:
        sizes[device] = total_memory(device)
        if needed <= sizes[device]:
            return
    largest = max(sizes, key=sizes.__getitem__)
    room = tightest_bound() if largest.type == "cpu" else f"the device {largest} has {size_text(sizes[largest])}"
    raise UserError(f"{what.format(size_text(needed))}, and {room}", fix)

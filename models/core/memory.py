"""The checks that a model fits in memory: its node-by-node matrices, its weights, and a training step's values."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from datamodules.batch import Batch
from datamodules.info import DataInfo
from datamodules.machine.devices import require_room_on, total_memory
from datamodules.windows.loaders import Shuffled
from models.core.model import Model

_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn)
_FREE_VALUES, _SMALL_TENSOR = 2**25, 2**12  # so many are made unchecked, in all and in any one tensor
_TRAINED_COPIES = 4  # a weight, its gradient and Adam's two moments
_CHEAP_PROBE = 32  # a measurement that keeps a smaller part of the memory than this may be doubled
_SMALL_STEP = 2**24  # of readings in a batch times the root of the weights' count: a smaller step is not measured


def every_device() -> Iterator[torch.device]:
    """The host, and then this machine's accelerators."""
    yield torch.device("cpu")
    if (kind := torch.accelerator.current_accelerator(check_available=True)) is not None:
        yield from (torch.device(kind.type, index) for index in range(torch.get_device_module(kind).device_count()))


def require_room(model: str, matrices: int, num_nodes: int, devices: Iterable[torch.device]) -> None:
    """Refuse some float32 node-by-node matrices, unless one of the devices can hold them."""
    require_room_on(
        devices,
        4 * matrices * num_nodes**2,
        f"{model} holds node-by-node matrices: about {{}} for {num_nodes:,} nodes",
        "use a model whose cost is linear in the edges, such as Hybrid, RDGCN or DeepGraphONet",
    )


class _ShapesOnceLarge(TorchFunctionMode):
    """Makes new tensors on the meta device, which holds no values, once many values have been asked for."""

    values = 0

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES and args:
            self.values += (count := math.prod(args[0] if isinstance(args[0], tuple | list) else args))
            if self.values > _FREE_VALUES and count > _SMALL_TENSOR:
                kwargs = kwargs | {"device": "meta"}
        return func(*args, **kwargs)


def configure_within_memory(model: Model, info: DataInfo) -> None:
    """Build a model, unless its weights are too many to train. A large one is first built as shapes alone."""
    random_state, shapes = torch.get_rng_state(), _ShapesOnceLarge()
    try:
        with shapes:
            model.configure(info)
    except Exception:  # a layer may need the values of its weights, and then the real build decides
        if shapes.values <= _FREE_VALUES:
            raise
    if shapes.values > _FREE_VALUES:
        require_room_on(
            every_device(),
            _TRAINED_COPIES * 4 * (count := model.trainable_parameters),
            f"{type(model).__name__} would have {count:,} weights, which take about {{}} to train",
            "lower the model's width, layers or members, or --data.history or --data.horizon",
        )
        torch.set_rng_state(random_state)
        model.configure(info)


def require_room_for_step(model: Model, loader: Shuffled) -> None:
    """Refuse a training batch for which the backward pass would keep more values than the device can hold.

    What a few windows keep is measured, and continued to the batch's size. A model may sample within its batch, so
    before a refusal more windows are measured, for as long as that is cheap.
    """
    windows, size = loader.windows, min(loader.batch_size, len(loader.windows))
    nodes = len(windows.nodes) if loader.samples is None else loader.samples.size
    padded = getattr(model, "length", None)  # the history as dilated convolutions read it
    steps = max(windows.history, padded if isinstance(padded, int) else 0) + windows.horizon
    small = size * nodes * steps * model.trainable_parameters**0.5 < _SMALL_STEP
    if small or size < 4:
        return

    def kept_by(count: int) -> int:
        return _kept(model, replace(loader, batch_size=count, sampler=None).first_batch())

    room, count, needed = total_memory(model.device), 1, 0.0
    kept = kept_by(1)
    while count == 1 or (needed > room > _CHEAP_PROBE * kept and 2 * count <= size):
        before, kept = kept, kept_by(2 * count)
        needed, count = kept + (size - 2 * count) * (kept - before) / count, 2 * count
    require_room_on(
        [model.device],
        needed,
        f"a training step of {type(model).__name__} on {size:,} windows would keep about {{}}",
        "lower --data.batch_size, with --trainer.accumulate_grad_batches to make up for it, or make the model smaller",
    )


def _kept(model: Model, batch: Batch) -> int:
    """The bytes that autograd keeps for a batch's loss. The model and the random state stay as they were."""
    kept: set[torch.UntypedStorage] = set()

    def note(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            kept.add(tensor.untyped_storage())
        return tensor.detach()

    modes = {module: module.training for module in model.modules()}
    devices = [] if model.device.type == "cpu" else [model.device]
    try:
        with (
            torch.random.fork_rng(devices, device_type=model.device.type),
            torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor),
            model.trainer.precision_plugin.forward_context(),
        ):
            model.eval().step_losses(batch.to(model.device))  # in training, batch norms would learn from it
    finally:
        for module, training in modes.items():
            module.training = training
    return sum(storage.nbytes() for storage in kept)

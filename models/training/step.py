"""A training step's losses: computed plainly, compiled, or replayed as a CUDA graph.

These models are small, so a GPU spends a plain step waiting for Python to launch its kernels. A CUDA graph records the
kernels of the forward and the backward pass once, and launches them all in one call. It runs no Python, so it is
recorded anew whenever a shape, a layer, a weight's place or a number among the model's attributes has changed.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from datamodules.batch import Batch
from datamodules.machine.devices import tf32, total_memory
from models.core.distributed import rank_count
from models.core.model import Model
from models.losses import Loss

Losses = dict[str, Tensor]

_TENSORS = (Tensor, nn.Parameter)
_PLAIN_STEPS = 2  # of one kind, before it is compiled or recorded. They fill the caches of what depends on the graph.
# With several threads, torch 2.13's fused sums over links corrupt the heap. Matrix products keep all their threads.
_OPTIONS: dict[str, Any] = {"cpp.threads": 1}
_MOST_MEMORY = 1 / 3  # of the GPU's. A graph keeps its own, and a larger step is not bound by launches.


def is_static(model: Model) -> bool:
    """Whether a step may be replayed. A replay runs no Python, and a user's loss may draw or count in Python."""
    losses = [each for each in vars(model).values() if isinstance(each, Loss)]
    ours = (type(x).__module__ == Loss.__module__ for each in losses for x in (each, each.pointwise))
    return model.static_step and all(ours)


class LossesOf(nn.Module):
    """A model whose `forward` is its losses, so that `functional_call` can give it other weights."""

    def __init__(self, model: Model, losses: Callable[[Batch], Losses] | None = None) -> None:
        super().__init__()
        self.model, self.losses = model, losses or model.step_losses

    def forward(self, batch: Batch) -> Losses:
        return self.losses(batch)


@dataclass
class StepEngine:
    """How a model's training steps are computed.

    Attributes:
        compile: Compile the losses with torch.compile.
        cuda_graphs: Replay them as a CUDA graph, where that is possible.
        tf32: Let their matrix products and convolutions use TF32.
        replayed: How many steps of the last fit were replayed.
    """

    compile: bool = False
    cuda_graphs: bool = True
    tf32: bool = False
    replayed: int = 0
    _run: "_Run | None" = field(default=None, repr=False)

    def losses(self, model: Model, batch: Batch, loss_scaling: bool = False) -> Losses:
        """The model's losses, with their gradients. float16's `loss_scaling` needs a backward pass of its own."""
        replays = self._replays(model, batch) and not loss_scaling
        with self.precision(model.device):
            if not (replays or self.compile):
                return model.step_losses(batch)
            self._run = run = self._run or _Run(model, self.compile)
            losses = run(batch, replays)
            self.replayed += run.replay is not None and run.replay.graph is not None
            return losses

    def _replays(self, model: Model, batch: Batch) -> bool:
        """With several ranks a step holds their exchanges, which are not recorded."""
        return self.cuda_graphs and batch.history.is_cuda and rank_count() == 1 and is_static(model)

    def uses_tf32(self, device: torch.device) -> bool:
        """Whether it is asked for here, or through `torch.set_float32_matmul_precision`."""
        return device.type == "cuda" and (self.tf32 or torch.get_float32_matmul_precision() != "highest")

    def precision(self, device: torch.device) -> AbstractContextManager[None]:
        """The setting for a forward or a backward pass."""
        return tf32(device, self.uses_tf32(device))

    def release(self) -> None:
        """Free what was recorded."""
        self._run = None


class _Run:
    """Counts the steps that are of one kind, and speeds up the later ones."""

    def __init__(self, model: Model, compiles: bool) -> None:
        self.model = model
        self.losses = (
            torch.compile(model.step_losses, dynamic=False, options=_OPTIONS) if compiles else model.step_losses
        )
        self.kind: Hashable = None
        self.repeats = 0
        self.replay: _Replay | None = None

    def __call__(self, batch: Batch, replays: bool) -> Losses:
        kind = (batch.graph, [each.shape for each in batch.tensors()], replays and self._settings())
        if kind != self.kind:
            self.kind, self.repeats, self.replay = kind, 0, None  # type: ignore[assignment]
        self.repeats += 1
        if self.repeats <= _PLAIN_STEPS:
            return self.model.step_losses(batch)
        if replays and self.repeats == _PLAIN_STEPS + 1 and self._may_record():
            self.replay = _Replay(LossesOf(self.model, self.losses), batch)
        return self.losses(batch) if self.replay is None else self.replay(batch)

    def _settings(self) -> list[Any]:
        """What a callback may change between two steps, and a replay would not notice."""
        modules = list(self.model.modules())
        owners = (*modules, *(x for x in vars(self.model).values() if isinstance(x, Loss)))
        numbers = [x for each in owners for x in vars(each).values() if type(x) in (bool, int, float)]
        places: Any = (x for each in modules for x in (each._parameters, each._buffers, vars(each)))
        held = [(x.data_ptr(), x.requires_grad) for each in places for x in each.values() if type(x) in _TENSORS]
        return [owners, numbers, held, _hooked(modules)]

    def _may_record(self) -> bool:
        device = self.model.device
        has_room = torch.cuda.memory_reserved(device) < _MOST_MEMORY * total_memory(device)
        return has_room and not _hooked(self.model.modules())


def _hooked(modules: Iterable[nn.Module]) -> bool:
    return any(each._forward_hooks or each._forward_pre_hooks or each._backward_hooks for each in modules)


class _Replay:
    """Losses and gradients from a CUDA graph. The first call rehearses, and a step that syncs is never recorded."""

    def __init__(self, losses_of: LossesOf, batch: Batch) -> None:
        self.losses_of, self.batch = losses_of, batch.holding([each.clone() for each in batch.tensors()])
        trained = {name: weight for name, weight in losses_of.named_parameters() if weight.requires_grad}
        # The weights' own gradient nodes belong to another stream, which a recording must not wait for.
        self.weights, self.aliases = list(trained.values()), {k: nn.Parameter(x.detach()) for k, x in trained.items()}
        self.inputs, self.stream = self.batch.tensors(), torch.cuda.Stream(batch.history.device)
        self.graph: torch.cuda.CUDAGraph | None = None
        self.calls, self.syncs = 0, False

    def __call__(self, batch: Batch) -> Losses:
        torch._foreach_copy_(self.inputs, batch.tensors())
        self.calls += 1
        if self.graph is None and (self.calls <= 2 or self.syncs):
            self._rehearse()  # the first may compile, which syncs
        else:
            if self.graph is None:
                self.graph = torch.cuda.CUDAGraph()
                with torch.cuda.graph(self.graph, stream=self.stream, capture_error_mode="thread_local"):
                    self._compute()
            self.graph.replay()
        losses = dict(zip(self.names, self.values.clone().unbind(), strict=True))
        return losses | {"loss": _WithGradients.apply(losses["loss"], self.gradients, *self.used)}

    def _rehearse(self) -> None:
        current, mode = torch.cuda.current_stream(), torch.cuda.get_sync_debug_mode()
        self.stream.wait_stream(current)
        with torch.cuda.stream(self.stream), warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                self._compute()
            finally:
                torch.cuda.set_sync_debug_mode(mode)
        current.wait_stream(self.stream)
        self.syncs = any("synchronizing CUDA operation" in str(each.message) for each in raised)

    def _compute(self) -> None:
        losses = functional_call(self.losses_of, dict[str, Tensor](self.aliases), (self.batch,))
        with torch.autocast("cuda", enabled=False):
            found = torch.autograd.grad(losses["loss"], list(self.aliases.values()), allow_unused=True)
        pairs = [(weight, each) for weight, each in zip(self.weights, found, strict=True) if each is not None]
        self.used, self.gradients = [weight for weight, _ in pairs], [each.contiguous() for _, each in pairs]
        self.names, self.values = list(losses), torch.stack([x.detach().float().reshape(()) for x in losses.values()])


class _WithGradients(torch.autograd.Function):
    """A loss whose gradients are known already, so that DDP, accumulation and clipping go on as usual."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, gradients: list[Tensor], *weights: Tensor) -> Tensor:
        ctx.gradients = gradients
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *torch._foreach_mul(ctx.gradients, factor)

"""A second device for machines that have none. After `install()`, `--trainer.accelerator standin` uses it.

It refuses what CUDA or MPS would refuse, and notes each host-device sync. It has none of their kernels, so it
says nothing about their speed or rounding. It cannot be removed again, so it needs a process of its own.
"""

from functools import cache, partial, wraps
from types import SimpleNamespace

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.nn import functional
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

from datamodules.machine import devices
from tests.devices import rules
from tests.devices.autocast import operator, register_autocast
from tests.devices.tensor import NAME, STATE, OnDevice, changed, execute, is_pinned

_MAKERS = """_to_copy empty.memory_format empty_strided arange arange.start arange.start_step eye eye.m linspace
    randperm tril_indices triu_indices"""
_RECURRENT = "gru_cell lstm_cell gru.input lstm.input"  # off the CPU they call kernels that it does not have


class _Backend(backend_registration._DummyBackendModule):
    """What `torch.cuda` is to CUDA."""

    get_rng_state = staticmethod(lambda device=None: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, device=None: torch.set_rng_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16, torch.float16])
    get_device_properties = staticmethod(lambda device: SimpleNamespace(total_memory=STATE.memory))
    set_device = synchronize = staticmethod(lambda device=None: None)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device.type == NAME


@cache
def install():
    """Add the device to torch and to Lightning. The cache keeps the returned registrations alive."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    kernels = torch.library.Library("aten", "IMPL")
    for op in map(operator, _MAKERS.split()):
        kernels.impl(op, partial(execute, op), "PrivateUse1")
    kernels.impl("_efficientzerotensor", partial(execute, operator("zeros")), "PrivateUse1")
    for op in map(operator, _RECURRENT.split()):
        kernels.impl(op, partial(_by_way_of_the_host, op), "AutogradPrivateUse1")
    torch._C._set_only_lift_cpu_tensors(True)  # `torch.tensor(..., device=)` then makes an ordinary copy
    torch.autograd.set_multithreading_enabled(False)  # a sync in a backward pass is then traced to its line

    devices.PINNING.add(NAME)
    torch.Tensor.is_pinned = is_pinned
    _wrap(torch, "empty", _empty)
    _wrap(functional, "scaled_dot_product_attention", _attention)
    _wrap(torch.nn.Module, "_apply", _move_module)
    _wrap(Trainer, "__init__", _make_trainer)
    return kernels, register_autocast(NAME)


def _wrap(owner, name, wrapper):
    original = getattr(owner, name)
    setattr(owner, name, wraps(original)(lambda *args, **kwargs: wrapper(original, *args, **kwargs)))


def _by_way_of_the_host(op, *args):
    rules.require_one_device(op, args, [x for x in tree_leaves(args) if isinstance(x, torch.Tensor) and x.is_cpu])
    return tree_map_only(torch.Tensor, _Crossing.apply, op(*tree_map_only(torch.Tensor, _Crossing.apply, args)))


class _Crossing(torch.autograd.Function):
    """To the other device, without a sync in either pass."""

    @staticmethod
    def forward(ctx, tensor):
        with changed(syncs=None):
            return tensor.cpu() if isinstance(tensor, OnDevice) else tensor.to(NAME)

    @staticmethod
    def backward(ctx, gradient):
        return _Crossing.apply(gradient)


def _empty(original, *args, pin_memory=False, **kwargs):
    tensor = original(*args, **kwargs)
    if pin_memory:
        tensor.untyped_storage().counts_as_pinned = True
    return tensor


def _attention(original, query, *args, **kwargs):
    if not query.is_cpu:
        rules.require_launchable(query)
    return original(query, *args, **kwargs)


def _move_module(original, *args, **kwargs):
    """A weight stays the same object when it moves to a GPU. To change its class too, it has to be swapped."""
    before = torch.__future__.get_swap_module_params_on_conversion()
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        return original(*args, **kwargs)
    finally:
        torch.__future__.set_swap_module_params_on_conversion(before)


def _make_trainer(original, trainer, **settings):
    if settings.get("accelerator") == NAME:
        settings |= {"accelerator": _Accelerator(), "strategy": SingleDeviceStrategy(torch.device(NAME, 0))}
        if str(settings.get("precision")).endswith("-mixed"):
            settings["plugins"] = [*(settings.get("plugins") or ()), MixedPrecision(settings.pop("precision"), NAME)]
    original(trainer, **settings)

"""Tensors that claim to be on an accelerator. The CPU does their arithmetic, under the rules of `rules.py`."""

import sys
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch

from tests.devices import rules

NAME = "standin"
_ROOT = str(Path(__file__).parents[2])
_SOURCE = tuple(str(Path(_ROOT, name)) for name in ("models", "callbacks", "datamodules", "lightning_app"))


@dataclass
class State:
    """The stand-in's settings.

    Attributes:
        mps: Also refuse float64 and the operators that Apple's GPUs lack.
        memory: The bytes that it claims to have.
        syncs: The list that each host-device sync is added to, if any.
    """

    mps: bool = False
    memory: int = 16 * 10**9
    syncs: list[str] | None = None


STATE = State()


@contextmanager
def changed(**settings):
    """Other values of `STATE` for a while."""
    before = dict(vars(STATE))
    vars(STATE).update(settings)
    try:
        yield STATE
    finally:
        vars(STATE).update(before)


def note_sync(reason):
    if STATE.syncs is not None:
        frame = sys._getframe()
        while frame.f_back and not frame.f_code.co_filename.startswith(_SOURCE):
            frame = frame.f_back
        STATE.syncs.append(f"{reason} at {frame.f_code.co_filename.removeprefix(_ROOT)[1:]}:{frame.f_lineno}")


def is_pinned(tensor):
    return getattr(tensor.untyped_storage(), "counts_as_pinned", False)


class OnDevice(torch.Tensor):
    """A tensor without memory of its own. `behind` is the CPU tensor behind it."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if STATE.mps and values.dtype == torch.float64:
            raise TypeError("MPS has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = cls._make_wrapper_subclass(cls, values.shape, device=f"{NAME}:0", **layout)
        tensor.behind = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return op.decompose(*args, **kwargs or {}) if _is_composite(op) else execute(op, *args, **kwargs or {})

    @property
    def is_mps(self):
        return STATE.mps

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on the device has no NumPy view")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.behind})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy


@cache
def _is_composite(op):
    """Inference mode hands over whole the operators that are otherwise taken apart first."""
    return op.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd) and not (
        op.has_kernel_for_dispatch_key(torch._C.DispatchKey.CPU)
    )


def execute(op, *args, **kwargs):
    """Check one operator call, and run it on the CPU."""
    given = []
    plain_args, plain_kwargs = _lowered(args, given), {name: _lowered(value, given) for name, value in kwargs.items()}
    to_host = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
    if op.overloadpacket in rules.COPIES:
        _note_copy(op, args, kwargs, to_host)
    else:
        if on_host := [tensor for tensor in given if not isinstance(tensor, OnDevice)]:
            rules.require_one_device(op, args, on_host)
        if STATE.mps:
            rules.require_mps_kernel(op)
        if STATE.syncs is not None and (reason := rules.reason_to_sync(op, args, kwargs)):
            note_sync(reason)
    result = op(*plain_args, **plain_kwargs)
    if to_host:
        return result
    if op.is_view and torch.is_inference_mode_enabled() != args[0].is_inference():
        with torch.inference_mode(args[0].is_inference()):  # a view is of its base's kind
            return _raised(result, ())
    return _raised(result, given if op._schema.is_mutable else ())


def _lowered(value, tensors):
    """An argument as the CPU takes it. The tensors in it are added to `tensors`."""
    if isinstance(value, torch.Tensor):
        tensors.append(value)
        return value.behind if isinstance(value, OnDevice) else value
    if isinstance(value, list | tuple):
        return [_lowered(each, tensors) for each in value]
    if isinstance(value, torch.Generator):
        raise RuntimeError("a generator of the host cannot draw on the device")
    return torch.device("cpu") if isinstance(value, torch.device) else value


def _note_copy(op, args, kwargs, to_host):
    """A copy between the two is a sync, unless it is a non-blocking one from pinned memory."""
    if op.overloadpacket is rules.aten.copy_:
        source, to_host, non_blocking = args[1], args[0].is_cpu, any(args[2:])
    else:
        source, non_blocking = args[0], kwargs.get("non_blocking")
    if to_host:
        note_sync("copy to the host")
    elif source.is_cpu and not (non_blocking and is_pinned(source)):
        note_sync("blocking copy to the device")


def _raised(result, written):
    """An operator's result on the device. One that was written in place is the tensor that was given."""
    if isinstance(result, list | tuple):
        return type(result)(_raised(each, written) for each in result)
    if not isinstance(result, torch.Tensor):
        return result
    for given in written:
        if getattr(given, "behind", given) is result:
            if (given.shape, given.stride()) != (result.shape, result.stride()):
                given.data = OnDevice(result)
            return given
    return OnDevice(result)

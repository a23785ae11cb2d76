"""What an accelerator refuses, and what causes a host-device sync, as functions of one operator call."""

from functools import cache
from importlib.resources import files

import torch
import yaml

aten = torch.ops.aten
GRID_LIMIT = 65_535  # of the second and third axes of a CUDA launch
COPIES = (aten.copy_, aten._to_copy)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_TAKE_A_HOST_SCALAR = (aten.fill_, aten.masked_fill_, aten.index_fill, aten.index_fill_, aten.floor_divide, *_INDEXING)
_NEVER_ON_MPS = (aten._transformer_encoder_layer_fwd, aten._native_multi_head_attention)  # torch avoids them there
# Their result, or its shape, depends on the values.
_READ_VALUES = (
    *(aten._local_scalar_dense, aten.equal, aten.allclose, aten._linalg_check_errors, aten.nonzero, aten.masked_select),
    *(aten.bincount, aten._unique2, aten.unique_dim, aten.unique_consecutive),
)


def require_one_device(op, args, on_host):
    """An operator on the device takes from the host only indices and, if it is elementwise, single numbers."""
    kind = op.overloadpacket
    if kind in _INDEXING:
        if any(tensor is args[0] for tensor in on_host):
            raise RuntimeError(f"{op}: a tensor on the host is indexed by, or given, one on the device")
        on_host = [tensor for tensor in on_host if not any(tensor is index for index in args[1])]
    takes_scalars = kind in _TAKE_A_HOST_SCALAR or torch.Tag.pointwise in op.tags or "_foreach_" in op.name()
    for tensor in on_host:
        if tensor.ndim or not takes_scalars or (op._schema.is_mutable and tensor is args[0]):
            raise RuntimeError(f"{op}: its tensors are on two devices; {list(tensor.shape)} is on the host")


def require_launchable(query):
    """CUDA's fused attention gives the sequences and the heads an axis of the launch grid each."""
    if max(query.shape[:-2], default=0) > GRID_LIMIT:
        raise RuntimeError(f"attention over {list(query.shape)} exceeds the {GRID_LIMIT} blocks of a grid axis")


def require_mps_kernel(op):
    if op.name().removeprefix("aten::") in _lacking_on_mps() and op.overloadpacket not in _NEVER_ON_MPS:
        raise NotImplementedError(f"{op} has no MPS kernel")


def reason_to_sync(op, args, kwargs):
    """Why an operator other than a copy causes a host-device sync, or None."""
    if op.overloadpacket in _READ_VALUES or (op is aten.repeat_interleave.Tensor and not kwargs.get("output_size")):
        return op.overloadpacket.__name__
    for index in args[1] if op.overloadpacket in _INDEXING else ():
        if index is not None and (index.is_cpu or index.dtype == torch.bool):
            return "index on the host" if index.is_cpu else "index by a mask"
    return None


@cache
def _lacking_on_mps():
    """From the table of kernels that the installed torch was generated from."""
    text = files("torchgen").joinpath("packaged/ATen/native/native_functions.yaml").read_text()
    table = {entry["func"].partition("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)}

    def backends(entry):
        own = {name for key in entry.get("dispatch", ()) for name in key.split(", ")}
        own |= {"CPU"} if "ufunc_inner_loop" in entry else set()
        return own | (backends(table[entry["structured_delegate"]]) if "structured_delegate" in entry else set())

    found = {name: backends(entry) for name, entry in table.items()}
    return {name for name, keys in found.items() if "CPU" in keys and not any(k[:3] in ("MPS", "Com") for k in keys)}

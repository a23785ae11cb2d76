"""Autocast on the stand-in device, by the lists that torch documents for CUDA."""

import torch
from torch.utils._pytree import tree_map_only

_NARROWED = """addbmm addmm addmv addr baddbmm bmm conv1d conv2d conv3d conv_transpose1d convolution einsum linear
    matmul mm mv prelu scaled_dot_product_attention gru_cell lstm_cell gru.input lstm.input"""
_WIDENED = """acos asin cdist cosh cosine_similarity cumprod cumsum erfinv exp expm1 group_norm huber_loss l1_loss
    layer_norm linalg_vector_norm log log10 log1p log2 log_softmax.int logsumexp mse_loss pow.Scalar pow.Tensor_Scalar
    pow.Tensor_Tensor prod prod.dim_int reciprocal rsqrt sinh smooth_l1_loss softmax.int softplus sum sum.dim_IntList
    tan"""
_MATCHED = "addcdiv addcmul atan2 bilinear dot index_put scatter_add tensordot"  # to their widest input
_KEY = "AutocastPrivateUse1"


def operator(name):
    """The aten operator `name` or `name.overload`."""
    name, _, overload = name.partition(".")
    return getattr(getattr(torch.ops.aten, name), overload or "default")


def register_autocast(device_type):
    """Return the libraries that hold the registrations, which last as long as they do."""

    def narrow(args):
        return torch.get_autocast_dtype(device_type)

    def widest(args):
        return torch.float32 if any(getattr(x, "dtype", None) == torch.float32 for x in args) else narrow(args)

    def casting(op, choose):
        def cast(tensor, dtype):
            eligible = not tensor.is_cpu and tensor.dtype in (torch.float16, torch.bfloat16, torch.float32)
            return tensor.to(dtype) if eligible else tensor

        def kernel(*args, **kwargs):
            dtype = choose(args)
            with torch.autocast(device_type, enabled=False):
                return op(*tree_map_only(torch.Tensor, lambda x: cast(x, dtype), args), **kwargs)

        return kernel

    others, listed = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    others.fallback(torch.library.fallthrough_kernel, _KEY)
    for names, choose in ((_NARROWED, narrow), (_WIDENED, lambda args: torch.float32), (_MATCHED, widest)):
        for op in map(operator, names.split()):
            listed.impl(op, casting(op, choose), _KEY)
    return others, listed

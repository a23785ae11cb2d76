"""Chronos networks of the real architectures, with few and random weights."""

import chronos
import torch

LEVELS = [0.01, 0.05, 0.1, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.9, 0.95, 0.99]


def save_tiny(folder, version=2):
    """tiny/hub holds that of version 2."""
    kind, patches = (
        getattr(chronos, f"Chronos{version}Model"),
        ("input_patch_size", "input_patch_stride", "output_patch_size"),
    )
    settings = {"context_length": 64, "quantiles": LEVELS, "max_output_patches": 4, **dict.fromkeys(patches, 8)}
    settings |= {"use_reg_token": True, "use_arcsinh": True}
    torch.manual_seed(0)
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2, "dropout_rate": 0.0}
    network = kind(kind.config_class(**sizes, chronos_config=settings))
    with torch.no_grad():
        for weight in (each for each in network.parameters() if each.ndim > 1):
            weight.normal_(std=0.2)  # so that every input matters
    network.save_pretrained(folder)
    return folder

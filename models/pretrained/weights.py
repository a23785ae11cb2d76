"""A Chronos network from Hugging Face or from a folder. Only a JSON config and safetensors are ever read."""

import hashlib
import inspect
import io
import json
from contextlib import redirect_stderr
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from datamodules.errors import UserError

_CONFIG, _WEIGHTS = "config.json", "model.safetensors"
_FAMILIES = {"Chronos2Model": "Chronos2Pipeline", "Chronos3Model": "Chronos3Pipeline"}


def load_pipeline(name: str, revision: str | None) -> tuple[Any, str, str]:
    """The package's pipeline in float32, a name that holds from any folder, and the exact revision.

    That of a folder is a digest of its weights.
    """
    if find_spec("chronos") is None:
        fix = "run `pip install chronos-forecasting`, which is the extra shiftcast[pretrained]"
        raise UserError("Chronos needs the package chronos-forecasting, which is not installed", fix)
    local = (folder := Path(name).expanduser()).is_dir()
    folder = folder.absolute() if local else _downloaded(name, revision)
    if lacking := [file for file in (_CONFIG, _WEIGHTS) if not (folder / file).is_file()]:
        fix = "name a Chronos-2 or Chronos-3 model that was saved as safetensors. Pickled weights could run code"
        raise UserError(f"has no {' or '.join(lacking)}", fix, file=name)
    if not local:
        return _pipeline(folder, name), name, folder.name
    with (folder / _WEIGHTS).open("rb") as file:
        found = hashlib.file_digest(file, "sha256").hexdigest()
    if revision not in (None, found):
        raise UserError("holds other weights than the run was made with", "restore them, or fit anew", file=folder)
    return _pipeline(folder, name), str(folder), found


def _downloaded(name: str, revision: str | None) -> Path:
    from huggingface_hub import hf_hub_download

    try:
        folder = Path(hf_hub_download(name, _CONFIG, revision=revision)).parent  # it is named after the commit
        hf_hub_download(name, _WEIGHTS, revision=folder.name)
        return folder
    except Exception as error:  # those of the network, of the hub and of a wrong name share no base
        why = str(error).strip().partition("\n")[0][:200]
        raise UserError(
            f"{name!r} is no folder, and Hugging Face gives no such safetensors model ({why})",
            f"check the name and the connection, or copy its {_CONFIG} and {_WEIGHTS} into a folder for --model.name",
        ) from error


def _pipeline(folder: Path, name: str) -> Any:
    import chronos
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    try:
        stored = json.loads((folder / _CONFIG).read_text(encoding="utf-8"))
        if (family := stored["architectures"][0]) not in _FAMILIES:
            raise UserError(f"holds a {family}", "name a Chronos-2 or Chronos-3 model", file=name)
        kind = getattr(chronos, family)
        # Other keys of a config can make transformers fetch kernels or code.
        known = {"chronos_config", "reg_token_id", *inspect.signature(kind.config_class.__init__).parameters}
        config = kind.config_class(**{key: stored[key] for key in stored.keys() & known - {"attn_implementation"}})
        weights = load_file(folder / _WEIGHTS)
        with redirect_stderr(io.StringIO()):  # its progress bar lasts a hundredth of a second
            network, report = kind.from_pretrained(
                None, config=config, state_dict=weights, dtype=torch.float32, output_loading_info=True
            )
        if report["missing_keys"]:
            raise ValueError(f"the weight {min(report['missing_keys'])} is missing")
    except (ValueError, LookupError, TypeError, AssertionError, RuntimeError, SafetensorError) as error:
        raise UserError(f"is no usable Chronos model: {error}", "copy or download it again", file=name) from error
    for layer in (each for each in network.modules() if isinstance(each, torch.nn.Linear)):
        layer.register_forward_pre_hook(_contiguous)
    return getattr(chronos, _FAMILIES[family])(network)


def _contiguous(layer: torch.nn.Module, inputs: tuple[torch.Tensor, ...]) -> tuple[torch.Tensor, ...]:
    """With frozen weights and a transposed input, torch makes a product for each token: up to 3 times slower."""
    return tuple(each.contiguous() for each in inputs)

"""Reading a checkpoint file without running code."""

import zipfile
from pathlib import Path
from typing import IO, Any

import torch

from datamodules.errors import UserError
from datamodules.stored.own_tables import with_own_tables

FORMAT = 3  # of checkpoints and of stored configs


def load_plain(file: str | Path | IO[bytes]) -> Any:
    """The tensors and plain values of an undamaged file of `torch.save`."""
    with zipfile.ZipFile(file) as archive:  # torch.load does not verify the archive's checksums
        if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()) or archive.testzip():
            raise zipfile.BadZipFile
    if not isinstance(file, str | Path):
        file.seek(0)
    return torch.load(file, map_location="cpu", weights_only=True)


def read_checkpoint_file(file: str | Path | IO[bytes]) -> dict[str, Any]:
    """A checkpoint's tensors, on the CPU, and plain values, in the format that it was written in."""
    path = Path(file) if isinstance(file, str | Path) else None
    if path is not None and not path.is_file():
        raise UserError("there is no such checkpoint", "give a local <run folder>/checkpoints/best.ckpt", file=file)
    try:
        checkpoint = load_plain(file)
    except Exception as error:  # damage shows as almost any exception
        raise UserError(
            "this checkpoint is damaged, or holds more than tensors and plain values",
            "use the run's other checkpoint (best.ckpt or last.ckpt), copy the file again, or fit anew",
            file=path,
        ) from error
    ours = checkpoint.get("shiftcast") if isinstance(checkpoint, dict) else None
    if not isinstance(ours, dict) or not isinstance(ours.get("format"), int):
        raise UserError("this is no Shiftcast checkpoint", "give one that was saved from a Shiftcast model", file=path)
    require_known_format(ours["format"], "checkpoint", path)
    if path is not None and isinstance(config := ours.get("config"), dict):
        ours["config"] = with_own_tables(config, path)
    return checkpoint


def require_known_format(number: int, what: str, file: object) -> None:
    """Refuse a file of a later version."""
    if number > FORMAT:
        cause = f"this {what} has format {number}, and this version reads up to {FORMAT}"
        raise UserError(cause, "upgrade Shiftcast", file=file)

"""Checkpoint files: written whole or not at all, and read without running code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import CheckpointIO

from datamodules.errors import UserError
from datamodules.storage import atomic
from models.forecaster import CHECKPOINT_FORMAT


def read_checkpoint(path: Path) -> dict[str, Any]:
    """A checkpoint's tensors and plain values."""
    if not path.is_file():
        raise UserError("there is no such checkpoint", "give a local <run folder>/checkpoints/best.ckpt", file=path)
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify the archive's checksums
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()) or archive.testzip():
                raise zipfile.BadZipFile
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # damage shows as almost any exception
        raise UserError(
            "this checkpoint is damaged, or holds more than tensors and plain values",
            "use the run's other checkpoint (best.ckpt or last.ckpt), copy the file again, or fit anew",
            file=path,
        ) from error
    ours = checkpoint.get("shiftcast") if isinstance(checkpoint, dict) else None
    if not isinstance(ours, dict) or not isinstance(ours.get("format"), int):
        raise UserError("this is no Shiftcast checkpoint", "give one that `shiftcast fit` wrote", file=path)
    if ours["format"] > CHECKPOINT_FORMAT:
        raise UserError(
            f"this checkpoint has format {ours['format']}, and this version reads up to {CHECKPOINT_FORMAT}",
            "upgrade Shiftcast",
            file=path,
        )
    return checkpoint


class SafeCheckpointIO(CheckpointIO):
    """Makes the Trainer read and write checkpoints as this module does."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, content := io.BytesIO())
        with atomic(Path(path)) as scratch:
            scratch.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)

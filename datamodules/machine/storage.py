"""Where data is kept, and how a file is written whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from datamodules.errors import UserError

_partial_files: set[Path] = set()


def cache_folder() -> Path:
    """The user's cache folder for Shiftcast."""
    from platformdirs import user_cache_path

    return user_cache_path("shiftcast")


def data_root(root: str | None = None) -> Path:
    """Where named datasets live: `root`, else $SHIFTCAST_DATA, else the user's cache folder."""
    return Path(root or os.environ.get("SHIFTCAST_DATA") or cache_folder()).expanduser()


def is_writable(folder: Path) -> bool:
    """Whether files can be made in a folder, which need not exist yet. Read-only holds for administrators too."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    return existing.is_dir() and os.access(existing, os.W_OK) and bool(existing.stat().st_mode & 0o222)


def writable_folder(root: Path, name: str) -> Path:
    """The folder for new files of a dataset: under `root`, or in the user's cache where `root` is read-only."""
    folder = root / name if is_writable(root / name) else cache_folder() / name
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a message for the user."""
    try:
        yield
    except OSError as error:
        raise UserError(
            f"cannot be written ({error.strerror or error})",
            "free some disk space, or choose a folder that you may write to",
            file=path,
        ) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` if the block succeeds, and is removed otherwise."""
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")  # machines may share a process id
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            _partial_files.add(scratch)
            yield scratch
            os.replace(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
            _partial_files.discard(scratch)


def discard_partial_files() -> None:
    """Remove the files that are being written, before an exit that runs no clean-up."""
    for scratch in list(_partial_files):
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file whole or not at all."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")

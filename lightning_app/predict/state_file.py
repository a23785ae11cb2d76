"""A Predictor's state on disk: tensors and plain values, written whole under a lock."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import torch

from datamodules.errors import UserError
from datamodules.machine.locks import Busy, Lock
from datamodules.machine.outputs import require_kind
from datamodules.machine.storage import atomic, writing
from datamodules.stored.checkpoint_file import FORMAT, load_plain, require_known_format
from models.online.driver import State

_MARK = "shiftcast_state"  # the first key, whose value is the format
_held: set[Path] = set()


@contextmanager
def state_lock(path: str | Path, wait: float = 10) -> Iterator[None]:
    """Keep other jobs and servers from a state. Hold it from loading to saving, so that no update is lost."""
    path = Path(path).resolve()
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    lock = Lock(path.with_name(f".{path.name}.lock"), wait)
    try:
        lock.acquire()
    except Busy:
        fix = "wait for that job, stop that server or send it the rows, or choose another --state"
        raise UserError("another job or server is using this state", fix, file=path) from None
    _held.add(path)
    try:
        yield
    finally:
        _held.discard(path)
        lock.release()


def is_state(path: Path) -> bool:
    with suppress(zipfile.BadZipFile, OSError), zipfile.ZipFile(path) as archive:
        for name in (each for each in archive.namelist() if each.endswith("/data.pkl")):
            with archive.open(name) as file:
                return _MARK.encode() in file.read(64)
    return False


def write_state(path: Path, state: State, overwrite: bool = False) -> None:
    """Replace an earlier state. The new one is on the disk when this returns."""
    if not overwrite:
        require_kind(path, "state", is_state, "--state")
    path = path.resolve()
    with nullcontext() if path in _held else state_lock(path):
        with atomic(path) as scratch, scratch.open("wb") as file:
            torch.save({_MARK: FORMAT, **state}, file)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # not every system can sync a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def read_state(path: Path) -> State:
    """No code from the file is run."""
    if not path.is_file():
        raise UserError("there is no such state", "make it with `shiftcast predict --state`", file=path)
    try:
        state = load_plain(path)
        number = int(state[_MARK])
    except Exception as error:  # damage shows as almost any exception
        fix = "choose another --state, or delete this one and start it again from the readings"
        raise UserError("this is no state of a Predictor, or it is damaged", fix, file=path) from error
    require_known_format(number, "state", path)
    return state

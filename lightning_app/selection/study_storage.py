"""Where a study is kept: a database, or a journal file that outlives a write which was cut short."""

import errno
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from optuna.exceptions import StorageInternalError
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import BaseJournalBackend, JournalFileBackend, JournalFileOpenLock
from sqlalchemy.exc import SQLAlchemyError

from datamodules.errors import UserError
from datamodules.machine.locks import Lock
from datamodules.machine.storage import atomic, writing

JOURNAL = "study.log"
_RECORD = b'{"op_code":'  # how each line of a journal begins
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO, errno.ESTALE)
_FIX = (
    "give --storage a file in a folder that exists, or the URL of a database whose driver is installed, such as "
    "sqlite:///study.db"
)


def open_storage(storage: str) -> BaseStorage:
    """The database or the journal file that the user names."""
    if "://" not in storage:
        if not (path := Path(storage).expanduser().absolute()).parent.is_dir() or path.is_dir():
            raise UserError("the study's storage cannot be opened", _FIX, file=path)
        return open_journal(path)
    try:
        return RDBStorage(storage, engine_kwargs={"pool_pre_ping": True})
    except Exception as error:  # each database's driver has exceptions of its own, and they may quote a password
        raise UserError(f"the study's storage cannot be opened ({type(error).__name__})", _FIX) from None


def holds_study(storage: str, name: str) -> bool:
    """Whether a storage has this study. One that cannot be opened has none: its folder may be yet to come."""
    try:
        return name in [each.study_name for each in open_storage(storage).get_all_studies()]
    except UserError:
        return False


def open_journal(path: Path, lock: Lock | None = None) -> BaseStorage:
    """A journal, by default under Optuna's lock. That needs no file locks, but outlives a killed worker by 30 s."""
    if (stale := Path(f"{path}.lock")).is_symlink() and not stale.exists():
        stale.unlink(missing_ok=True)  # Optuna's lock for a relative path, whose age it would try to read for ever
    return JournalStorage(_Journal(path, lock or JournalFileOpenLock(str(path))))


class _Journal(BaseJournalBackend):
    """Optuna's journal file, without the torn record that a full disk or a kill leaves. Nobody has acted on that."""

    def __init__(self, path: Path, lock: Any) -> None:
        self.path, self.lock = path, lock
        with writing(path):
            self.file = JournalFileBackend(str(path), self)  # type: ignore[arg-type]
            self.lock.acquire()
            try:
                self._drop_buried_records()
            finally:
                self.lock.release()

    def read_logs(self, log_number_from: int) -> list[dict[str, Any]]:
        return list(self.file.read_logs(log_number_from))

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        with writing(self.path):
            self.file.append_logs(logs)

    def acquire(self) -> None:
        """Take the lock to append, and cut off a last line that has no end."""
        self.lock.acquire()
        try:
            with self.path.open("r+b") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
                if file.read() not in (b"", b"\n"):
                    file.seek(0)
                    file.truncate(file.read().rfind(b"\n") + 1)
        except BaseException:
            self.lock.release()
            raise

    def release(self) -> None:
        self.lock.release()

    def _drop_buried_records(self) -> None:
        """Optuna by itself appends to a torn record, and cannot read on from there. Any other damage is refused."""
        with self.path.open("rb") as file:
            if not _RECORD.startswith(file.read(len(_RECORD))):
                raise UserError("is no study's journal", "give --storage another file", file=self.path)
        *lines, _ = self.path.read_bytes().split(b"\n")
        kept = [line for line in lines if _is_record(line)]
        if damaged := [n for n, line in enumerate(lines, 1) if _RECORD not in line[1:] and not _is_record(line)]:
            fix = "restore it from a copy, or delete it to begin anew"
            raise UserError("the study's journal is damaged", fix, file=self.path, place=f"line {damaged[0]}")
        if len(kept) < len(lines):
            with atomic(self.path) as scratch:
                scratch.write_bytes(b"".join(line + b"\n" for line in kept))


def _is_record(line: bytes) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except ValueError:
        return False


def is_storage_fault(error: BaseException | None) -> bool:
    """Whether an error comes from a disk or the database, and so says nothing of a trial's settings."""
    if error is None:
        return False
    if isinstance(error, SQLAlchemyError | StorageInternalError):
        return True
    return (isinstance(error, OSError) and error.errno in _DISK_FAULTS) or is_storage_fault(error.__cause__)


@contextmanager
def storage_faults_explained() -> Iterator[None]:
    """Report those of them that are not in words yet. A database's own words may quote a password."""
    try:
        yield
    except Exception as error:
        if isinstance(error, UserError) or not is_storage_fault(error):
            raise
        reason = error.strerror if isinstance(error, OSError) else type(error).__name__
        fix = "free some disk space or check the database, then run the same command again"
        raise UserError(f"the study cannot be written ({reason})", fix) from None

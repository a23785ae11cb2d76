"""The one file lock, which a killed process loses and which a file system without locks does not break."""

import errno
from pathlib import Path

from filelock import FileLock, Timeout

from datamodules.machine.storage import writing

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Busy(Exception):
    """Another process holds the lock."""


class Lock:
    """A lock between processes. Where the file system has none, as on some clusters, it lets everyone in.

    Args:
        path: The lock's file.
        wait: Seconds to wait for it before raising `Busy`. By default for ever.
    """

    def __init__(self, path: Path, wait: float | None = None) -> None:
        self.path = path
        self._lock = FileLock(path, timeout=-1 if wait is None else wait, fallback_to_soft=False)

    def acquire(self) -> bool:
        """Take the lock, and return whether the file system keeps others out."""
        with writing(self.path):
            try:
                self._lock.acquire()
            except Timeout:
                raise Busy(self.path) from None
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
        return self._lock.is_locked

    def release(self) -> None:
        self._lock.release()

    def __enter__(self) -> bool:
        return self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()

"""SIGTERM stops a run at once, wherever it is.

That is safe because every file is written whole or not at all, and a checkpoint only at the end of an epoch. So no loop
has to look for the signal, and the ranks need no exchange to agree on it.
"""

import atexit
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from datamodules.machine.storage import discard_partial_files

TERMINATED, INTERRUPTED = 143, 130  # the shell's statuses for SIGTERM and Ctrl-C
GRACE_SECONDS = 20.0  # SLURM and Kubernetes send SIGKILL after 30 by default
_PARENT = "SHIFTCAST_PARENT_RANK"
_launched: list[Callable[[int], None]] = []  # each sends a signal to ranks that this process started


class Stopped(SystemExit):
    """The end of a run that was told to stop."""


class _Handler:
    def __init__(self, earlier: Any) -> None:
        self.earlier = earlier
        self.status: int | None = None

    def __call__(self, number: int, frame: Any) -> None:
        if self.status is None:  # a second signal must not cut the clean-up short
            if callable(self.earlier):
                self.earlier(number, frame)
            # Lightning kills a rank outright when one that it started fails, so that rank reports for them all.
            self.status = 0 if _parent_rank() else TERMINATED
            _pass_on()
            raise Stopped(self.status)


@contextmanager
def stop_on_sigterm() -> Iterator[None]:
    """Raise `Stopped` on SIGTERM, after the program's own handler. Any error that follows from it gives way to it."""
    earlier = signal.getsignal(signal.SIGTERM)
    handler = earlier if isinstance(earlier, _Handler) else _Handler(earlier)
    try:
        with handling(signal.SIGTERM, handler):
            yield
    finally:
        if handler.status is not None and threading.current_thread() is threading.main_thread():
            raise Stopped(handler.status) from None


@contextmanager
def handling(number: int, handler: Any) -> Iterator[None]:
    """Handle a signal for a while. Only the main thread can."""
    if threading.current_thread() is not threading.main_thread() or None in (handler, signal.getsignal(number)):
        yield
        return
    earlier = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, earlier)


def watch_process() -> None:
    """Make SIGTERM end this process even in a call that Python cannot interrupt, such as a wait for another rank."""
    if threading.current_thread() is not threading.main_thread():
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch(ends: tuple[socket.socket, socket.socket]) -> None:
        while signal.SIGTERM not in ends[0].recv(64):
            continue
        _pass_on()
        time.sleep(GRACE_SECONDS)
        discard_partial_files()
        os._exit(TERMINATED)

    signal.signal(signal.SIGTERM, _Handler(None))
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    atexit.register(signal.signal, signal.SIGTERM, signal.SIG_IGN)  # the ranks' echo must not change the status
    threading.Thread(target=watch, args=((reader, writer),), name="sigterm", daemon=True).start()


@contextmanager
def launching_ranks(send: Callable[[int], None]) -> Iterator[None]:
    """The processes that are started in this block stop with this one, and it with them. `send` signals them."""
    if _parent_rank():
        yield
        return
    _launched.append(send)
    os.environ[_PARENT] = str(os.getpid())
    try:
        yield
    finally:
        del os.environ[_PARENT]


def signal_launched(number: int) -> None:
    """Send a signal to the ranks that this process started."""
    for send in _launched:
        send(number)


def _parent_rank() -> bool:
    return os.environ.get(_PARENT) == str(os.getppid())


def _pass_on() -> None:
    signal_launched(signal.SIGTERM)
    if _parent_rank():
        os.kill(os.getppid(), signal.SIGTERM)


def _forget_in_fork() -> None:
    """A worker that a user's code forks and then terminates must not stop the run."""
    if isinstance(signal.getsignal(signal.SIGTERM), _Handler):
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.set_wakeup_fd(-1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_fork)

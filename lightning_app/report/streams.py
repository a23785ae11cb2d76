"""Standard output and error that cannot end a run."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO


class _Forgiving:
    """A stream that escapes what its encoding lacks, and discards its text once the reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            self._unless_closed(self._stream.write, text)
        except UnicodeEncodeError:
            encoding = self._stream.encoding
            self._unless_closed(self._stream.write, text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        self._unless_closed(self._stream.flush)

    def _unless_closed(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is how Windows reports a closed pipe
                raise
            with open(os.devnull, "wb") as nowhere:  # what is still buffered must have somewhere to go at exit
                os.dup2(nowhere.fileno(), self._stream.fileno())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def forgiving_output() -> Iterator[None]:
    """Let work go on whatever the encoding of its output, and after a reader such as `head` has closed the pipe."""
    streams = {name: getattr(sys, name) for name in ("stdout", "stderr")}
    ours = {name: _Forgiving(each) for name, each in streams.items() if not isinstance(each, _Forgiving | None)}
    vars(sys).update(ours)
    try:
        yield
    finally:
        for name, stream in ours.items():
            if getattr(sys, name) is stream:
                setattr(sys, name, streams[name])
            with suppress(ValueError):  # the program has closed it
                stream.flush()

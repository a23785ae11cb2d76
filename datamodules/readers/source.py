"""A file being read: its size limits, and what the user is told about it."""

import io
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from datamodules.errors import UserError, some
from datamodules.machine.memory import available_memory
from datamodules.readers.options import FileOptions

FREE_EXPANSION = 64_000_000  # bytes that any archive may unpack to
_SMALLER = "Use fewer rows or nodes, or save the readings as a float32 .npy file, which is read from disk."


def flag(name: str, value: str | Iterable[str]) -> str:
    """A flag with its value or values, as it is typed in a shell."""
    name, text = f"--data.{name}", value if isinstance(value, str) else ",".join(value)
    if text.startswith("-") and not re.fullmatch(r"-[\d.]+", text):  # which would be taken for another flag
        return shlex.quote(f"{name}={text}")
    return shlex.join([name, text])


@dataclass(eq=False)
class Source:
    """One input, with the notes and warnings gathered while reading it.

    Attributes:
        name: What messages call it.
        kind: frame, text, json, xlsx, parquet, netcdf, hdf, npy, npz, pickle or folder.
        content: A DataFrame, a path, the bytes unpacked from an archive, or a folder's members.
        option: The flag that picks a part of the file, such as a sheet: `key` for a series, `edge_key` for a graph.
        notes: What was found, where the file is unambiguous.
        warnings: What was guessed, each with the flag that settles it.
        unpacked: The most bytes that the file has been found to unpack to.
        before: The unpacked and packed bytes of the folder's earlier files, which share its limits.
    """

    name: str
    options: FileOptions
    kind: str = "frame"
    content: Any = None
    option: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unpacked: int = 0
    before: tuple[int, int] = (0, 0)

    @property
    def key(self) -> str | None:
        return getattr(self.options, self.option) if self.option else None

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, cause: str, fix: str) -> None:
        if (sentence := f"{cause} {fix}") not in self.warnings:
            self.warnings.append(sentence)

    def error(self, cause: str, fix: str, place: str | None = None) -> UserError:
        return UserError(cause, fix, file=self.name, place=place)

    def stream(self) -> IO[bytes]:
        return self.content.open("rb") if isinstance(self.content, Path) else io.BytesIO(self.content)

    def read(self) -> bytes:
        if not isinstance(self.content, Path):
            return self.content
        self.check_memory(3 * self.size)  # the text, and its cells once split
        return self.content.read_bytes()

    @property
    def size(self) -> int:
        parts = self.content.values() if isinstance(self.content, dict) else [self.content]
        return sum(part.stat().st_size if isinstance(part, Path) else len(part) for part in parts)

    @contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Report a library's failure on these bytes as a damaged file. Parsers raise errors of every type."""
        try:
            yield
        except UserError:
            raise
        except MemoryError as error:
            raise self.error(f"There is too little memory to read this {what}.", _SMALLER) from error
        except Exception as error:
            cause = f"This is not a whole {what}: it is truncated or damaged ({str(error)[:160] or 'it ends early'})."
            raise self.error(cause, "Copy or export the file again.") from error

    def choose(self, names: Sequence[str], wanted: str | None, what: str) -> str:
        """The one part of the file to read."""
        option = self.option
        if wanted is not None:
            for spelling in (str, str.casefold):
                if found := [name for name in names if spelling(name) == spelling(str(wanted).strip("/"))]:
                    return found[0]
            raise self.error(f"There is no {what} {wanted!r}.", f"Set --data.{option} to one of {some(names, 12)}.")
        if not names:
            raise self.error(f"The file holds no {what} with data.", "Export the data again.")
        if len(names) > 1:
            cause = f"More than one {what} holds data: {some(names, 12)}."
            raise self.error(cause, f"Choose one, such as {flag(option, names[0])}." if option else "Keep only one.")
        return names[0]

    def check_unpacked(self, unpacked: int, packed: int) -> None:
        self.unpacked = max(self.unpacked, unpacked)
        unpacked, packed = unpacked + self.before[0], packed + self.before[1]
        if unpacked > self.options.max_bytes:
            cause = f"The data are larger than the limit of {self.options.max_bytes:,} bytes."
            raise self.error(cause, "Raise --data.max_bytes if they are meant to be so large.")
        if unpacked > max(FREE_EXPANSION, self.options.max_expansion * packed):
            cause = f"The file unpacks to more than {self.options.max_expansion:g} times its size."
            raise self.error(cause, "If you trust the file, raise --data.max_expansion.")

    def check_cells(self, cells: int, bytes_each: int = 4) -> None:
        if cells > self.options.max_cells:
            cause = f"The data would hold {cells:,} values, more than the limit of {self.options.max_cells:,}."
            raise self.error(cause, "Raise --data.max_cells if it is meant to be so large.")
        self.check_memory(cells * bytes_each)

    def check_table(self, rows: int, columns: int, packed: int, bytes_each: int = 1) -> None:
        """Check a table that is made from `packed` bytes, in which the cells that rows leave out take no room."""
        if columns > self.options.max_columns:
            cause = f"The table has more than the limit of {self.options.max_columns:,} columns."
            raise self.error(cause, "Raise --data.max_columns if it is meant to be so wide.")
        self.check_unpacked(bytes_each * rows * columns, packed)
        self.check_cells(rows * columns, max(4, 2 * bytes_each))

    def check_memory(self, needed: int) -> None:
        if needed > FREE_EXPANSION and needed > (free := available_memory()):
            cause = f"Reading this needs {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is available."
            raise self.error(cause, _SMALLER)

"""A file being read: its kind, its size limits, and what the user is told about it."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import IO, Any, Literal, get_args, get_origin

import pandas as pd
import psutil

from datamodules.errors import UserError, some
from datamodules.readers.options import FileOptions

FREE_EXPANSION = 64_000_000  # bytes that any archive may unpack to
_CHUNK = 1 << 22
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"BZh1": bz2, b"\xfd7zXZ": lzma}
_SIGNATURES = {b"PAR1": "parquet", b"\x89HDF": "hdf", b"\x93NUMPY": "npy", b"PK\x03\x04": "zip"}
_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"(lp0")
_SUFFIXES = {".pkl": "pickle", ".pickle": "pickle", ".h5": "hdf", ".hdf5": "hdf", ".parquet": "parquet", ".npy": "npy"}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"%PDF": "a PDF document",
    b"MATLAB": "a MATLAB file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"ARROW1": "a Feather file",
    b"SQLite format": "an SQLite database",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"%%MatrixMarket": "a Matrix Market file",
    b"Rar!": "a RAR archive",
}


@dataclass(eq=False)
class Source:
    """One input, with the notes gathered while reading it.

    Attributes:
        name: What messages call it.
        kind: frame, text, xlsx, parquet, hdf, npy, npz or pickle.
        content: A DataFrame, a path, or the bytes unpacked from an archive.
    """

    name: str
    options: FileOptions
    kind: str = "frame"
    content: Any = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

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
        return self.content.stat().st_size if isinstance(self.content, Path) else len(self.content)

    @contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Report a library's failure on these bytes as a damaged file. Parsers raise errors of every type."""
        try:
            yield
        except UserError:
            raise
        except Exception as error:
            cause = f"This is not a whole {what}: it is truncated or damaged ({str(error)[:160] or 'it ends early'})."
            raise self.error(cause, "Copy or export the file again.") from error

    def choose(self, names: Sequence[str], wanted: str | None, what: str, flag: str) -> str:
        """The one part of the file to read."""
        if wanted is not None:
            for spelling in (str, str.casefold):
                if found := [name for name in names if spelling(name) == spelling(str(wanted).strip("/"))]:
                    return found[0]
            raise self.error(f"There is no {what} {wanted!r}.", f"Set --data.{flag} to one of {some(names, 12)}.")
        if not names:
            raise self.error(f"The file holds no {what} with data.", "Export the data again.")
        if len(names) > 1:
            raise self.error(f"More than one {what} holds data: {some(names, 12)}.", f"Choose with --data.{flag}.")
        return names[0]

    def check_unpacked(self, unpacked: int, packed: int) -> None:
        if unpacked > self.options.max_bytes:
            cause = f"The file holds more than the limit of {self.options.max_bytes:,} bytes."
            raise self.error(cause, "Raise --data.max_bytes if it is meant to be so large.")
        if unpacked > max(FREE_EXPANSION, self.options.max_expansion * packed):
            cause = f"The file unpacks to more than {self.options.max_expansion:g} times its size."
            raise self.error(cause, "If you trust the file, raise --data.max_expansion.")

    def check_cells(self, cells: int, bytes_each: int = 4) -> None:
        if cells > self.options.max_cells:
            cause = f"The data would hold {cells:,} values, more than the limit of {self.options.max_cells:,}."
            raise self.error(cause, "Raise --data.max_cells if it is meant to be so large.")
        self.check_memory(cells * bytes_each)

    def check_memory(self, needed: int) -> None:
        if needed > FREE_EXPANSION and needed > (free := psutil.virtual_memory().available):
            raise self.error(
                f"Reading this needs {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free.",
                "Use fewer rows or nodes, or save the readings as a float32 .npy file, which is read from disk.",
            )


def open_source(given: str | Path | pd.DataFrame, options: FileOptions, key: str | None, flag: str) -> Source:
    """Tell a file's kind from its first bytes, unpacking it if need be. `key` picks a member of a zip archive."""
    _check_choices(options)
    if isinstance(given, pd.DataFrame | pd.Series):
        return Source("DataFrame", options, "frame", pd.DataFrame(given))
    if not isinstance(given, str | Path):
        raise UserError(f"Cannot read a {type(given).__name__}.", "Pass a file's path or a pandas DataFrame.")
    path = Path(given).expanduser()
    source = Source(str(given), options, content=path)
    try:
        if path.is_dir():
            raise source.error("This is a folder.", "Give the path of a file in it.")
        if path.exists() and not path.is_file():  # a pipe can be read only once
            with path.open("rb") as pipe:
                source.content = _drain(source, pipe, None)
        source.check_unpacked(source.size, source.size)
        source.kind = _kind(source, path.name)
    except FileNotFoundError:
        fix = "Download the file, and give its path." if "://" in str(given) else f"Check the path, from {Path.cwd()}."
        raise source.error("There is no such file.", fix) from None
    except OSError as error:
        raise source.error(f"The file cannot be opened: {error.strerror}.", "Check its permissions.") from error
    if source.kind in ("compressed", "zip"):
        source.kind = _unpack(source, key, flag)
    return source


def _check_choices(options: FileOptions) -> None:
    for option in fields(options):
        value = getattr(options, option.name)
        for kind in (option.type, *get_args(option.type)):
            if get_origin(kind) is Literal and value is not None and value not in get_args(kind):
                raise UserError(f"--data.{option.name} cannot be {value!r}.", f"Use one of {some(get_args(kind))}.")


def _kind(source: Source, name: str) -> str:
    with source.stream() as stream:
        head = stream.read(512)
    if not head:
        raise source.error("The file is empty.", "Export or download it again.")
    if head.startswith(tuple(_COMPRESSED)):
        return "compressed"
    for signature, what in _FOREIGN.items():
        if head.startswith(signature):
            raise source.error(f"This is {what}, which cannot be read.", "Save the data as CSV, xlsx or Parquet.")
    if head[257:263] == b"ustar\0" or head[257:265] == b"ustar  \0":
        raise source.error("This is a tar archive.", "Unpack it, and give the path of the file inside.")
    if head.startswith(b"version https://git-lfs"):
        raise source.error("This is a Git LFS pointer, not the data.", "Fetch the file with `git lfs pull`.")
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    return "pickle" if head.startswith(_PICKLES) else _SUFFIXES.get(Path(name).suffix.lower(), "text")


def _unpack(source: Source, key: str | None, flag: str) -> str:
    """Replace an archive by the file inside, and return its kind. Workbooks and .npz files stay as they are."""
    with source.parsing("archive"), source.stream() as packed:
        if source.kind == "compressed":
            head = packed.read(8)
            packed.seek(0)
            module = next(module for signature, module in _COMPRESSED.items() if head.startswith(signature))
            name, source.content = Path(source.name).stem, _drain(source, module.open(packed), packed)
        else:
            archive = zipfile.ZipFile(packed)
            source.check_unpacked(sum(member.file_size for member in archive.infolist()), source.size)
            names = [m.filename for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
            if "xl/workbook.xml" in names:
                return "xlsx"
            if names and all(name.endswith(".npy") for name in names):
                return "npz"
            if "[Content_Types].xml" in names or "mimetype" in names:
                raise source.error("This kind of office document cannot be read.", "Save the table as xlsx or CSV.")
            name = source.choose(names, key if len(names) > 1 else None, "archive member", flag)
            source.note(f"Read {name!r} from the archive.")
            source.content = _drain(source, archive.open(name), packed)
    kind = _kind(source, name)
    if kind in ("compressed", "zip"):
        raise source.error("The archive holds another archive or a workbook.", "Unpack it, and give the file inside.")
    return kind


def _drain(source: Source, stream: IO[bytes], packed: IO[bytes] | None) -> bytes:
    """Read to the end, stopping as soon as a limit is passed."""
    unpacked = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        unpacked.write(chunk)
        source.check_unpacked(unpacked.tell(), (packed or unpacked).tell())
        source.check_memory(2 * unpacked.tell())
    return unpacked.getvalue()

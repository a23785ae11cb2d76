"""Open a file, an archive, a folder or a glob."""

import glob
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from fnmatch import fnmatchcase
from pathlib import Path, PurePath
from typing import IO, Literal, TypeAlias, get_args, get_origin
from urllib.parse import unquote

import numpy as np
import pandas as pd

from datamodules.errors import UserError, some
from datamodules.readers.opening.kinds import COMPRESSED, find_kind, foreign
from datamodules.readers.options import FileOptions
from datamodules.readers.source import Source

Given: TypeAlias = str | Path | pd.DataFrame | np.ndarray
_CHUNK = 1 << 22
_NO_DATA = re.compile(
    r"(readme|licen[cs]e|changelog|citation|thumbs\.db|desktop\.ini|~\$).*|_[\w-]+"
    r"|.*\.(md|pdf|html?|docx?|png|jpe?g|py|ipynb|ya?ml)",
    re.IGNORECASE,
)
_FOREIGN_ZIPS = {".shp": "a zipped shapefile", "/data.pkl": "a PyTorch file", "stop_times.txt": "a GTFS feed"}
# A LibCity dataset is a folder with a file for each purpose. The first suffix that is present is read.
_LIBCITY = {"key": (".dyna", ".grid", ".od", ".gridod"), "edge_key": (".rel", ".geo")}


def open_source(given: Given, options: FileOptions, option: str | None = None) -> Source:
    """Tell a file's kind, unpacking it if need be. `option` is as in `Source`."""
    _check_choices(options)
    if isinstance(given, pd.DataFrame | pd.Series):
        frame = given if type(given) is pd.DataFrame else pd.DataFrame(given)  # even a view costs time for each column
        return Source("DataFrame", options, "frame", frame, option)
    if isinstance(given, np.ndarray):
        if given.dtype.hasobject:
            raise UserError("The array holds Python objects, not numbers.", "Convert it with `array.astype(float)`.")
        np.save(saved := io.BytesIO(), given)
        return Source("the array", options, "npy", saved.getvalue(), option)
    if not isinstance(given, str | Path):
        raise UserError(f"Cannot read a {type(given).__name__}.", "Pass a path, a DataFrame or a NumPy array.")
    path = Path(given).expanduser()
    source = Source(str(given), options, content=path, option=option)
    with _opening(source):
        if path.is_dir() or (not path.exists() and re.search(r"[*?\[]", str(path)) and "://" not in str(given)):
            source.kind, source.content = "folder", _list_files(source, path)
            if _is_parquet_dataset(source):
                source.kind = "parquet"
                return source
            if len(source.content) > 1 or option == "key":
                return source
            source.content = next(iter(source.content.values()))
    return _open(source, source.key)


def open_members(folder: Source) -> Iterator[tuple[str, Source]]:
    """Each file of a folder with its name there. They count against the limits together."""
    before = folder.before
    for name, content in folder.content.items():
        zipped = isinstance(content, bytes)  # then `key` has chosen it, and the archive's size is counted
        path = f"{folder.name}: {name}" if zipped else str(content)
        member = Source(path, folder.options, content=content, option=folder.option, before=before)
        with _opening(member):
            packed = 0 if zipped else member.size
        yield name, _open(member, None if zipped else folder.key)
        before = before[0] + member.unpacked, before[1] + packed
        folder.check_memory(before[0])
    folder.before = before


def partitions(path: str) -> dict[str, str]:
    """What the folders of a path such as `site=Elm/part-0.parquet` say about the file's rows."""
    return {unquote(key): unquote(value) for key, value in re.findall(r"([^/=]+)=([^/]*)/", path)}


def _is_parquet_dataset(folder: Source) -> bool:
    """Whether the files are the parts of one table, as Spark, Dask and pandas write it, so their names mean nothing."""
    parts = all(partitions(name) or re.match(r"part[-.]\d", name) for name in folder.content)
    files = (Source(str(path), folder.options, content=path) for path in folder.content.values())
    return parts and all(find_kind(file, file.name) == "parquet" for file in files)


def has_libcity_links(source: Source) -> bool:
    """Whether a folder of LibCity's readings has their links beside them."""
    path = Path(source.name).expanduser()
    readings = source.kind == "folder" and next(iter(source.content)).endswith(_LIBCITY["key"])
    return readings and path.is_dir() and any(path.glob("*.rel"))


@contextmanager
def _opening(source: Source) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        fix = "Download the file, and give its path." if "://" in source.name else f"Check the path, from {Path.cwd()}."
        raise source.error("There is no such file.", fix) from None
    except OSError as error:
        raise source.error(f"The file cannot be opened: {error.strerror}.", "Check its permissions.") from error


def _open(source: Source, key: str | None) -> Source:
    with _opening(source):
        if isinstance(source.content, Path) and source.content.exists() and not source.content.is_file():
            with source.content.open("rb") as pipe:  # a pipe can be read only once
                source.content = _drain(source, pipe, None)
        source.check_unpacked(source.size, source.size)
        source.kind = find_kind(source, source.name)
    if source.kind in ("compressed", "zip"):
        source.kind = _unpack(source, key)
    return source


def _check_choices(options: FileOptions) -> None:
    for option in fields(options):
        value = getattr(options, option.name)
        for kind in (option.type, *get_args(option.type)) if isinstance(value, str) else ():
            if get_origin(kind) is Literal and value not in get_args(kind):
                raise UserError(f"--data.{option.name} cannot be {value!r}.", f"Use one of {some(get_args(kind))}.")


def _list_files(source: Source, path: Path) -> dict[str, Path]:
    """The files of data in a folder and its subfolders, or that a glob matches, by their paths from there."""
    if folder := path.is_dir():
        found = [Path(root, name) for root, _, names in os.walk(path) for name in names]
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]
    found = sorted(file for file in found if file.is_file())
    root = path if folder or not found else Path(os.path.commonpath([file.parent for file in found]))
    files = {file.relative_to(root).as_posix(): file for file in found}
    names = _data_files(source, list(files)) if folder else list(files)
    if not names:
        cause = "The folder holds no file of data." if folder else "There is no such file, and none matches it."
        raise source.error(cause, f"Check the path, from {Path.cwd()}.")
    source.check_unpacked(size := sum(files[name].stat().st_size for name in names), size)
    return {name: files[name] for name in names}


def _data_files(source: Source, names: list[str]) -> list[str]:
    if any(name.startswith("_delta_log/") for name in names):  # its folder keeps rows that have been replaced
        raise foreign(source, "a Delta Lake table")
    names = [name for name in names if not re.search(r"(^|/)(\.[^/.]|__MACOSX)", name)]
    for suffix in _LIBCITY.get(source.option or "", ()):
        if chosen := [name for name in names if name.endswith(suffix)]:
            source.note(f"A LibCity dataset: read {some(chosen)}.")
            return chosen
    if skipped := [name for name in names if _NO_DATA.fullmatch(PurePath(name).name)]:
        source.note(f"Skipped files that hold no data: {some(skipped)}.")
    return sorted(set(names) - set(skipped))


def _unpack(source: Source, key: str | None) -> str:
    """Replace an archive by what is inside, and return its kind. Workbooks and .npz files stay as they are."""
    with source.parsing("archive"), source.stream() as packed:
        if source.kind == "compressed":
            head = packed.read(8)
            packed.seek(0)
            module = next(module for signature, module in COMPRESSED.items() if head.startswith(signature))
            name, source.content = Path(source.name).stem, _drain(source, module.open(packed), packed)
        else:
            archive = zipfile.ZipFile(packed)
            source.check_unpacked(sum(member.file_size for member in archive.infolist()), source.size)
            names = [m.filename for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
            if kind := _zipped_format(source, names):
                return kind
            pattern = key is not None and key not in names and source.option == "key"
            if pattern and (matches := sorted(name for name in names if fnmatchcase(name, str(key)))):
                source.check_memory(source.unpacked)
                source.content = {name: archive.read(name) for name in matches}
                source.before = 0, source.size
                return "folder"
            if key is None and len(names) > 1:
                names = _data_files(source, names)
            if key is None and len(names) > 1 and source.option == "key":
                fix = f"Choose one with --data.key, or join them with --data.key '*{PurePath(names[0]).suffix}'."
                raise source.error(f"More than one archive member holds data: {some(names, 12)}.", fix)
            name = source.choose(names, key if len(names) > 1 else None, "archive member")
            source.note(f"Read {name!r} from the archive.")
            source.content = _drain(source, archive.open(name), packed)
    kind = find_kind(source, name)
    if kind in ("compressed", "zip"):
        raise source.error("The archive holds another archive or a workbook.", "Unpack it, and give the file inside.")
    return kind


def _zipped_format(source: Source, names: list[str]) -> str | None:
    if "xl/workbook.xml" in names:
        return "xlsx"
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise source.error("This kind of office document cannot be read.", "Save the table as xlsx or CSV.")
    for ending, what in _FOREIGN_ZIPS.items():
        if any(name.endswith(ending) for name in names) and not any(name.endswith(".csv") for name in names):
            raise foreign(source, what)
    return None


def _drain(source: Source, stream: IO[bytes], packed: IO[bytes] | None) -> bytes:
    """Read to the end, stopping as soon as a limit is passed."""
    unpacked = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        unpacked.write(chunk)
        source.check_unpacked(unpacked.tell(), (packed or unpacked).tell())
        source.check_memory(2 * unpacked.tell())
    return unpacked.getvalue()

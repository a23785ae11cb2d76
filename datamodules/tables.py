"""Tables from Python, in the forms that the readers take: a path, a pandas DataFrame or a NumPy array."""

import hashlib
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.machine.storage import atomic
from datamodules.readers.ids import listed

T = TypeVar("T")
TableLike: TypeAlias = Any
"""A path; a pandas, polars or Arrow table or column; or a NumPy array or tensor, which is read like a .npy file."""

TABLES = ("series", "edges", "population", "covariates", "static", "groups")  # the settings that take one


def given_tables(**tables: TableLike) -> dict[str, TableLike]:
    """Those that are given, by their flags' names."""
    return {f"data.{name}": table for name, table in tables.items() if table is not None}


def each_table(value: TableLike) -> list[TableLike]:
    """The tables of a setting. `covariates` may have several."""
    return value if isinstance(value, list) else [] if value is None else [value]


def map_tables(value: TableLike, change: Callable[[TableLike], T]) -> T | list[T] | None:
    """A setting with each of its tables changed."""
    return [change(each) for each in value] if isinstance(value, list) else None if value is None else change(value)


def in_memory(value: TableLike) -> bool:
    """Whether a setting holds a table that is no file."""
    return any(not isinstance(each, str) for each in each_table(value))


def as_table(value: TableLike, name: str) -> TableLike:
    """The argument `name` as the readers take it: a path as text, a DataFrame or an array."""
    if name == "covariates" and isinstance(value, list | tuple):
        return [as_table(each, name) for each in value]
    if name == "covariates" and isinstance(value, str) and "," in value and not Path(value).exists():
        return listed(value)
    if value is None or isinstance(value, str | pd.DataFrame):
        return value
    if isinstance(value, os.PathLike):
        return str(os.fspath(value))
    if isinstance(value, pd.Series):
        if isinstance(value.index, pd.MultiIndex):  # by time and node, as `stack` or `groupby` leaves it
            return value.rename("value" if value.name is None else value.name).reset_index()
        return value.to_frame()
    if hasattr(value, "detach") and hasattr(value, "numpy"):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)
    if isinstance(value, np.ndarray):
        return pd.DataFrame(value) if value.dtype.names else value

    import narwhals

    found = narwhals.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, narwhals.LazyFrame):
        found = found.collect()
    if isinstance(found, narwhals.DataFrame | narwhals.Series):
        return as_table(found.to_pandas(), name)
    if type(value).__module__.startswith("pyarrow") and hasattr(value, "to_pandas"):  # a record batch or an array
        return as_table(value.to_pandas(), name)
    raise UserError(
        f"`{name}` is of the type {type(value).__name__}",
        "give a file's path, a pandas, polars or Arrow table, a Series, or a NumPy array",
    )


def save_table(table: pd.DataFrame | np.ndarray, stem: Path) -> Path:
    """Save a table. The file's name holds a digest of its contents, so that it never replaces an earlier run's data."""
    if isinstance(table, np.ndarray):
        np.save(buffer := io.BytesIO(), table)
        content, suffix = buffer.getvalue(), "npy"
    else:
        table = table.rename(columns=str)
        try:
            content, suffix = table.to_parquet(), "parquet"
        except (ValueError, TypeError):  # mixed cells or repeated names
            content, suffix = table.to_csv(index=not isinstance(table.index, pd.RangeIndex)).encode(), "csv"
    with atomic(path := Path(f"{stem}-{hashlib.sha256(content).hexdigest()[:8]}.{suffix}")) as scratch:
        scratch.write_bytes(content)
    return path

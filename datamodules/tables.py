"""Tables from Python, in the forms that the readers take: a path, a pandas DataFrame or a NumPy array."""

import hashlib
import io
import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.storage import atomic

Table: TypeAlias = Any
"""A path; a pandas, polars or Arrow table or column; or a NumPy array or tensor, which is read like a .npy file."""

TABLES = ("series", "edges", "population")  # the settings that take one


def as_table(value: Table, name: str) -> str | pd.DataFrame | np.ndarray | None:
    """The argument `name` as the readers take it."""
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
        return np.ma.filled(value.astype(np.float32), np.nan)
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

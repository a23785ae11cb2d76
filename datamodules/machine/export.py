"""Tables on their way out, where a spreadsheet must not take a user's text for a formula."""

import itertools
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pyarrow as pa

from datamodules.machine.outputs import begins_with, may_replace
from datamodules.machine.storage import atomic

LONGEST_CSV = 200_000  # rows


def as_text(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run. Plain numbers such as -3 stay as they are."""
    if not isinstance(value, str) or not (value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r")):
        return value
    return value if value[0] == "-" and value[1:].replace(".", "", 1).isdecimal() else f"'{value}"


def write_table(table: pd.DataFrame, stem: Path, always_csv: bool = False) -> str:
    """Write a table as CSV or, if it is long, as Parquet, which is far smaller and quicker. Return the file's name.

    Where a file of that name holds other columns, it is kept, and the table gets a number after its name.
    """
    if len(table) > LONGEST_CSV and not always_csv:
        # Parquet refuses a column of mixed types.
        with suppress(pa.ArrowException), atomic(path := _free_path(table, stem, "parquet")) as scratch:
            table.to_parquet(scratch, index=False, compression="zstd")
            return path.name
    write_csv(table, path := _free_path(table, stem, "csv"))
    return path.name


def _free_path(table: pd.DataFrame, stem: Path, suffix: str) -> Path:
    paths = (stem.with_name(f"{stem.name}{f'-{number}' * (number > 1)}.{suffix}") for number in itertools.count(1))
    return next(path for path in paths if may_replace(path, begins_with(*map(str, table.columns[:3]))))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table whole or not at all, with its text guarded."""
    guarded = table.rename(columns=as_text)
    for name in guarded.select_dtypes(include=["object", "string", "category"]):
        guarded[name] = guarded[name].map(as_text)
    with atomic(path) as scratch:
        guarded.to_csv(scratch, index=False)

"""Tables on their way out, where a spreadsheet must not take a user's text for a formula."""

from pathlib import Path

import pandas as pd

from datamodules.storage import atomic


def as_text(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run. Plain numbers such as -3 stay as they are."""
    if not isinstance(value, str) or not (value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r")):
        return value
    return value if value[0] == "-" and value[1:].replace(".", "", 1).isdecimal() else f"'{value}"


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table whole or not at all, with its text guarded."""
    guarded = table.rename(columns=as_text)
    for name in guarded.select_dtypes(include=["object", "string", "category"]):
        guarded[name] = guarded[name].map(as_text)
    with atomic(path) as scratch:
        guarded.to_csv(scratch, index=False)

"""A finished run's errors in each window."""

from pathlib import Path

import pandas as pd

from datamodules.machine.export import as_text
from lightning_app.run.folder import RunFolder


def read_window_errors(run: Path, domain: str) -> pd.DataFrame | None:
    """By origin, a domain's `count` of values and each forecaster's sum of absolute errors. None without the file."""
    if not (file := RunFolder(run).tables / "errors_by_window.csv").exists():
        return None
    table = pd.read_csv(file, converters={"domain": str}, index_col="origin")
    return table[table.domain == as_text(domain)].drop(columns="domain").dropna(axis=1)

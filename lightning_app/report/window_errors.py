"""A finished run's errors in each window."""

from pathlib import Path

import pandas as pd

from datamodules.machine.export import as_text
from lightning_app.run.folder import RunFolder


def read_window_errors(run: Path) -> pd.DataFrame:
    """By origin: the `domain`, its `count` of values, and each forecaster's sum of absolute errors."""
    if not (file := RunFolder(run).tables / "errors_by_window.csv").exists():
        return no_window_errors()
    return pd.read_csv(file, converters={"domain": str}, index_col="origin")


def no_window_errors() -> pd.DataFrame:
    return pd.DataFrame(columns=["origin", "domain", "count", "model"]).set_index("origin")


def in_domain(errors: pd.DataFrame, domain: str) -> pd.DataFrame:
    """One domain's rows, with the forecasters that have all of them."""
    return errors[errors.domain == as_text(domain)].drop(columns="domain").dropna(axis=1)

"""Shiftcast from Python: DataFrames in and DataFrames out. It runs the same code as the command."""

import contextlib
import hashlib
import io
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from datamodules.storage import atomic
from lightning_app.config_files import as_flags
from lightning_app.main import dispatch
from lightning_app.run_folder import RunFolder

Table: TypeAlias = pd.DataFrame | str | Path


@dataclass(frozen=True)
class TrainedModel:
    """A checkpoint, ready to forecast."""

    checkpoint: Path

    @property
    def metrics(self) -> dict[str, Any]:
        """The metrics.json of the run that the checkpoint lies in."""
        return json.loads(RunFolder(self.checkpoint.parent.parent).metrics.read_text(encoding="utf-8"))

    def predict(self, series: Table | None = None, edges: Table | None = None, **options: Any) -> pd.DataFrame:
        """Forecast the steps after the last row, as a table of origin, time, node, channel, step and forecast.

        Args:
            series: The latest readings. By default, those that the model was fitted on.
            edges: The links of another network, for a model that transfers.
            options: The flags of `shiftcast predict`, such as `intervals=0.9` or `data={"day_first": True}`.
        """
        with tempfile.TemporaryDirectory() as scratch:
            output = Path(scratch, "forecast.parquet")
            files = _files(Path(scratch), series=series, edges=edges)
            flags = (
                as_flags({"trainer": {"enable_progress_bar": False}}) + as_flags({"data": files}) + as_flags(options)
            )
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                dispatch("predict", [f"--ckpt_path={self.checkpoint}", f"--output={output}", *flags])
            print("".join(line for line in printed.getvalue().splitlines(True) if scratch not in line), end="")
            return pd.read_parquet(output)


def fit(
    series: Table | None = None,
    edges: Table | None = None,
    *,
    model: str | type | None = None,
    run_dir: str | Path | None = None,
    **options: Any,
) -> TrainedModel:
    """Train and test a model, as `shiftcast fit` does. DataFrames are saved in the run's folder.

    Args:
        series: The readings, as a DataFrame or a file.
        edges: The links, as a DataFrame or a file.
        model: A model's name, or a subclass of Forecaster. By default Hybrid.
        run_dir: The run's folder. By default runs/python/<time>.
        options: Any other flags: `config="demo"`, `data={"horizon": 6}`, `**{"model.learning_rate": 0.01}`.
    """
    folder = RunFolder.fresh("python") if run_dir is None else RunFolder(Path(run_dir))
    folder.require_free(bool(options.get("overwrite") or options.get("ckpt_path")))
    if isinstance(model, type):
        model = f"{model.__module__}.{model.__qualname__}"
    chosen = {"data": _files(folder.path / "data", series=series, edges=edges)} | ({"model": model} if model else {})
    dispatch("fit", [f"--run_dir={folder.path}", *as_flags(chosen), *as_flags(options)])
    return TrainedModel(folder.best.absolute())


def load(path: str | Path) -> TrainedModel:
    """Open a checkpoint, or the best one of a run folder."""
    from lightning_app.checkpoint import read_checkpoint

    checkpoint = RunFolder(Path(path)).best if Path(path).is_dir() else Path(path)
    read_checkpoint(checkpoint)
    return TrainedModel(checkpoint.absolute())


def _files(folder: Path, **tables: Table | None) -> dict[str, str]:
    """A path for each table that was given."""
    paths = {}
    for name, table in tables.items():
        if isinstance(table, pd.DataFrame):
            paths[name] = str(_save(table, folder / name))
        elif table is not None:
            paths[name] = str(table)
    return paths


def _save(table: pd.DataFrame, stem: Path) -> Path:
    """The file's name holds a digest of its contents, so that it never replaces an earlier run's data."""
    table = table.rename(columns=str)
    try:
        content, suffix = table.to_parquet(), "parquet"
    except (ValueError, TypeError):  # mixed cells or repeated names: the CSV reader will say where
        content, suffix = table.to_csv(index=not isinstance(table.index, pd.RangeIndex)).encode(), "csv"
    with atomic(path := Path(f"{stem}-{hashlib.sha256(content).hexdigest()[:8]}.{suffix}")) as scratch:
        scratch.write_bytes(content)
    return path

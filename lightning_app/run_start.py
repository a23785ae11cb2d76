"""Which folder a run gets, and what it writes there before it begins."""

from functools import partial
from pathlib import Path
from typing import Any

from datamodules.datamodule import NetworkDataModule
from datamodules.tables import TABLES, Table, in_memory, map_tables, save_table
from lightning_app.options import RunOptions
from lightning_app.run_folder import RunFolder


def choose_folder(options: RunOptions, name: str, earlier: RunFolder | None, fits: bool) -> RunFolder:
    """The named folder, that of the unfinished run `earlier` which a fit resumes, or a new one. It must be free."""
    if options.run_dir is not None:
        folder = RunFolder(Path(options.run_dir))
    elif fits and earlier is not None and not earlier.metrics.exists():
        folder = earlier
    else:
        folder = RunFolder.fresh(name)
    continues = folder.same_as(earlier) and (fits or not folder.metrics.exists())
    folder.require_free(options.overwrite or continues)
    return folder


def keep_tables(data: NetworkDataModule, folder: RunFolder) -> dict[str, Any]:
    """Save the tables that came from memory, so that the run can be tested and resumed. Return their paths."""

    def saved(name: str, table: Table) -> str:
        return str(Path(table if isinstance(table, str) else save_table(table, folder.path / "data" / name)).absolute())

    tables = {name: table for name in TABLES if in_memory(table := getattr(data, name))}
    return {name: map_tables(table, partial(saved, name)) for name, table in tables.items()}


def start_folder(folder: RunFolder, earlier: RunFolder | None, config: dict[str, Any], fits: bool) -> None:
    """Remove the results that this run will replace, and write its config."""
    own = folder.same_as(earlier)
    if fits and not own:
        folder.clear()
        if earlier is not None:
            folder.inherit_best(earlier)
    elif fits:
        folder.unfinish()
    if fits or not own:
        folder.write_config(config)

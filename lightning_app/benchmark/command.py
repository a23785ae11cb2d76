"""The command and its flags."""

import argparse
import re
from functools import partial
from pathlib import Path

import pandas as pd

from datamodules.errors import UserError
from datamodules.machine.locks import Lock
from datamodules.machine.storage import is_writable
from lightning_app.benchmark.cell_identity import Identities
from lightning_app.benchmark.collect import Runs
from lightning_app.benchmark.grid import read_grid, with_method
from lightning_app.benchmark.outputs import require_replaceable
from lightning_app.benchmark.publish import finished_runs, publish
from lightning_app.benchmark.runner import outdated, run_cells, unfinished
from lightning_app.benchmark.stored import StoredScores
from lightning_app.cli.config_files import find_config, lineage
from lightning_app.run.dashboard import log_tables
from lightning_app.run.folder import RunFolder


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "shiftcast benchmark",
        description="Run a grid of methods, tasks and seeds, and compare them. Run it again to resume.",
        epilog="Any other flag, such as --trainer.max_epochs 5, goes to every cell.",
        allow_abbrev=False,
    )
    parser.add_argument("--config", "-c", required=True, help="a benchmark preset, or a YAML file")
    parser.add_argument("--run_dir", help="the benchmark's folder; by default runs/<name>")
    parser.add_argument("--quick", action="store_true", help="use the file's smaller scale, for a laptop")
    parser.add_argument("--jobs", type=int, default=1, help="how many cells to run at once")
    parser.add_argument("--shard", default="0/1", help="I/N: run one of N shares of the cells, as job I of an array")
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="run again the finished cells whose inputs or settings changed, and replace files that no benchmark wrote",
    )
    kept = parser.add_mutually_exclusive_group()
    kept.add_argument("--add", help="a model's class or a YAML config: run it alone, beside the stored scores")
    kept.add_argument(
        "--store",
        action="store_true",
        help="keep the scores beside the benchmark's file, and skip the cells that are there",
    )
    options, extra = parser.parse_known_args(arguments)
    if extra and not extra[0].startswith("-"):
        raise UserError(f"{extra[0]!r} follows no flag that takes a value", "write --quick and --overwrite alone")
    shard = re.fullmatch(r"(\d+)/([1-9]\d*)", options.shard)
    if shard is None or int(shard[1]) > int(shard[2]) or options.jobs < 1:
        raise UserError("--shard or --jobs is out of range", "give, for example, --shard 2/8 and --jobs 4")
    path = find_config(options.config)
    grid = read_grid(path, options.quick)
    grid, added = with_method(grid, options.add) if options.add else (grid, "")
    root = Path(options.run_dir or Path("runs", path.stem + "-quick" * options.quick + f"-{added}" * bool(added)))
    if not is_writable(root) or RunFolder(root).metrics.exists():
        raise UserError("is read-only, or holds a single run", "choose another --run_dir", file=root)

    cells = whole = grid.cells(path.parent, extra)
    scores, shares = StoredScores(path, grid, identities := Identities()), int(shard[2])
    others: Runs = {}
    if added:
        cells, rest = ([cell for cell in cells if (cell.method == added) is own] for own in (True, False))
        others = scores.beside(cells, rest)
    mine = cells[int(shard[1]) % shares :: shares]  # so that arrays may count from 0 or from 1
    elsewhere = scores.unchanged(mine) if options.store else {}

    def inputs() -> list[str | Path]:
        return [*lineage(path), *dict.fromkeys(file for cell in cells for file in identities.files(cell))]

    protect = partial(require_replaceable, root, [path.stem, *grid.views], inputs, options.overwrite)
    protect()
    if pending := unfinished([cell for cell in mine if cell not in elsewhere], root, options.overwrite, identities):
        print(f"{len(mine) - len(pending)} of {len(mine)} cells are already finished.")
        run_cells(pending, root, options.jobs)
    with Lock(root / ".lock"):  # the last shard to end writes the whole comparison
        protect()
        (root / "cells").mkdir(exist_ok=True)  # it marks a benchmark's folder, even where every score was stored
        here = finished_runs(cells, root, changed := outdated(cells, root, identities))
        if options.store:
            scores.store(cells, here)
            others = scores.unchanged([cell for cell in cells if cell not in here])
            cells = [cell for cell in cells if cell not in others]
        found = others | here
        failures = publish(grid, path.stem, {x: found[x] for x in whole if x in found}, cells, root, changed)
    if any((root / cell.path / "wandb").is_dir() for cell in pending if cell not in failures):
        tables = (path for name in ("results", "ratios") if (path := root / f"{name}.csv").exists())
        log_tables("benchmark", root, {path.stem: pd.read_csv(path) for path in tables})
    for cell, cause in failures.items():
        print(f"Failed: {root / cell.path}: {cause}")
    print(f"Report: {(root / 'report.html').absolute()}")
    if failures.keys() & set(mine):
        raise SystemExit(1)

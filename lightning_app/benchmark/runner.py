"""Runs cells, each in a process of its own, so that one that fails or is killed takes no other with it."""

import json
import multiprocessing
import os
import shutil
import sys
from collections.abc import Iterable
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from tqdm import tqdm

from datamodules.errors import UserError
from datamodules.locks import Lock
from datamodules.storage import write_text, writing
from lightning_app.benchmark.grid import Cell
from lightning_app.config_files import read_config, split_configs
from lightning_app.run_folder import RunFolder

ARGUMENTS, FAILURE, LOG, _LOCK = "cell.json", "failed.txt", "log.txt", ".lock"
_SAVINGS = {name: f"--{name}=false" for name in ("pictures", "monitor")}  # no score depends on them
_PRELOADED = ["lightning_app.cli", "torch_geometric.nn", "torch.utils.tensorboard", "matplotlib.figure"]  # once for all


def _settings(arguments: Iterable[str]) -> tuple[str, ...]:
    return tuple(word for word in arguments if word not in _SAVINGS.values())


def _recorded(folder: Path) -> tuple[str, ...] | None:
    record = folder / ARGUMENTS
    return _settings(json.loads(record.read_text(encoding="utf-8"))) if record.exists() else None


def unfinished(cells: list[Cell], root: Path, overwrite: bool) -> list[Cell]:
    """The cells still to run. One that was begun with other settings starts anew; a finished one only if asked.

    A cell whose flags are those of a finished run in the folder, from any grid, takes a copy of that run.
    """
    changed = [cell for cell in cells if _recorded(root / cell.path) not in (None, _settings(cell.arguments))]
    if not overwrite and (done := [cell for cell in changed if RunFolder(root / cell.path).metrics.exists()]):
        raise UserError(
            f"this cell finished with other settings, as did {len(done) - 1} more",
            "choose another --run_dir, or add --overwrite to run the changed cells again",
            file=root / done[0].path,
        )
    for cell in changed:
        RunFolder(root / cell.path).clear()
    finished = {_recorded(run): run for run in root.glob("cells/*/*/*") if RunFolder(run).metrics.exists()}
    for cell in cells:
        if (twin := finished.get(_settings(cell.arguments))) and not RunFolder(root / cell.path).metrics.exists():
            _copy(RunFolder(twin), RunFolder(root / cell.path))
    return [cell for cell in cells if not RunFolder(root / cell.path).metrics.exists()]


def _copy(twin: RunFolder, run: RunFolder) -> None:
    """The scores go last, since they mark a run as finished."""
    with writing(run.path):
        run.path.mkdir(parents=True, exist_ok=True)
        with Lock(run.path / _LOCK):
            run.clear()
            (run.path / FAILURE).unlink(missing_ok=True)
            left_out = shutil.ignore_patterns(twin.metrics.name, _LOCK)
            shutil.copytree(twin.path, run.path, ignore=left_out, dirs_exist_ok=True)
            write_text(run.metrics, twin.metrics.read_text(encoding="utf-8"))


def run_cells(cells: list[Cell], root: Path, jobs: int) -> None:
    """Run up to `jobs` cells at a time, with the cores divided between them."""
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    context: Any = multiprocessing.get_context(method)
    context.set_forkserver_preload(_PRELOADED)
    threads = int(os.environ.get("OMP_NUM_THREADS") or max(1, (os.cpu_count() or 1) // jobs))
    waiting = list(reversed(cells))
    running: dict[Any, tuple[Any, Path]] = {}
    with tqdm(total=len(cells), unit="cell", desc="Benchmark") as progress:
        try:
            while waiting or running:
                while waiting and len(running) < jobs:
                    cell = waiting.pop()
                    with writing(folder := (root / cell.path).absolute()):
                        folder.mkdir(parents=True, exist_ok=True)
                    process = context.Process(target=_run_cell, args=(cell, folder, threads, dict(os.environ)))
                    process.start()
                    running[process.sentinel] = (process, folder)
                    progress.set_postfix_str(f"{cell.method} {cell.task} seed {cell.seed}")
                for sentinel in wait(list(running)):
                    process, folder = running.pop(sentinel)
                    process.join()
                    if not RunFolder(folder).metrics.exists():
                        write_text(folder / FAILURE, _cause(folder, process.exitcode))
                    progress.update()
        finally:
            for process, _ in running.values():
                process.terminate()


def _run_cell(cell: Cell, folder: Path, threads: int, environment: dict[str, str]) -> None:
    import torch

    from lightning_app.main import main

    os.environ.clear()
    os.environ.update(environment)
    os.environ.pop("SLURM_NTASKS", None)  # the other tasks of a job are no ranks of this cell
    torch.set_num_threads(threads)
    run = RunFolder(folder)
    with Lock(folder / _LOCK), (folder / LOG).open("ab") as log:  # a killed benchmark's cell may still be running
        if run.metrics.exists():
            return
        for stream in (1, 2):
            os.dup2(log.fileno(), stream)
        (folder / FAILURE).unlink(missing_ok=True)
        write_text(folder / ARGUMENTS, json.dumps(cell.arguments))
        start = [f"--ckpt_path={run.last}"] if run.last.exists() else [*_savings(cell), *cell.arguments, "--overwrite"]
        sys.argv[1:] = ["fit", *start, "--trainer.enable_progress_bar=false", f"--run_dir={folder}"]  # DDP reruns argv
        sys.exit(main())


def _savings(cell: Cell) -> list[str]:
    """Flags that switch off what the cell's config files do not ask for. Its own flags follow them, and win."""
    asked = {key for file in split_configs(list(cell.arguments))[0] for key in read_config(file)}
    return [flag for name, flag in _SAVINGS.items() if name not in asked]


def _cause(folder: Path, status: int) -> str:
    log = (folder / LOG).read_text(encoding="utf-8", errors="replace").strip() if (folder / LOG).exists() else ""
    if status == 2:
        return " ".join(log.rpartition("Error: ")[2].split())
    if status < 0:
        return f"killed by signal {-status}, perhaps for lack of memory"
    return f"ended with status {status} and no scores: {log.splitlines()[-1] if log else ''}"

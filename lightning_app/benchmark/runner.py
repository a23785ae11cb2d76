"""Runs cells, each in a process of its own, so that one that fails or is killed takes no other with it."""

import json
import multiprocessing
import os
import sys
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from filelock import FileLock
from tqdm import tqdm

from datamodules.errors import UserError
from datamodules.storage import write_text, writing
from lightning_app.benchmark.grid import Cell
from lightning_app.run_folder import RunFolder

ARGUMENTS, FAILURE, LOG = "cell.json", "failed.txt", "log.txt"


def _has_other_settings(cell: Cell, root: Path) -> bool:
    record = root / cell.path / ARGUMENTS
    return record.exists() and json.loads(record.read_text(encoding="utf-8")) != list(cell.arguments)


def unfinished(cells: list[Cell], root: Path, overwrite: bool) -> list[Cell]:
    """The cells still to run. One that was begun with other settings starts anew; a finished one only if asked."""
    changed = [cell for cell in cells if _has_other_settings(cell, root)]
    if not overwrite and (done := [cell for cell in changed if RunFolder(root / cell.path).metrics.exists()]):
        raise UserError(
            f"this cell finished with other settings, as did {len(done) - 1} more",
            "choose another --run_dir, or add --overwrite to run the changed cells again",
            file=root / done[0].path,
        )
    for cell in changed:
        RunFolder(root / cell.path).clear()
    return [cell for cell in cells if not RunFolder(root / cell.path).metrics.exists()]


def run_cells(cells: list[Cell], root: Path, jobs: int) -> None:
    """Run up to `jobs` cells at a time, with the cores divided between them."""
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    context: Any = multiprocessing.get_context(method)
    context.set_forkserver_preload(["lightning_app.cli", "torch_geometric.nn", "matplotlib.figure"])  # once for all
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
    torch.set_num_threads(threads)
    run = RunFolder(folder)
    with FileLock(folder / ".lock"), (folder / LOG).open("a") as log:  # a killed benchmark's cell may still be running
        if run.metrics.exists():
            return
        for stream in (1, 2):
            os.dup2(log.fileno(), stream)
        (folder / FAILURE).unlink(missing_ok=True)
        write_text(folder / ARGUMENTS, json.dumps(cell.arguments))
        start = [f"--ckpt_path={run.last}"] if run.last.exists() else [*cell.arguments, "--overwrite"]
        sys.argv[1:] = ["fit", *start, "--trainer.enable_progress_bar=false", f"--run_dir={folder}"]  # DDP reruns argv
        sys.exit(main())


def _cause(folder: Path, status: int) -> str:
    log = (folder / LOG).read_text(encoding="utf-8", errors="replace").strip() if (folder / LOG).exists() else ""
    if status == 2:
        return " ".join(log.rpartition("Error: ")[2].split())
    if status < 0:
        return f"killed by signal {-status}, perhaps for lack of memory"
    return f"ended with status {status} and no scores: {log.splitlines()[-1] if log else ''}"

"""Runs cells, each in a process of its own, so that one that fails or is killed takes no other with it."""

import json
import multiprocessing
import os
import shutil
import sys
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from tqdm import tqdm

from datamodules.errors import UserError
from datamodules.machine.locks import Lock
from datamodules.machine.storage import write_text, writing
from lightning_app.benchmark.cell_identity import ARGUMENTS, IDENTITY, Identities, fit_flags, recorded
from lightning_app.benchmark.grid import Cell
from lightning_app.run.dashboard import labels
from lightning_app.run.folder import RunFolder
from lightning_app.shadowing import working_folder_importable

FAILURE, LOG, _LOCK = "failed.txt", "log.txt", ".lock"
_PRELOADED = [
    "lightning_app.cli.lightning_cli",
    "torch_geometric.nn",
    "torch.utils.tensorboard",
    "matplotlib.figure",
]  # once for all


def unfinished(cells: list[Cell], root: Path, overwrite: bool, identities: Identities) -> list[Cell]:
    """The cells still to run. One that finished with other inputs or settings is run again only if asked.

    A cell that has the identity of a finished run in the folder, from any grid, takes a copy of that run.
    """
    done = [cell for cell in cells if RunFolder(root / cell.path).metrics.exists()]
    changed = {cell: found for cell in done if (found := identities.changes(cell, root / cell.path))}
    if changed and not overwrite:
        cell, found = next(iter(changed.items()))
        raise UserError(
            f"this cell finished with other settings or inputs, as did {len(changed) - 1} more: it differs in "
            + ", ".join(found[:5]),
            "choose another --run_dir, or add --overwrite to run the changed cells again",
            file=root / cell.path,
        )
    for cell in changed:
        RunFolder(root / cell.path).clear()
    finished = [run for run in sorted(root.glob("cells/*/*/*")) if RunFolder(run).metrics.exists()]
    for cell in (cell for cell in cells if cell in changed or cell not in done):
        with suppress(UserError):  # the cell will fail with that error, and be listed
            if twin := _twin(cell, finished, identities):
                _copy(RunFolder(twin), RunFolder(root / cell.path))
    return [cell for cell in cells if not RunFolder(root / cell.path).metrics.exists()]


def _twin(cell: Cell, finished: list[Path], identities: Identities) -> Path | None:
    for run in (run for run in finished if run.name == cell.path.name):
        if (before := recorded(run, IDENTITY)) is not None:
            if before == identities.of(cell):
                return run
        elif recorded(run, ARGUMENTS) == list(cell.arguments) and not identities.changes(cell, run):
            return run
    return None


def outdated(cells: list[Cell], root: Path, identities: Identities) -> dict[Cell, str]:
    """The finished cells whose scores must stay out of the tables, and why.

    They are those of other shards, and those whose inputs changed while the benchmark ran.
    """
    found = {}
    for cell in (cell for cell in cells if RunFolder(root / cell.path).metrics.exists()):
        try:
            if changed := identities.changes(cell, root / cell.path):
                found[cell] = f"it finished, but differs in {', '.join(changed[:5])}; --overwrite runs it again"
        except UserError as error:
            found[cell] = f"it finished, but its inputs cannot be read: {error.cause}"
    return found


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
    import torch

    # An import may start a GPU's driver, which a forked process then cannot use.
    forks = "forkserver" in multiprocessing.get_all_start_methods() and not torch.accelerator.is_available()
    context: Any = multiprocessing.get_context("forkserver" if forks else "spawn")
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
                    process = context.Process(target=_run_cell, args=(cell, folder, threads, _variables(cell, root)))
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


def _variables(cell: Cell, root: Path) -> dict[str, str]:
    """This process's, with the cell's labels for wandb."""
    ours = labels("benchmark", root, *filter(None, [cell.task]), cell.method, f"seed {cell.seed}")
    tags = ",".join([ours["WANDB_TAGS"], *filter(None, [os.environ.get("WANDB_TAGS")])])
    return ours | dict(os.environ) | {"WANDB_TAGS": tags}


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
        start = _start(cell, run)
        sys.argv[1:] = ["fit", *start, "--trainer.enable_progress_bar=false", f"--run_dir={folder}"]  # DDP reruns argv
        sys.exit(main())


def _start(cell: Cell, run: RunFolder) -> list[str]:
    """Record what the cell reads, and return the flags that resume its own work or begin it anew."""
    identities = Identities()
    try:
        with working_folder_importable():
            identities.of(cell)
            if run.last.exists() and not identities.changes(cell, run.path):
                return [f"--ckpt_path={run.last}"]
        run.clear()
        identities.record(cell, run.path)
        write_text(run.path / ARGUMENTS, json.dumps(cell.arguments))
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    return [*fit_flags(cell), "--overwrite"]


def _cause(folder: Path, status: int) -> str:
    log = (folder / LOG).read_text(encoding="utf-8", errors="replace").strip() if (folder / LOG).exists() else ""
    if status == 2:
        return " ".join(log.rpartition("Error: ")[2].split())
    if status < 0:
        return f"killed by signal {-status}, perhaps for lack of memory"
    return f"ended with status {status} and no scores: {log.splitlines()[-1] if log else ''}"

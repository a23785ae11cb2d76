"""Slow, independent simulations: run in parallel, and each kept in a file of its own as soon as it ends."""

import multiprocessing
import os
import signal
import threading
import zipfile
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np

from datamodules.machine.locks import Lock
from datamodules.machine.storage import atomic, writable_folder, writing

Trial = dict[str, np.ndarray]


def cached_trials(
    run: Callable[[int], Trial], numbers: Iterable[int], root: Path, name: str, workers: int | None = None
) -> list[Trial]:
    """The result of `run` for each number. Of several processes that ask at once, one simulates and the others wait.

    Args:
        run: A picklable function whose result depends on the number alone.
        numbers: The trials that are wanted.
        root: The data root. It may be read-only.
        name: The folder under it, which must differ whenever `run` does.
        workers: How many processes to use. By default one for each core.
    """
    found = {number: _read(root / name, number) for number in numbers}
    if not all(found.values()):
        from tqdm import tqdm

        folder = writable_folder(root, name)
        with writing(folder), Lock(folder / ".lock"):
            found = {number: trial or _read(folder, number) for number, trial in found.items()}
            missing = [number for number, trial in found.items() if not trial]
            done, title = len(found) - len(missing), f"Simulating into {folder}"
            with closing(_in_parallel(run, missing, workers or _cores())) as results:
                progress = tqdm(results, title, len(found), initial=done, unit="trial", disable=not missing)
                for trial, number in zip(progress, missing, strict=True):
                    with atomic(_file(folder, number)) as scratch:
                        np.savez(scratch, **trial)  # type: ignore[arg-type]
                    found[number] = trial
    return list(found.values())


def _file(folder: Path, number: int) -> Path:
    return folder / f"{number:05}.npz"


def _read(folder: Path, number: int) -> Trial:
    """A kept trial; empty if it is absent or damaged."""
    try:
        with _file(folder, number).open("rb") as file:
            return dict(np.lib.npyio.NpzFile(file))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return {}


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_parallel(run: Callable[[int], Trial], numbers: list[int], workers: int) -> Generator[Trial, None, None]:
    if (workers := min(workers, len(numbers))) <= 1:
        yield from map(run, numbers)
        return
    pool = ProcessPoolExecutor(workers, initializer=_follow_parent)
    try:
        yield from pool.map(run, numbers)
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it: an orphaned worker would wait for ever, and keep the lock."""

    def watch() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()

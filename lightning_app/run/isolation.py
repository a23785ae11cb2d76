"""Running Lightning inside a caller's program, and leaving the process as it was found."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.seed import isolate_rng

from datamodules.machine.memory import memory_explained
from lightning_app.shadowing import working_folder_importable

_VARIABLES = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS", "CUBLAS_WORKSPACE_CONFIG")
_ONE_AT_A_TIME = threading.RLock()  # the generators and switches below belong to the whole process


@contextmanager
def own_random_state() -> Iterator[None]:
    """Put back the state of Python's, NumPy's and torch's generators. Other threads wait for their turn."""
    with _ONE_AT_A_TIME, isolate_rng(include_cuda=torch.cuda.is_initialized()):
        yield


@contextmanager
def isolated() -> Iterator[None]:
    """Also put back the seed's variables, torch's switches, the import path and Lightning's rank.

    A failed allocation comes out as a UserError.
    """
    with own_random_state(), working_folder_importable(), memory_explained():
        variables = {name: os.environ.get(name) for name in _VARIABLES}
        deterministic = torch.are_deterministic_algorithms_enabled()
        warn_only, benchmark = torch.is_deterministic_algorithms_warn_only_enabled(), torch.backends.cudnn.benchmark
        rank = rank_zero_only.rank  # type: ignore[attr-defined]
        try:
            yield
        except SystemExit as stop:
            if stop.code == 130:  # Lightning ends the program on Ctrl-C, which a notebook must outlive
                raise KeyboardInterrupt from None
            raise
        finally:
            for name, value in variables.items():
                os.environ.pop(name, None)
                os.environ.update({} if value is None else {name: value})
            if torch.are_deterministic_algorithms_enabled() != deterministic:
                torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
            torch.backends.cudnn.benchmark = benchmark
            rank_zero_only.rank = rank  # type: ignore[attr-defined]

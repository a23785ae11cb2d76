"""The SLURM or torchrun job that this process is part of, as its variables describe it."""

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities import rank_zero_only

from lightning_app.signals import handling


def job_id() -> str | None:
    """SLURM's name for the job, which stays the same when it is requeued."""
    array, task = (os.environ.get(f"SLURM_ARRAY_{name}_ID") for name in ("JOB", "TASK"))
    return f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID")


def restarts() -> int:
    """How often SLURM has requeued the job."""
    return int(os.environ.get("SLURM_RESTART_COUNT", 0))


def job_shape() -> dict[str, int]:
    """The Trainer's `num_nodes` and `devices`, where srun or torchrun has started this process among others."""
    variables = os.environ
    if TorchElasticEnvironment.detect():
        ranks = int(variables.get("WORLD_SIZE", 1))
        nodes = ranks // int(variables.get("LOCAL_WORLD_SIZE", ranks))
    elif SLURMEnvironment.detect() and not _in_batch_script():
        ranks, nodes = int(variables["SLURM_NTASKS"]), int(variables.get("SLURM_NNODES", 1))
    else:
        return {}
    return {"num_nodes": nodes, "devices": max(1, ranks // nodes)} if ranks > 1 else {}


def is_lone_task() -> bool:
    """Whether this is the only process that SLURM has started. Lightning would wait for it to start the others."""
    return SLURMEnvironment.detect() and not TorchElasticEnvironment.detect() and not job_shape()


def _in_batch_script() -> bool:
    """The script's own shell has the variables of all the job's tasks, though only srun starts them."""
    return "SLURM_PROCID" not in os.environ or (
        os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    )


@contextmanager
def requeue_on_signal(plugins: list[Any], is_stuck: Callable[[], bool]) -> Iterator[list[int]]:
    """On SLURM's warning of the time limit, requeue the job and stop. Yield the list of the warnings heard.

    Args:
        plugins: The Trainer's. A SLURMEnvironment among them may name another signal than SIGUSR1, or none.
        is_stuck: Whether another attempt would only repeat this one.
    """
    heard: list[int] = []
    given = next((each for each in plugins if isinstance(each, SLURMEnvironment)), None)
    number = getattr(signal, "SIGUSR1", None) if given is None else given.auto_requeue and given.requeue_signal
    if not (job := job_id()) or not number or signal.getsignal(number) != signal.SIG_DFL:
        yield heard
        return

    def requeue(number: int, frame: Any) -> None:
        heard.append(number)
        if rank_zero_only.rank != 0:  # type: ignore[attr-defined]
            return
        failure = "it has finished no epoch or stage since its last start" if is_stuck() else _scontrol_requeue(job)
        if failure:
            print(f"\nJob {job} is not requeued, and goes on until its time limit: {failure}.", file=sys.stderr)
        else:
            print(f"\nJob {job} is requeued.", file=sys.stderr)
            signal.raise_signal(signal.SIGTERM)

    with handling(number, requeue):
        yield heard


def _scontrol_requeue(job: str) -> str | None:
    """Requeue a job, or say why that failed."""
    try:
        status = subprocess.run(["scontrol", "requeue", job], timeout=60, check=False).returncode
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"scontrol could not be run ({error})"
    return f"scontrol ended with status {status}" if status else None

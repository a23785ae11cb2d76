"""The SLURM or torchrun job that this process is part of, as its variables describe it."""

import os
import re
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import psutil
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities import rank_zero_only

from datamodules.errors import UserError
from lightning_app.cluster.signals import handling

_STEPS_OF_SRUN = range(0xFFFFFFF0)  # the higher numbers stand for the batch script, the shell of salloc and ssh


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
    elif _is_task_of_srun():
        ranks, nodes = int(variables["SLURM_NTASKS"]), int(variables.get("SLURM_NNODES", 1))
    else:
        return {}
    return {"num_nodes": nodes, "devices": max(1, ranks // nodes)} if ranks > 1 else {}


def job_environment() -> list[ClusterEnvironment]:
    """The Trainer's plugin under SLURM. Lightning would choose by the job's name, and not by who started the tasks."""
    if "SLURM_NTASKS" not in os.environ or TorchElasticEnvironment.detect():
        return []
    return [_Tasks() if job_shape() else LightningEnvironment()]  # the latter starts any other ranks itself


class _Tasks(SLURMEnvironment):
    """The tasks of srun as ranks, whether or not --ntasks-per-node has placed them."""

    def __init__(self) -> None:  # Lightning's refuses --ntasks
        self.auto_requeue, self.requeue_signal = False, None  # `requeue_on_signal` does that

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        shape, tasks = job_shape(), self.world_size()
        placed = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")  # as in 4(x2), or 3,1
        if len(set(re.findall(r"(?:^|,)(\d+)", placed))) > 1 or tasks % shape["num_nodes"]:
            raise UserError(
                f"srun has spread {tasks} tasks unevenly over {shape['num_nodes']} nodes",
                "give srun --nodes and --ntasks-per-node in place of --ntasks",
            )
        if shape != {"num_nodes": num_nodes, "devices": num_devices}:
            raise ValueError(
                f"the run asks for {num_nodes} nodes of {num_devices} devices, and srun has started "
                f"{shape['num_nodes']} of {shape['devices']} tasks"
            )


def _is_task_of_srun() -> bool:
    """The shell of a job, interactive or not, has the variables of all its tasks, though only srun starts them."""
    variables = os.environ
    if not {"SLURM_NTASKS", "SLURM_PROCID"} <= variables.keys():
        return False
    if variables.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in variables:
        return False
    if int(variables.get("SLURM_STEP_ID", 0)) not in _STEPS_OF_SRUN:
        return False
    if "NODE_RANK" in variables and not SLURMEnvironment.detect():  # Lightning's way to join the machines by hand
        return False
    # What the shell of `srun --pty` starts has its terminal. The tasks of a further srun inherit only the variable.
    in_shell = "SLURM_PTY_PORT" in variables and variables.get("SLURM_TASK_PID") != str(os.getpid())
    return not (in_shell and psutil.Process().terminal())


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

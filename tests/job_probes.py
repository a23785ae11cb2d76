"""A model that signals its own process at a chosen batch, and stand-ins for what SLURM gives a job."""

import os
import signal
import sys
from collections import Counter
from pathlib import Path

import torch

from tests.own_model import Linear
from tests.support import weights_of

BATCHES = Counter()  # that `Signalled` has been given, by stage


class Signalled(Linear):
    """Draws random numbers in training. $SIGNAL_AT, such as "validate 2 SIGTERM 0", is a stage, batch, signal and rank.

    The variable is no part of the config, so the same command can be run with and without it.
    """

    def forward(self, batch):
        if (trainer := self._trainer) is not None and trainer.state.stage is not None:
            stage = "refit" if trainer.training and trainer.checkpoint_callback is None else trainer.state.stage.value
            BATCHES[stage] += 1
            at, count, name, *ranks = os.environ.get("SIGNAL_AT", "never 0 -").split()
            if (at, int(count)) == (stage, BATCHES[stage]) and (not ranks or str(trainer.global_rank) in ranks):
                signal.raise_signal(getattr(signal, name))
        return super().forward(batch) + self.training * torch.randn(1)


def slurm_variables(nodes=1, node=0, restarts=0, job="4242"):
    """What srun sets for a job with one task on each node."""
    found = {"JOB_ID": job, "JOB_NAME": "fit", "STEP_ID": 0, "NODELIST": "127.0.0.1", "NNODES": nodes, "NTASKS": nodes}
    found |= {"NTASKS_PER_NODE": 1, "PROCID": node, "NODEID": node, "LOCALID": 0, "RESTART_COUNT": restarts}
    return {f"SLURM_{name}": str(value) for name, value in found.items()}


def stand_in_scontrol(folder, status=0):
    """Write an `scontrol` that notes its arguments in scontrol.txt. Return a PATH that finds it first."""
    (script := folder / "bin/scontrol").parent.mkdir(exist_ok=True)
    script.write_text(f'#!/bin/sh\necho "$@" >> "{folder}/scontrol.txt"\nexit {status}\n')
    script.chmod(0o755)
    return os.pathsep.join([str(script.parent), str(Path(sys.executable).parent), os.environ["PATH"]])


def assert_same_checkpoints(run, other, names=("best", "last")):
    for name in names:
        ours, theirs = (weights_of(f"{folder}/checkpoints/{name}.ckpt") for folder in (run, other))
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}

"""Runs that are killed, interrupted or spread over machines."""

import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch

from lightning_app.run.checkpoint_io import read_checkpoint
from tests.job_probes import assert_same_checkpoints
from tests.support import COMMAND, QUIET, free_port, metrics_of, tiny_series, weights_of, write_files

LAST, BEST = Path("run/checkpoints/last.ckpt"), Path("run/checkpoints/best.ckpt")
FIT = ["--model=tests.probes.Noisy", "--model.scheduler=WarmupCosine", "--data.batch_size=16", "--patience=null"]
FIT += ["--test_after_fit=false", "--trainer.logger=false"]


def start(arguments, stall=False):
    """The command in a process that can be killed, forked from a server that has the imports."""
    from tests.probes import run_command

    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_app.cli.lightning_cli"])
    process = context.Process(target=run_command, args=(["fit", *QUIET, *arguments], stall))
    process.start()
    return process


def wait_for(condition, process):
    while not condition():
        assert process.is_alive() if hasattr(process, "is_alive") else process.poll() is None
        time.sleep(0.005)


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.long
def test_kills_at_random_moments_leave_whole_checkpoints_that_resume_exactly(shiftcast, tmp_path, kills):
    flags, rng = [*FIT, *write_files(tmp_path), f"--trainer.max_epochs={10 * kills}"], random.Random(0)
    shiftcast("fit", *flags, "--run_dir=unbroken")
    for kill in range(kills):
        before, during_write = LAST.exists() and LAST.stat().st_mtime_ns, kill % 2 == 1
        process = start([f"--ckpt_path={LAST}"] if before else [*flags, "--run_dir=run"], stall=during_write)
        if during_write:
            wait_for(lambda pid=process.pid: Path(f"stalled-{pid}").exists(), process)
        else:
            wait_for(lambda before=before: LAST.exists() and LAST.stat().st_mtime_ns != before, process)
            time.sleep(rng.uniform(0, 0.08))
        process.kill()
        process.join()
        assert not during_write or list(LAST.parent.glob(".partial-*"))
        assert all(read_checkpoint(path)["state_dict"] for path in (LAST, *LAST.parent.glob("best.ckpt")))
    shiftcast("fit", f"--ckpt_path={LAST}")
    assert_same_checkpoints("run", "unbroken")
    assert {path.name for path in LAST.parent.iterdir()} == {"best.ckpt", "last.ckpt", "final.ckpt"}


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_leaves_a_resumable_run_and_says_how(shiftcast, tmp_path, number, status):
    process = start([*FIT, *write_files(tmp_path), "--trainer.max_epochs=100000", "--run_dir=run"])
    wait_for(BEST.exists, process)
    os.kill(process.pid, number)
    process.join()
    assert process.exitcode == status
    assert f"shiftcast fit --ckpt_path {LAST}" in Path("stderr.txt").read_text()
    epochs = read_checkpoint(LAST)["epoch"] + 3
    shiftcast("fit", f"--ckpt_path={LAST}", f"--trainer.max_epochs={epochs}")
    assert read_checkpoint(LAST)["epoch"] == epochs - 1


@pytest.mark.slow
def test_a_dead_rank_ends_the_run_with_a_message_and_a_whole_checkpoint(tmp_path):
    flags = ["--model=RDGCN", *write_files(tmp_path), "--trainer.max_epochs=100000", "--patience=null", "--run_dir=run"]
    process = subprocess.Popen(
        [COMMAND, "fit", *flags, *QUIET, "--trainer.devices=2"], stderr=subprocess.PIPE, text=True
    )
    try:
        wait_for(BEST.exists, process)
        psutil.Process(process.pid).children()[0].kill()
        message = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert "lost contact with another rank" in message
    assert "Traceback" not in message
    assert process.returncode != 0
    assert read_checkpoint(LAST)["global_step"] > 0


@pytest.mark.slow
def test_two_torchrun_agents_make_the_updates_of_one_process(shiftcast, tmp_path):
    files = write_files(tmp_path, tiny_series(gaps=0.3))
    flags = ["--model=RDGCN", "--model.optimizer=SGD", *files, "--trainer.max_epochs=2", "--pictures=false"]
    shiftcast("fit", *flags, "--data.batch_size=22", "--run_dir=one")  # the last batch has one window for two ranks
    agent = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1", "--no-python"]
    agent += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={free_port()}"]
    ranks = [*QUIET, "--trainer.num_nodes=2", "--trainer.devices=1", "--trainer.strategy=ddp", "--data.batch_size=11"]
    agents = [subprocess.Popen([*agent, f"--node-rank={node}", COMMAND, "fit", *flags, *ranks]) for node in range(2)]
    try:
        assert [each.wait(600) for each in agents] == [0, 0]
    finally:
        for each in agents:
            each.kill()
    (run,) = Path("runs").glob("*/*")
    ours, theirs = (weights_of(f"{folder}/checkpoints/last.ckpt") for folder in (run, "one"))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-6)
    assert metrics_of(run)["domains"]["overall"]["mae"] == pytest.approx(metrics_of("one")["domains"]["overall"]["mae"])

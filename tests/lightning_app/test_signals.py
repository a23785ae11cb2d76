"""SIGTERM in every stage, in one process and in several."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.job_probes import BATCHES, contents
from tests.support import COMMAND, QUIET

ROOT = str(Path(__file__).parents[2])


@pytest.mark.long
def test_sigterm_stops_every_stage_in_its_batch_and_leaves_no_file(shiftcast, fit, stopped):
    shiftcast(*fit, "--trainer.max_epochs=1", "--intervals=0.9", "--test_after_fit=false", "--run_dir=run")
    Path("forecast.csv").write_text(earlier := "origin,time,node,channel,step,forecast\n")
    before, given = contents("run"), ["--ckpt_path=run/checkpoints/best.ckpt", "--data.batch_size=2"]
    for stage, *line in (
        ["validate", "fit", "--ckpt_path=run/checkpoints/last.ckpt", "--trainer.max_epochs=2", given[1]],
        ["validate", "validate", *given],
        ["test", "test", *given, "--run_dir=scores"],
        ["predict", "predict", *given, "--backtest"],
        ["predict", "predict", *given, "--lead_in=20"],  # these batches come before Lightning's first
    ):
        stopped(f"{stage} 3 SIGTERM", *line)
        assert BATCHES[stage] == 3, line
    assert before.items() <= contents("run").items()
    assert Path("forecast.csv").read_text() == earlier
    assert not [*Path().rglob(".partial-*"), *Path().rglob("metrics.json"), *Path().rglob(".running")]


def test_a_programs_own_handler_is_called_and_put_back(fit, stopped):
    calls = []
    signal.signal(signal.SIGTERM, own := lambda *_: calls.append(BATCHES["train"]))
    stopped("train 2 SIGTERM", *fit)
    assert (calls, signal.getsignal(signal.SIGTERM)) == ([2], own)


def test_a_process_that_python_cannot_interrupt_still_ends_without_a_partial_file():
    script = """
import hashlib, os, pathlib, signal, threading
from datamodules.machine.storage import atomic
from lightning_app.cluster import signals
signals.GRACE_SECONDS = 0.05
signals.watch_process()
with atomic(pathlib.Path("forecast.csv")) as scratch:
    scratch.write_text("half")
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGTERM)).start()
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)  # many minutes in one call
"""
    ended = subprocess.run([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": ROOT}, timeout=60)
    assert (ended.returncode, list(Path().iterdir())) == (143, [])


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 1])
def test_sigterm_to_one_rank_in_validation_stops_both(fit, rank):
    line = [COMMAND, *fit, *QUIET, "--trainer.devices=2", "--data.batch_size=2", "--run_dir=run"]
    variables = os.environ | {"SIGNAL_AT": f"validate 7 SIGTERM {rank}", "PYTHONPATH": ROOT}  # in the second epoch
    process = subprocess.Popen(line, env=variables, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        message = process.communicate(timeout=600)[1]  # the pipe closes when every rank has ended
    finally:
        for each in psutil.Process(process.pid).children() if process.poll() is None else ():
            each.kill()
        process.kill()
    assert (process.returncode, message.count("Stopped. Resume"), "Traceback" in message) == (143, 1, False), message
    assert {path.name for path in Path("run/checkpoints").iterdir()} == {"best.ckpt", "last.ckpt"}

"""Jobs of several nodes, and checkpoints that move between machines."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest
import torch
import yaml
from lightning.pytorch.utilities import rank_zero_only

import shiftcast as sc
from datamodules.errors import UserError
from lightning_app.cluster.job import job_shape
from lightning_app.cluster.ranks import Ranks
from tests.job_probes import assert_same_checkpoints, slurm_variables, stand_in_scontrol
from tests.support import QUIET, free_port, metrics_of

BEST = "--ckpt_path=run/checkpoints/best.ckpt"
GPUS = {"accelerator": "gpu", "devices": -1, "strategy": "ddp", "num_nodes": 2, "precision": "bf16-mixed"}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "a", "WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4"}
SRUN = slurm_variables(nodes=2) | {"SLURM_NTASKS": "8", "SLURM_NTASKS_PER_NODE": "4", "ENVIRONMENT": "BATCH"}
SCRIPT = {name: value for name, value in SRUN.items() if name != "SLURM_STEP_ID"}  # the job's own shell


@pytest.mark.parametrize(("variables", "shape"), [(SRUN, (2, 4)), (TORCHRUN, (2, 4)), (SCRIPT, (1, "auto"))])
def test_the_nodes_and_devices_follow_the_job(shiftcast, monkeypatch, capsys, variables, shape):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit, match="0"):
        shiftcast("test", "--model=Drift", "--print_config")
    trainer = yaml.safe_load(capsys.readouterr().out)["trainer"]
    assert (trainer["num_nodes"], trainer["devices"]) == shape


NTASKS = {name: value for name, value in slurm_variables().items() if "PER_NODE" not in name}
NTASKS |= {"SLURM_NTASKS": "2", "SLURM_PROCID": "1", "SLURM_LOCALID": "1", "SLURM_STEP_TASKS_PER_NODE": "2"}
PTY = {"SLURM_JOB_NAME": "bash", "SLURM_PTY_PORT": "1", "SLURM_TASK_PID": "1"}


def ranks_in(monkeypatch, variables, terminal=None):
    monkeypatch.setattr(psutil.Process, "terminal", lambda process: terminal)
    monkeypatch.setattr(rank_zero_only, "rank", 0)  # to have it put back
    for name, value in (NTASKS | variables).items():
        monkeypatch.setenv(name, value)
    ranks = Ranks({"accelerator": "cpu"} | job_shape())
    return ranks.rank, ranks.count


@pytest.mark.parametrize(
    ("variables", "terminal", "joined"),
    [
        ({}, None, True),
        ({"SLURM_NTASKS_PER_NODE": "4"}, None, True),  # the allocation's, of which this step takes two
        ({"SLURM_JOB_NAME": "bash"}, None, True),
        (PTY, None, True),  # srun, from an interactive shell
        (PTY, "/dev/pts/0", False),  # that shell itself
        (PTY | {"SLURM_JOB_NAME": "zsh"}, "/dev/pts/0", False),
        ({"SLURM_JOB_NAME": "interactive", "SLURM_STEP_ID": "4294967290"}, None, False),  # the shell of salloc
    ],
)
def test_the_tasks_of_srun_are_joined_whatever_the_jobs_name_and_flags(monkeypatch, variables, terminal, joined):
    assert ranks_in(monkeypatch, variables, terminal) == ((1, 2) if joined else (0, 1))


def test_tasks_that_are_spread_unevenly_are_refused(monkeypatch):
    with pytest.raises(UserError, match=r"(?s)unevenly.*--ntasks-per-node"):
        ranks_in(monkeypatch, {"SLURM_NTASKS": "4", "SLURM_NNODES": "2", "SLURM_STEP_TASKS_PER_NODE": "3,1"})


def test_devices_that_do_not_match_the_job_are_refused_in_words(shiftcast, fit, slurm):
    slurm(nodes=2)
    assert "follow the job" in shiftcast(*fit, "--trainer.devices=2", "--run_dir=run", status=2)
    assert not Path("run").exists()


def test_training_on_a_cpu_leaves_out_the_settings_of_a_checkpoints_gpus(shiftcast, capsys):
    saved = torch.load(Path(__file__).parents[1] / "fixtures/format-1/RDGCN/checkpoints/best.ckpt")
    saved["shiftcast"]["config"]["trainer"] |= GPUS
    torch.save(saved, "gpus.ckpt")
    with pytest.raises(SystemExit, match="0"):
        shiftcast("fit", "--ckpt_path=gpus.ckpt", "--print_config")
    trainer = yaml.safe_load(capsys.readouterr().out)["trainer"]
    assert [trainer[key] for key in GPUS] == ["cpu", "auto", "auto", 1, None]


@pytest.mark.slow
def test_a_checkpoint_from_gpus_runs_on_a_cpu_in_full_precision(shiftcast, fit):
    shiftcast(*fit, "--trainer.max_epochs=1", "--refit=false", "--run_dir=run")
    expected = sc.load("run").predict()
    saved = torch.load("run/checkpoints/last.ckpt")
    saved.pop("run", None)  # as the release wrote it
    saved["shiftcast"]["config"]["trainer"] |= GPUS
    torch.save(saved, "named.ckpt")
    saved["shiftcast"]["config"]["trainer"] |= {"accelerator": "auto", "devices": 4, "num_nodes": 1}
    torch.save(saved | {"run": {"device": "cuda"}}, "automatic.ckpt")

    assert "leaves out its precision bf16-mixed" in shiftcast("test", "--ckpt_path=named.ckpt", "--run_dir=again")
    assert metrics_of("again")["domains"] == metrics_of("run")["domains"]
    for file in ("named.ckpt", "automatic.ckpt"):
        pd.testing.assert_frame_equal(sc.load(file).predict(), expected)
        pd.testing.assert_frame_equal(sc.load(file).predict(trainer={"deterministic": False}), expected)
    for start in ("--ckpt_path=named.ckpt", "--init_from=automatic.ckpt"):
        shiftcast("fit", start, "--trainer.max_epochs=2", "--test_after_fit=false", "--run_dir=on", "--overwrite")
        assert set(yaml.safe_load(Path("on/config.yaml").read_text())["trainer"]) & set(GPUS) == {"accelerator"}


# Runs command lines in turn as one task of a job, so that imports are paid once, and saves their statuses.
TASK = """
import json, os, sys
from lightning_app.main import main
from tests.job_probes import BATCHES
statuses = []
for variables, line in json.loads(sys.argv[1]):
    os.environ.update(variables)
    BATCHES.clear()
    try:
        statuses.append(main(line))
    except SystemExit as stop:
        statuses.append(stop.code)
with open(f"statuses-{os.environ['SLURM_PROCID']}.json", "w") as file:
    json.dump(statuses, file)
"""


def srun(folder, *steps, restarts=0):
    """Run (variables, command line) pairs in a job of two nodes. Return each task's statuses."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "PATH": stand_in_scontrol(folder)}
    shared["PYTHONPATH"] = str(Path(__file__).parents[2])
    line = [sys.executable, "-c", TASK, json.dumps([(variables, [*line, *QUIET]) for variables, line in steps])]
    tasks = [subprocess.Popen(line, env=os.environ | shared | slurm_variables(2, node, restarts)) for node in range(2)]
    try:
        for task in tasks:
            task.wait(900)
    finally:
        for task in tasks:
            task.kill()
    return [json.loads(Path(f"statuses-{node}.json").read_text()) for node in range(2)]


@pytest.mark.slow
def test_a_job_of_two_nodes_tests_predicts_is_refused_and_is_requeued_as_one(shiftcast, fit, tmp_path):
    shiftcast(*fit, "--run_dir=run")
    shiftcast("predict", BEST, "--backtest", "--output=one.csv")
    fit += ["--data.batch_size=16"]
    lines = [["test", BEST, "--run_dir=scores"], ["validate", BEST, "--run_dir=loss"], ["predict", BEST, "--backtest"]]
    lines += [["test", BEST, "--run_dir=scores"], [*fit, "--run_dir=unbroken"]]
    steps = [*(({}, line) for line in lines), ({"SIGNAL_AT": "train 5 SIGUSR1"}, fit)]
    assert srun(tmp_path, *steps) == [[0, 0, 0, 2, 0, 143]] * 2
    assert Path("scontrol.txt").read_text() == "requeue 4242\n"
    ours, theirs = (metrics_of(run)["domains"]["overall"] for run in ("scores", "run"))
    assert (ours["count"], ours["mae"]) == (theirs["count"], pytest.approx(theirs["mae"]))
    pd.testing.assert_frame_equal(pd.read_csv("forecast.csv"), pd.read_csv("one.csv"))

    both = ({"SIGNAL_AT": "predict 2 SIGTERM"}, [*lines[2], "--data.batch_size=4", "--output=cut.csv"])
    assert srun(tmp_path, ({}, fit), both, restarts=1) == [[0, 143]] * 2
    (run,) = Path("runs").glob("*/*")
    assert_same_checkpoints(run, "unbroken")
    assert not [*Path().glob("*cut.csv"), *Path().glob("<*")]

"""The same command on a folder that holds earlier work. SLURM is its variables and a stand-in `scontrol`."""

import errno
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import shiftcast as sc
from tests.job_probes import BATCHES, Signalled, assert_same_checkpoints, contents
from tests.support import metrics_of, tiny_series, write_files

RUN, UNTESTED = "--run_dir=run", "--test_after_fit=false"


@pytest.mark.long
def test_a_requeued_job_finds_its_folder_and_reaches_the_weights_of_an_unbroken_run(shiftcast, fit, stopped, slurm):
    fit += ["--model.scheduler=torch.optim.lr_scheduler.ReduceLROnPlateau", "--model.scheduler.patience=0"]
    fit += ["--model.scheduler.mode=max"]
    fit += [UNTESTED]  # the rate falls after every epoch but the first
    fit += ["--trainer.max_epochs=5", "--trainer.max_steps=100"]  # with both, Lightning resumes in another way
    shiftcast(*fit, "--run_dir=unbroken")
    slurm()
    assert "Job 4242 is requeued" in stopped("train 8 SIGUSR1", *fit)
    assert (Path("scontrol.txt").read_text(), BATCHES["train"]) == ("requeue 4242\n", 8)
    slurm(restarts=1)
    assert "Resuming the unfinished run" in shiftcast(*fit)
    (run,) = Path("runs").glob("*/*")
    assert BATCHES["train"] == 8 + 9
    assert_same_checkpoints(run, "unbroken")
    assert not list(Path().rglob("hpc_ckpt*"))
    slurm(restarts=2)  # during a later step of the job's script
    before = contents("runs")
    assert "nothing is left to do" in shiftcast(*fit, "--overwrite")
    assert contents("runs") == before


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
def test_the_same_command_resumes_and_other_settings_or_readings_do_not(shiftcast, fit, stopped, tmp_path, overwrite):
    fit += [RUN, UNTESTED, *overwrite]
    stopped("train 8 SIGTERM", *fit)
    shutil.copytree("run", "copy")
    assert "Resuming" in shiftcast(*fit)
    assert BATCHES["train"] == 8 + 3
    write_files(tmp_path, tiny_series(seed=1))
    if overwrite:
        assert "Resuming" not in shiftcast(*fit, "--run_dir=copy")
        assert BATCHES["train"] == 8 + 3 + 9
    else:
        refusal = shiftcast(*fit, "--run_dir=copy", "--patience=5", status=2)
        assert "differs in the readings or links, --patience" in refusal
        write_files(tmp_path)
        assert "earlier run's checkpoints" in shiftcast(*fit, status=2)  # it is finished, though it has no scores


@pytest.mark.parametrize("stop", ["train 8 SIGTERM", "test 1 SIGTERM"])
def test_a_resumed_run_counts_the_time_of_the_epochs_that_it_keeps(shiftcast, fit, stopped, monkeypatch, stop):
    by_batch = SimpleNamespace(perf_counter=lambda: 5.0 * BATCHES["train"], process_time=lambda: 2.0 * BATCHES["train"])
    monkeypatch.setattr("callbacks.training.clock.time", by_batch)
    stopped(stop, *fit, RUN)
    shiftcast(*fit, RUN)
    training = metrics_of("run")["training"]
    assert (training["steps"], training["seconds"], training["cpu_seconds"]) == (9, 45, 18)


@pytest.mark.slow
def test_a_job_that_is_stopped_in_its_refit_and_its_test_repeats_neither_training(shiftcast, fit, stopped):
    fit += ["--refit", "--trainer.max_epochs=50", "--patience=1", "--model.learning_rate=0.5"]
    shiftcast(*fit, "--run_dir=unbroken")
    assert metrics_of("unbroken")["training"]["epochs"] < 50  # it stopped early, which Lightning would forget
    stopped("refit 1 SIGTERM", *fit, RUN)
    stopped("test 1 SIGTERM", *fit, RUN)
    assert BATCHES["train"] == 0 < BATCHES["refit"]
    BATCHES.clear()
    assert "training had ended" in shiftcast(*fit, RUN)
    assert BATCHES["train"] == BATCHES["refit"] == 0
    assert_same_checkpoints("run", "unbroken", ("best", "last", "final"))
    ours, theirs = metrics_of("run"), metrics_of("unbroken")
    assert ours["domains"] == theirs["domains"]
    assert all(ours["training"][key] == theirs["training"][key] for key in ("epochs", "steps", "refit_steps"))


@pytest.mark.slow
def test_the_default_model_resumes_exactly(shiftcast, stopped, tmp_path, monkeypatch):
    from callbacks.training.checkpoints import BestAndLast

    fit = ["fit", *write_files(tmp_path), "--trainer.max_epochs=8", "--trainer.limit_train_batches=3", UNTESTED]
    shiftcast(*fit, "--run_dir=unbroken")
    for epoch in (0, 2, 3, 6):
        with monkeypatch.context() as patch:

            def stop(self, trainer, *batch, epoch=epoch):
                if trainer.current_epoch == epoch:
                    signal.raise_signal(signal.SIGTERM)

            patch.setattr(BestAndLast, "on_train_batch_start", stop)
            stopped("never 0 -", *fit, RUN)
    shiftcast(*fit, RUN)
    assert_same_checkpoints("run", "unbroken")


@pytest.mark.slow
def test_a_run_that_continues_another_in_a_new_folder_resumes_there(shiftcast, fit, stopped):
    shiftcast(*fit, "--trainer.max_epochs=1", UNTESTED, "--run_dir=first")
    longer = ["fit", "--ckpt_path=first/checkpoints/last.ckpt", "--trainer.max_epochs=3", UNTESTED, RUN]
    stopped("train 2 SIGTERM", *longer)  # the folder holds only the first run's best checkpoint
    stopped("train 5 SIGTERM", *longer)
    shiftcast(*longer)
    assert BATCHES["train"] == 5 + 3


@pytest.mark.slow
def test_python_resumes_with_a_warning_from_a_table_in_memory(stopped, monkeypatch):
    series = tiny_series()
    table = pd.DataFrame(series.values[..., 0], series.times.rename("time"), series.nodes)
    options = {"model": Signalled, "run_dir": "run", "test_after_fit": False, "trainer": {"max_epochs": 2}}
    options["refit"] = False
    BATCHES.clear()
    monkeypatch.setenv("SIGNAL_AT", "validate 2 SIGTERM")
    with pytest.raises(SystemExit, match="143"):
        sc.fit(table, **options)
    with pytest.warns(UserWarning, match="Resuming"):
        sc.fit(table, **options)
    assert BATCHES["validate"] == 3


@pytest.mark.slow
def test_a_job_is_not_requeued_in_vain_and_outlives_a_failing_scontrol(shiftcast, fit, stopped, slurm, monkeypatch):
    slurm(scontrol_status=1)
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "4240")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "2")
    forward = Signalled.forward

    def warned(self, batch):
        if BATCHES["train"] == 1 and self.training:
            signal.raise_signal(signal.SIGUSR1)
        return forward(self, batch)

    monkeypatch.setattr(Signalled, "forward", warned)
    assert "scontrol ended with status 1" in stopped("train 5 SIGTERM", *fit, RUN)
    slurm(restarts=1)
    assert "finished no epoch" in stopped("train 3 SIGTERM", *fit, RUN)
    assert Path("scontrol.txt").read_text() == "requeue 4240_2\n"


def test_a_folder_that_a_live_run_is_using_is_not_taken_over(shiftcast, fit, monkeypatch):
    forward, refusals = Signalled.forward, []

    def intrude(self, batch):
        if BATCHES["train"] == 4 and not refusals:
            refusals.append(None)
            refusals.append(shiftcast(*fit, RUN, "--overwrite", status=2))
        return forward(self, batch)

    BATCHES.clear()
    monkeypatch.setattr(Signalled, "forward", intrude)
    shiftcast(*fit, RUN, UNTESTED)
    assert "another run is using this folder" in refusals[1]


@pytest.mark.slow
def test_a_file_system_without_locks_gets_a_warning(shiftcast, fit, monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", flock)
    assert "without locks" in shiftcast(*fit, RUN, UNTESTED)


@pytest.mark.long
@pytest.mark.parametrize("refit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_no_run_starts_from_a_checkpoint_of_lightnings_own_requeueing(shiftcast, fit, slurm, refit):
    shiftcast(*fit, "--model.learning_rate=0.3", UNTESTED, RUN)
    fit += [UNTESTED, *["--refit"] * refit]
    shiftcast(*fit, "--run_dir=clean")
    predict = ["predict", "--ckpt_path=clean/checkpoints/best.ckpt"]
    shiftcast(*predict, "--output=clean.csv")
    for folder in ("run", "."):
        shutil.copy("run/checkpoints/last.ckpt", f"{folder}/hpc_ckpt_1.ckpt")
    slurm()
    shiftcast(*fit, RUN, "--overwrite")
    shiftcast(*predict, "--output=job.csv")
    assert_same_checkpoints("run", "clean", ("best", "last", *["final"] * refit))
    assert Path("job.csv").read_text() == Path("clean.csv").read_text()
    assert list(Path().rglob("hpc_ckpt*")) == [Path("hpc_ckpt_1.ckpt")]


def test_overwrite_deletes_nothing_until_the_new_run_has_a_checkpoint(shiftcast, fit, stopped, slurm):
    shiftcast(*fit, RUN)
    before, again = contents("run"), [*fit, RUN, "--overwrite", "--seed_everything=1"]
    slurm()
    assert "num_nodes" in shiftcast(*again, "--trainer.num_nodes=2", status=2)
    assert "val_check_interval" in shiftcast(*again, "--trainer.val_check_interval=1000", status=2)
    assert "Resume" not in stopped("validate 1 SIGTERM", *again)
    assert contents("run") == before
    assert "Resume" in stopped("train 4 SIGTERM", *again)
    assert {path.name for path, _ in before.items() & contents("run").items()} <= {"hparams.yaml"}  # which is empty
    assert not Path("run/metrics.json").exists()


def test_crossval_checks_the_trainers_flags_before_overwrite_removes_its_folds(shiftcast, fit):
    for name in ("crossval.json", "results.csv"):
        Path(name).write_text("{}")
    shiftcast("crossval", *fit[1:], "--run_dir=.", "--overwrite", "--trainer.precision=16-true", status=2)
    assert Path("results.csv").exists()

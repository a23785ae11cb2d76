"""wandb's runs, offline."""

from pathlib import Path

import pytest
import wandb


@pytest.fixture(autouse=True)
def own_wandb(tmp_path, monkeypatch):
    for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "wandb-home"))
    wandb.teardown()  # it reads its variables once
    yield
    wandb.finish()
    wandb.teardown()


def run_ids():
    return {path.stem.removeprefix("run-") for path in Path().rglob("*.wandb")}


@pytest.mark.slow
def test_a_resumed_run_keeps_its_id(shiftcast, fit):
    shiftcast(*fit, "--wandb", "--trainer.max_epochs=1", "--test_after_fit=false", "--run_dir=run")
    shiftcast("fit", "--ckpt_path=run/checkpoints/last.ckpt", "--trainer.max_epochs=2", "--test_after_fit=false")
    assert (len(run_ids()), wandb.run) == (1, None)


@pytest.mark.slow
def test_a_requeued_run_keeps_its_id_and_another_run_in_its_folder_does_not(shiftcast, fit, stopped):
    fit += ["--wandb", "--run_dir=run", "--overwrite"]
    stopped("train 5 SIGTERM", *fit)
    shiftcast(*fit)
    assert len(run_ids()) == 1
    shiftcast(*fit)
    assert len(run_ids()) == 2


def test_a_run_that_the_user_opened_is_logged_to_and_left_open(shiftcast, fit):
    run = wandb.init(config={"model": "mine"})
    shiftcast(*fit, "--wandb", "--test_after_fit=false")
    assert wandb.run is run
    assert (run.config["model"], run.config["patience"], run_ids()) == ("mine", 20, {run.id})
    run.log({"mine": 1})
    run.finish()


def test_a_sweeps_agent_gets_its_run_and_the_best_loss(shiftcast, fit, monkeypatch):
    Path("sweep.yaml").write_text("wandb_version: 1\nmodel.learning_rate: {value: 0.02}\npatience: {value: null}\n")
    agent = {"SWEEP_ID": "sweep1", "RUN_ID": "trial1", "PROJECT": "mine", "SWEEP_PARAM_PATH": "sweep.yaml"}
    for name, value in agent.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    shiftcast(*fit, "--model.learning_rate=0.02", "--patience=None", "--test_after_fit=False", "--run_dir=run")
    assert wandb.run is None
    wandb.teardown()  # an offline log is whole only once its service has ended
    (log,) = Path("run/wandb").glob("offline-run-*/run-trial1.wandb")
    assert all(text in log.read_bytes() for text in (b"sweep1", b"val/best_loss", b"model.learning_rate"))

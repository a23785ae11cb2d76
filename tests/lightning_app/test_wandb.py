"""wandb's runs, offline or against a server on loopback."""

import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import torch
import wandb
import yaml
from click.testing import CliRunner
from wandb.cli.cli import cli

from datamodules.errors import UserError
from lightning_app.run import dashboard


@pytest.fixture(autouse=True)
def own_wandb(tmp_path, monkeypatch):
    for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "wandb-home"))
    wandb.teardown()  # it reads its variables once
    yield
    wandb.finish()
    wandb.teardown()


@pytest.fixture
def server(tmp_path, monkeypatch):
    """wandb online, with no credentials, and with a server on loopback that knows one user."""

    class Server(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"data": {"viewer": {"id": "1", "entity": "me", "username": "me"}}}')

        def log_message(self, *arguments):
            pass

    found = ThreadingHTTPServer(("127.0.0.1", 0), Server)
    threading.Thread(target=found.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{found.server_port}")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    yield
    wandb.teardown()
    found.shutdown()
    found.server_close()


@pytest.mark.parametrize("command", [["login", "a" * 40], ["offline"]])
def test_what_wandbs_own_commands_have_set_is_enough(server, command):
    with pytest.raises(UserError, match="no API key"):
        dashboard.require_wandb_key()
    assert CliRunner().invoke(cli, command).exit_code == 0
    wandb.teardown()  # as between two processes
    dashboard.require_wandb_key()


def test_the_project_is_the_one_in_wandbs_settings():
    Path("wandb").mkdir()
    Path("wandb/settings").write_text("[default]\nproject = theirs\n")
    (logger,) = dashboard.make_loggers(Path("run"), False, wandb=True)
    assert logger.name == "theirs"


def test_only_a_run_that_goes_on_in_its_own_folder_keeps_its_id(shiftcast, fit):
    quick = ["--test_after_fit=false", "--refit=false"]
    shiftcast(*fit, *quick, "--trainer.max_epochs=1", "--run_dir=run")
    saved = torch.load(last := "run/checkpoints/last.ckpt")
    torch.save(saved | {"run": saved["run"] | {"wandb": "parent"}}, last)

    def id_of(start, folder):
        flags = [f"--ckpt_path={start}/checkpoints/last.ckpt", f"--run_dir={folder}", "--trainer.max_epochs=2"]
        shiftcast("fit", *flags, *quick)
        return torch.load(f"{folder}/checkpoints/last.ckpt")["run"]["wandb"]

    shutil.copytree("run", "copy")
    assert (id_of("run", "other"), id_of("copy", "copy")) == (None, None)
    Path("run").rename("moved")
    assert id_of("moved", "moved") == "parent"


def test_pythons_none_is_null_wherever_it_cannot_be_text(shiftcast, capsys):
    flags = ["--patience=None", "--data.nearest", "None", "--data.time_column=None"]
    flags += ["--model={'class_path': 'MLP', 'init_args': {'loss': None}}"]
    with pytest.raises(SystemExit, match="0"):
        shiftcast("fit", *flags, "--print_config")
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["patience"], config["data"]["nearest"], config["model"]["init_args"]["loss"]) == (None, None, None)
    assert config["data"]["time_column"] == "None"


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

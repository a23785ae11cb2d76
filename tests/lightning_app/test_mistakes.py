"""A user's mistake exits with status 2 and a few lines that hold the fix."""

import errno
import sys
from pathlib import Path

import pytest
import torch

from tests.support import tiny_series, write_files

FILES = ["--data.series=series.csv", "--data.edges=edges.csv"]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (["fit", "--model=RDGCN", "--data.series=absent.csv"], "absent.csv"),
        (["fit", "--config=rdgcn/metr_la_weak"], "did you mean rdgcn/metr_la_week"),
        (["fit", "--model=rdgcn", *FILES], "did you mean RDGCN"),
        (["fit", "--model=RDGCN", "--data.dataset=metr"], "choose one of"),
        (["fit", "--model=RDGCN", "--data.dataset=metr-la"], "METR-LA.csv"),
        (["fit", "--model=RDGCN"], "--data.series FILE"),
        (["fit", "--model=RDGCN", *FILES, "--data.horizon=60"], "is empty"),
        (["fit", "--model=RDGCN", *FILES, "--data.history=0"], "at least 1"),
        (["fit", "--model=RDGCN", *FILES, "--data.histroy=3"], "histroy"),
        (["fit", "--model=RDGCN", *FILES, "--data.split=Weekly"], "Weekly"),
        (["fit", "--model=RDGCN", *FILES, "--data.split=Chronological", "--data.split.train=2"], "less than 1"),
        (
            ["fit", "--model=RDGCN", *FILES, "--model.loss=MSE", "--model.learning_rate=1e30"],
            "lower --model.learning_rate",
        ),
        (["fit", "--model=RDGCN", *FILES, "--trainer.precision=bf16-true"], "bf16-mixed"),
        (["fit", "--model=RDGCN", *FILES, "--intervals=90"], "such as 0.9"),
        (["fit", "--model=RDGCN", *FILES, "--trainer.max_epochs=0"], "untrained"),
        (["fit", "--model=RDGCN", *FILES, "--trainer.val_check_interval=100"], "val_check_interval"),
        (["fit", "--model=RDGCN", *FILES, "--model.learning_rate=-1"], "negative"),
        (["fit", "--model=RDGCN", *FILES, "--seed_everything=-1"], "from 0"),
        (["test", "--model=RDGCN", *FILES], "untrained"),
        (["test", "--ckpt_path=https://127.0.0.1/best.ckpt"], "no such checkpoint"),
        (["predict", *FILES], "--ckpt_path"),
        (["train"], "no command"),
    ],
)
def test_a_mistake_gets_a_short_message(shiftcast, tmp_path, command, words):
    write_files(tmp_path)
    message = shiftcast(*command, status=2)
    assert words in message
    assert len(message.splitlines()) <= 7


@pytest.fixture
def checkpoint(shiftcast, tmp_path):
    shiftcast(
        "fit",
        "--model=RDGCN",
        *write_files(tmp_path),
        "--trainer.max_epochs=1",
        "--test_after_fit=false",
        "--run_dir=run",
    )
    return Path("run/checkpoints/best.ckpt")


class Planted:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_a_damaged_foreign_or_newer_checkpoint_is_refused_and_runs_nothing(shiftcast, checkpoint):
    content, saved = checkpoint.read_bytes(), torch.load(checkpoint)
    at = content.index(saved["state_dict"]["dynamics.diffusion.coefficient"].numpy().tobytes())
    Path("cut.ckpt").write_bytes(content[:-500])
    Path("flipped.ckpt").write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
    torch.save(saved | {"extra": Planted()}, "code.ckpt")
    torch.save(saved["state_dict"], "foreign.ckpt")
    torch.save(saved | {"shiftcast": saved["shiftcast"] | {"format": 99}}, "newer.ckpt")
    expected = {
        "cut": "damaged",
        "flipped": "damaged",
        "code": "plain values",
        "foreign": "no Shiftcast",
        "newer": "upgrade",
    }
    for name, words in expected.items():
        assert words in shiftcast("test", f"--ckpt_path={name}.ckpt", status=2)
    assert not Path("ran").exists()
    for flag in ("--model.reaction=false", "--model.learning_rate=0.5", "--model.optimizer=SGD", "--model.loss=MSE"):
        assert "cannot apply to the fitted" in shiftcast("test", f"--ckpt_path={checkpoint}", flag, status=2)
    assert "holds RDGCN, not Drift" in shiftcast("predict", f"--ckpt_path={checkpoint}", "--model=Drift", status=2)
    assert "do not fit" in shiftcast("fit", f"--ckpt_path={checkpoint}", "--model.reaction=false", status=2)
    assert "12 steps in" in shiftcast("test", f"--ckpt_path={checkpoint}", "--data.history=3", status=2)


def test_a_checkpoint_or_config_builds_only_our_subclasses_and_lightnings_parts(shiftcast, checkpoint):
    Path("stranger.py").write_text("open('ran', 'w')\nclass Thing(dict): pass\ndef make(*a): pass")
    hook = {"class_path": "lightning.pytorch.callbacks.LambdaCallback", "init_args": {"setup": "stranger.make"}}
    changes = [
        {"model": {"class_path": "stranger.Thing"}},
        {"model": {"class_path": "RDGCN", "init_args": {"optimizer": "stranger.make"}}},
        {"model": '{"class_path": "stranger.Thing"}'},
        {"data": {"split": "stranger.Thing"}},
        {"trainer": {"callbacks": [hook]}},
        {"trainer": {"callbacks": [{"class_path": "collections.Counter"}]}},
    ]
    for change in changes:
        saved = torch.load(checkpoint)
        saved["shiftcast"]["config"] |= change
        torch.save(saved, "changed.ckpt")
        Path("changed.yaml").write_text(repr(change))
        assert "not a subclass" in shiftcast("predict", "--ckpt_path=changed.ckpt", status=2)
        assert "not a subclass" in shiftcast("test", f"--ckpt_path={checkpoint}", "--config=changed.yaml", status=2)
    assert not Path("ran").exists()
    assert "stranger" not in sys.modules


def test_a_full_disk_loses_no_checkpoint(shiftcast, checkpoint, monkeypatch):
    def fill_up(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    checkpoint.with_name("final.ckpt").unlink()  # training on makes it stale
    before = {path: path.read_bytes() for path in checkpoint.parent.iterdir()}
    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert "No space left" in shiftcast("fit", f"--ckpt_path={checkpoint}", "--trainer.max_epochs=2", status=2)
    assert {path: path.read_bytes() for path in checkpoint.parent.iterdir()} == before


def test_a_folder_with_the_users_own_files_loses_none(shiftcast, tmp_path):
    flags = ["fit", "--model=Drift", *write_files(tmp_path / "tables"), "--pictures=false", "--run_dir=."]
    Path("config.yaml").write_text("mine")
    assert "would replace" in shiftcast(*flags, status=2)
    assert Path("config.yaml").read_text() == "mine"
    shiftcast(*flags, "--overwrite")
    shiftcast(*flags, "--overwrite")
    assert {"series.csv", "edges.csv"} < {path.name for path in Path("tables").iterdir()}


def test_a_read_only_folder_is_refused_before_training(shiftcast, tmp_path):
    Path("locked").mkdir(mode=0o555)
    assert "cannot be written" in shiftcast(
        "fit", "--model=RDGCN", *write_files(tmp_path), "--run_dir=locked/run", status=2
    )


def test_wandb_without_a_key_stops_before_any_connection(shiftcast, tmp_path, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    for name, value in {"WANDB_MODE": "online", "WANDB_BASE_URL": "http://127.0.0.1:9", "NETRC": "absent"}.items():
        monkeypatch.setenv(name, value)
    assert "wandb login" in shiftcast("fit", "--model=RDGCN", *write_files(tmp_path), "--wandb", status=2)


def test_a_dense_model_refuses_a_graph_that_cannot_fit_with_an_estimate(shiftcast, tmp_path, monkeypatch):
    monkeypatch.setattr("models.rdgcn.RDGCN.dense_matrices", 10**12)
    assert "about 400,000 GB for 10 nodes" in shiftcast(
        "fit", "--model=RDGCN", *write_files(tmp_path, tiny_series(nodes=10)), status=2
    )

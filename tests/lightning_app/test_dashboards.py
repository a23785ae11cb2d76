"""What TensorBoard and wandb hold of a running job, read from their own files."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import wandb
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from datamodules.time.clock import WEEKEND as WEEKEND_DAY
from lightning_app.cli import catalog
from tests.lightning_app.test_wandb import own_wandb  # noqa: F401
from tests.models.test_contract import ENTRIES, TINY
from tests.models.test_settings import tiny
from tests.own_model import Linear
from tests.support import metrics_of, on_two_ranks, tiny_series, weights_of, write_files

WEEKEND = ["--data.split=WeekdayWeekend", "--data.batch_size=16", "--monitor=false"]


def scalars(run):
    events = EventAccumulator(f"{run}/tensorboard").Reload()
    return events, {tag: {each.step: each.value for each in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def test_a_job_logs_its_vital_signs_its_settings_and_each_test_score_once(shiftcast, tmp_path):
    flags = ["--model=tests.own_model.Linear", "--model.optimizer=SGD", "--model.scheduler=ExponentialLR"]
    flags += ["--model.scheduler.gamma=0.5", "--trainer.limit_train_batches=1", "--pictures=false", *WEEKEND]
    for epochs in (1, 2):
        shiftcast("fit", *flags, *write_files(tmp_path), f"--trainer.max_epochs={epochs}", f"--run_dir=run{epochs}")
    events, logged = scalars("run2")
    assert logged["train/learning_rate"] == pytest.approx({0: 1e-3, 1: 5e-4})
    before, after = (
        torch.cat([x.flatten() for x in weights_of(f"run{n}/checkpoints/last.ckpt").values()]) for n in "12"
    )
    assert logged["train/gradient_norm"][1] == pytest.approx(float((after - before).norm()) / 5e-4, rel=1e-3)
    naive = min(each["source"]["mae"] for each in metrics_of("run2")["baselines"].values())
    assert logged["val/naive_mae"] == pytest.approx(dict.fromkeys(logged["val/mae"], naive))
    for name in ("windows_per_second", "epoch_seconds", "peak_memory_gb", "data_wait_share"):
        assert (list(logged[f"speed/{name}"]), min(logged[f"speed/{name}"].values()) > 0) == ([0, 1], True)
    assert max(logged["speed/data_wait_share"].values()) < 1
    assert {len(events.Scalars(tag)) for tag in logged if tag.startswith("test")} == {1}
    assert not any(tag.startswith("watch") for tag in logged)
    assert "watch" not in metrics_of("run2")

    settings = parse_session_start_info_plugin_data(
        events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    ).hparams
    assert (settings["model"].string_value, settings["model.scheduler.gamma"].number_value) == ("Linear", 0.5)


@pytest.mark.long
def test_watching_scores_the_targets_draws_and_leaves_the_weights_bit_for_bit(shiftcast, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "callbacks.evaluation.watch.png", lambda figure: sys.modules["lightning_app.run.results"].png(0)
    )
    flags = [f"--config={TINY / 'MIP.yaml'}", *write_files(tmp_path), *WEEKEND, "--trainer.limit_train_batches=2"]
    flags += [
        "--trainer.max_epochs=4",
        "--seed_everything=false",
    ]  # no epoch then reseeds
    monkeypatch.delenv("PL_GLOBAL_SEED")
    for name, own in {"plain": ["--test_after_fit=false"], "watched": ["--watch=2"]}.items():
        torch.manual_seed(0)
        monkeypatch.setattr("datamodules.windows.loaders.derive_seed", lambda *position: position[1])
        shiftcast("fit", *flags, *own, f"--run_dir={name}")
    for file in ("best", "last"):
        plain, watched = (weights_of(f"{run}/checkpoints/{file}.ckpt") for run in ("plain", "watched"))
        torch.testing.assert_close(plain, watched, rtol=0, atol=0)
    events, logged = scalars("watched")
    assert (list(logged["watch/weekend/mae"]), metrics_of("watched")["watch"]) == ([3, 7], 2)
    assert logged["watch/source/mae"] == pytest.approx({step: logged["val/mae"][step] for step in (3, 7)})
    shiftcast("test", "--ckpt_path=watched/checkpoints/last.ckpt", "--pictures=false", "--run_dir=last")
    assert logged["watch/weekend/mae"][7] == pytest.approx(metrics_of("last")["domains"]["weekend"]["mae"])
    for title in ("Causal graph", "Forecast and truth: weekend"):
        assert [each.step for each in events.Images(f"watch/{title}")] == [3, 7]
    assert b"watch/.*/mae" in events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]


class BlindAtWeekends(Linear):
    def forward(self, batch):
        return super().forward(batch).where(batch.query_calendar[..., WEEKEND_DAY, None, None] == 0, torch.nan)


def test_watching_never_stops_a_run(shiftcast, tmp_path):
    flags = [f"--model={__name__}.BlindAtWeekends", *WEEKEND, "--trainer.max_epochs=2", "--test_after_fit=false"]
    with pytest.warns(UserWarning, match="--watch has no scores"):
        shiftcast("fit", *flags, *write_files(tmp_path), "--watch=1", "--run_dir=run")
    assert len(scalars("run")[1]["val/mae"]) == 2


@pytest.mark.long
def test_two_ranks_watch_the_scores_of_one(shiftcast, tmp_path):
    flags = ["fit", "--model=RDGCN", *write_files(tmp_path), *WEEKEND, "--trainer.max_epochs=1", "--watch=1"]
    on_two_ranks([*flags, "--data.batch_size=8", "--test_after_fit=false", "--run_dir=two"])
    shiftcast(*flags, "--test_after_fit=false", "--pictures=false", "--run_dir=one")
    for tag in ("watch/weekend/mae", "val/naive_mae", "train/gradient_norm"):
        assert scalars("two")[1][tag] == pytest.approx(scalars("one")[1][tag], rel=1e-4)


def offline_runs(folder):
    wandb.teardown()  # an offline log is whole only once its service has ended
    return {path.parents[2].as_posix(): path for path in Path(folder).rglob("*.wandb") if not path.parent.is_symlink()}


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "flags", "member", "tag", "table"),
    [
        ("crossval", ["--folds=2"], "folds/2", "fold 2", "summary"),
        ("tune", ["--trials=2"], "trials/1", "trial 1", "trials"),
        ("benchmark", ["--config=grid.yaml"], "cells/all/ours/seed1", "seed 1", "results"),
    ],
)
def test_wandb_groups_and_tags_the_runs_of_a_command_and_gets_its_table(
    command, flags, member, tag, table, shiftcast, tmp_path, monkeypatch
):
    monkeypatch.setenv("WANDB_TAGS", "my-own-tag")
    Path("grid.yaml").write_text(yaml.safe_dump({"methods": {"ours": {"model": "RDGCN"}}, "seeds": [0, 1]}))
    flags = [*flags, *write_files(tmp_path, tiny_series(nodes=3)), *["--model=RDGCN"] * (command != "benchmark")]
    shiftcast(command, *flags, "--trainer.max_epochs=1", "--pictures=false", "--watch=1", "--wandb", "--run_dir=many")
    runs = offline_runs("many")
    assert len(runs) == 3
    assert all(f"{tmp_path.name}/many".encode() in each.read_bytes() for each in runs.values())
    record = runs[f"many/{member}"].read_bytes()
    assert all(
        x.encode() in record for x in (tag, "my-own-tag", "train/gradient_norm", "watch/source/mae", "watch/chart")
    )
    (file,) = runs["many"].parent.glob(f"files/media/table/{table}*.json")
    assert len(json.loads(file.read_text())["data"]) == len(pd.read_csv(f"many/{table}.csv"))


def test_the_list_of_models_says_truly_what_each_can_do(shiftcast):
    for name, entry in ENTRIES.items():
        kind, arguments, _ = tiny(name)
        for attribute in ("transferable", "reads_covariates", "own_quantiles"):
            assert catalog.declared(entry, attribute) in (None, getattr(kind(**arguments), attribute)), name
    lines = {line.split()[0]: line.split()[1:4] for line in shiftcast("list", "models").splitlines() if line}
    assert ["".join(lines[name]) for name in ("Hybrid", "RDGCN", "DeepONet")] == ["tCQ", "---", "T-Q"]

"""Chronos against its package's own pipeline, and through the commands. The networks are tiny, with random weights."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import chronos
import numpy as np
import pandas as pd
import pytest
import torch

import shiftcast as sc
from datamodules.batch import Edges
from datamodules.graph import Graph
from models.pretrained.groups import linked_groups
from tests.models.test_covariates import driven
from tests.models.tiny_chronos import LEVELS, save_tiny
from tests.serving import Server
from tests.support import COMMAND, data_module, metrics_of, on_two_ranks, tiny_series, weights_of, write_files

TINY = "tests/tiny-chronos"
FLAGS = ["--model=Chronos", f"--model.name={TINY}"]
FOLDER = next(Path(__file__).parent.glob("tiny/hub/*/snapshots/*"))


def their_pipeline(folder, version=2):
    return getattr(chronos, f"Chronos{version}Pipeline").from_pretrained(folder)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("origin", [20, 150])
def test_it_equals_the_packages_pipeline_on_the_whole_past_with_gaps_and_covariates(version, origin, tmp_path):
    folder, data = save_tiny(tmp_path / "tiny", version), driven(static=False, history=2)
    series = data.dataset.series
    series.values[5:9, 1] = series.values[origin, 2] = np.nan
    (model := sc.Chronos(str(folder), group=2, loss=sc.Quantile(LEVELS))).attach(data)
    batch = data.domain_windows("overall").batch(np.array([origin, 160]))
    ours, (fair, rain), groups = model(batch.inputs())[0], series.covariates, linked_groups(batch.graph, 2)
    assert max(map(len, groups)) == 2
    for nodes in groups:
        past = {f"rain {node}": rain.values[: origin + 1, node] for node in nodes}
        task = {
            "target": series.values[: origin + 1, nodes].reshape(origin + 1, -1).T,
            "past_covariates": past | {"fair": fair.values[: origin + 1, 0]},
            "future_covariates": {"fair": fair.values[origin + 1 : origin + 4, 0]},
        }
        (theirs,) = their_pipeline(folder, version).predict([task], 3)
        torch.testing.assert_close(ours[:, nodes].flatten(1, 2), theirs.permute(2, 0, 1), rtol=1e-4, atol=1e-3)


def test_groups_follow_the_links_are_full_and_cover_every_node_once():
    graph = Edges.of(Graph.grid(9, 7))
    groups, links = linked_groups(graph, 8), graph.dense().numpy()
    assert sorted(node for group in groups for node in group) == list(range(63))
    assert list(map(len, groups)) == [8] * 7 + [7]
    assert sum(links[np.ix_(group, group)].sum() for group in groups) > 0.5 * links.sum()
    assert list(map(len, linked_groups(Edges.of(Graph.empty(10)), 4))) == [4, 4, 2]


def test_a_forecast_from_20_rows_needs_no_fit_one_pass_and_leaves_no_file(shiftcast, tmp_path, monkeypatch):
    files, calls, quantiles = write_files(tmp_path, tiny_series(steps=20)), [], sc.Chronos._quantiles
    monkeypatch.setattr(sc.Chronos, "_quantiles", lambda *given: calls.append(len(given[1])) or quantiles(*given))
    shiftcast("predict", *FLAGS, files[0], "--data.horizon=7")
    assert (calls, sorted(os.listdir())) == ([1], ["edges.csv", "forecast.csv", "series.csv"])
    (theirs,) = their_pipeline(FOLDER).predict([torch.tensor(tiny_series(steps=20).values[..., 0]).T], 7)
    found = pd.read_csv("forecast.csv").pivot(index="node", columns="step", values="forecast")
    np.testing.assert_allclose(found, theirs[:, LEVELS.index(0.5)], rtol=1e-4)
    table = sc.predict("series.csv", model=sc.Chronos(TINY), data={"horizon": 24}, intervals=0.8)
    assert (len(table), (table["q0.1"] <= table.forecast).all(), (table.forecast <= table["q0.9"]).all()) == (120, 1, 1)


@pytest.mark.parametrize("model", [FLAGS, ["--model=SeasonalNaive"]])
def test_a_state_with_no_fit_moves_on_and_equals_the_backtest_of_its_checkpoint(model, shiftcast, tmp_path):
    write_files(tmp_path, tiny_series(steps=100, nodes=3, gaps=0.03))
    rows, flags = pd.read_csv("series.csv"), ["--data.horizon=2", "--intervals=0.8", "--monitor=false"]
    for first, end in ((0, 90), (90, 95), (95, 100)):
        rows[first:end].to_csv("new.csv", index=False)
        shiftcast("predict", *model, *flags, "--data.series=new.csv", "--state=live.state")
    back = sc.load("live.state.ckpt").predict("series.csv", intervals=0.8, backtest=True).tail(6)
    np.testing.assert_allclose(pd.read_csv("forecast.csv").iloc[:, 5:], back.iloc[:, 5:], rtol=1e-4)
    assert "was not made by this Drift" in shiftcast("predict", "--model=Drift", "--state=live.state", status=2)


def test_a_model_that_trains_is_refused_and_a_file_beside_the_state_is_kept(shiftcast, tmp_path):
    files = write_files(tmp_path)
    assert "must be trained" in shiftcast("predict", "--model=RDGCN", *files, status=2)
    Path("live.state.ckpt").write_text("mine")
    assert "--overwrite" in shiftcast("predict", "--model=Drift", *files, "--state=live.state", status=2)
    assert Path("live.state.ckpt").read_text() == "mine"


@pytest.mark.long
def test_a_checkpoint_names_the_revision_and_holds_weights_only_once_they_are_tuned(shiftcast, tmp_path):
    flags = [*FLAGS, *write_files(tmp_path, tiny_series(steps=240, nodes=3)), "--pictures=false", "--refit=false"]
    shiftcast("fit", *flags, "--run_dir=zero")
    stored = torch.load("zero/checkpoints/best.ckpt")
    assert (stored["state_dict"], stored["shiftcast"]["pretrained"]) == ({}, {"name": TINY, "revision": FOLDER.name})
    tuning = ["--trainer.max_steps=400", "--model.learning_rate=0.01", "--trainer.precision=bf16-mixed"]
    shiftcast("fit", *flags, *tuning, "--trainer.check_val_every_n_epoch=50", "--run_dir=tuned")
    assert weights_of("tuned/checkpoints/best.ckpt")
    shiftcast("test", "--ckpt_path=tuned", "--pictures=false", "--run_dir=again")
    zero, tuned, again = (metrics_of(run)["domains"]["overall"]["mae"] for run in ("zero", "tuned", "again"))
    assert again == tuned < 0.6 * zero
    assert ["zero_shot" in metrics_of(run) for run in ("zero", "tuned")] == [True, False]


@pytest.mark.long
def test_the_server_starts_from_a_model_with_no_fit(tmp_path):
    write_files(tmp_path, tiny_series(steps=30, nodes=3))
    rows = pd.read_csv("series.csv")
    rows[:25].to_csv("first.csv", index=False)
    with Server("--model", "Chronos", FLAGS[1], "--data.series=first.csv", "--state=live.state") as server:
        assert server.ask("/readings", rows[25:].to_csv(index=False)).status == 200
        served = pd.DataFrame(json.loads(server.ask("/forecast").text))
    np.testing.assert_allclose(served.forecast, sc.predict(rows, model=sc.Chronos(TINY)).forecast, rtol=1e-4)


@pytest.mark.long
def test_both_versions_are_fine_tuned_on_two_ranks(tmp_path):
    flags = ["fit", "--model=Chronos", *write_files(tmp_path), "--trainer.max_steps=3", "--test_after_fit=false"]
    flags += ["--refit=false", "--trainer.callbacks+=tests.probes.SaveEachRank"]
    on_two_ranks(
        *([*flags, f"--model.name={save_tiny(f'tiny{n}', n)}", f"--trainer.callbacks.prefix={n}"] for n in (2, 3))
    )
    for version in (2, 3):
        start, first, second = (torch.load(f"{version}-{name}.pt") for name in ("start-0", "end-0", "end-1"))
        torch.testing.assert_close(first, second, rtol=0, atol=0)
        assert not all(map(torch.equal, start.values(), first.values()))


def test_only_safetensors_are_read_and_no_code_runs(shiftcast, tmp_path, monkeypatch):
    folder, files = Path(shutil.copytree(FOLDER, "mine")), write_files(tmp_path, tiny_series(steps=40))
    (folder / "evil.py").write_text("open('ran', 'w')")
    config = json.loads((folder / "config.json").read_text())
    config |= {"auto_map": {"AutoConfig": "evil.Config"}, "attn_implementation": "someone/kernel"}
    (folder / "config.json").write_text(json.dumps(config))
    flags = ["--model=Chronos", "--model.name=mine", *files]
    shiftcast("fit", *flags, "--refit=false", "--test_after_fit=false", "--run_dir=run")
    assert not Path("ran").exists()
    save_tiny(folder, 3)
    assert "other weights than the run" in shiftcast("predict", "--ckpt_path=run", status=2)
    (folder / "model.safetensors").write_bytes(b"cut short")
    assert "no usable Chronos model" in shiftcast("predict", *flags, status=2)
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    assert "has no model.safetensors" in shiftcast("predict", *flags, status=2)
    assert "Hugging Face gives no such" in shiftcast("predict", "--model=Chronos", *files, status=2)
    monkeypatch.setitem(sys.modules, "chronos", None)
    assert "shiftcast[pretrained]" in shiftcast("predict", *FLAGS, *files, status=2)


def test_static_covariates_and_too_long_a_horizon_are_refused():
    with pytest.raises(sc.UserError, match="cannot use static covariates"):
        sc.Chronos(TINY).attach(driven())
    with pytest.raises(sc.UserError, match="32 steps at most"):
        sc.Chronos(TINY).attach(data_module(tiny_series(steps=400), horizon=33))


@pytest.mark.slow
def test_the_real_model_follows_a_daily_wave_with_no_training(tmp_path):
    series = tiny_series(steps=264)
    pd.DataFrame(series.values[:240, :, 0], series.times[:240].rename("time"), series.nodes).to_csv("rows.csv")
    online = {name: value for name, value in os.environ.items() if name not in ("HF_HUB_OFFLINE", "HF_HUB_CACHE")}
    command = [COMMAND, "predict", "--model=Chronos", "--data.series=rows.csv", "--data.horizon=24", "--intervals=0.9"]
    subprocess.run(command, env=online | {"XDG_CACHE_HOME": str(Path.home() / ".cache")}, check=True)
    found, truth = pd.read_csv("forecast.csv").sort_values(["step", "node"]), series.values[240:].ravel()
    assert np.abs(found.forecast - truth).mean() < 1  # the noise alone gives 0.8
    assert 0.8 < ((found["q0.05"] < truth) & (truth < found["q0.95"])).mean() < 0.99

"""Finished work counts only for the inputs that it had, and replaces only its own earlier files."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import shiftcast as api
from lightning_app.benchmark import runner
from lightning_app.benchmark.cell_identity import fit_flags
from lightning_app.benchmark.grid import Cell
from lightning_app.main import main
from lightning_app.report.console import Console
from lightning_app.run.digests import digest
from lightning_app.run.identity import differences
from lightning_app.selection.recipe import Recipe, identity
from tests.support import metrics_of

pytestmark = pytest.mark.filterwarnings("ignore::shiftcast.DataWarning")
# Simulated readings, and what the release of format 2 wrote for these commands. Never regenerate it.
RELEASED = Path(__file__).parents[1] / "fixtures/format-2/cached-work"
COMMANDS = {
    "crossval": ["crossval", "--config=small.yaml", "--folds=2"],
    "tune": ["tune", "--config=small.yaml", "--trials=2", "--space={data.history: [2, 3]}"],
    "benchmark": ["benchmark", "--config=grid.yaml"],
}
OWN_MODEL = (
    "from helper import WIDTH\nfrom helper import scale\nfrom models.baselines.mlp import MLP\nclass Mine(MLP): pass\n"
)


@pytest.fixture(autouse=True)
def inputs(monkeypatch):
    shutil.copytree(RELEASED, ".", ignore=shutil.ignore_patterns("runs"), dirs_exist_ok=True)
    monkeypatch.setattr("lightning_app.selection.fold_results._draw", lambda *tables: None)
    monkeypatch.setattr("lightning_app.selection.fold_results.png", lambda figure: b"")
    monkeypatch.setattr("lightning_app.benchmark.publish._figures", lambda *arguments: {})

    def in_this_process(cells, root, jobs):
        for cell in cells:
            (folder := root / cell.path).mkdir(parents=True, exist_ok=True)
            assert main(["fit", *runner._start(cell, runner.RunFolder(folder)), f"--run_dir={folder}"]) == 0

    monkeypatch.setattr("lightning_app.benchmark.command.run_cells", in_this_process)


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def other_prices():
    pd.read_csv("price.csv").assign(price=np.arange(84.0)).to_csv("price.csv", index=False)


def earlier_prices():
    """The same values in the same order, a day earlier."""
    table = pd.read_csv("price.csv", parse_dates=["time"])
    table.assign(time=table.time - pd.Timedelta(days=1)).to_csv("price.csv", index=False)


def identity_of(*flags, **options):
    run = Recipe(["--config=small.yaml", *flags], options).run()
    return identity(run, *run.data.load())


def test_each_input_counts_by_its_contents(monkeypatch):
    Path("sites.csv").write_text("node,area\na,3\nb,4\n")
    Path("people.csv").write_text("node,population\na,300\nb,400\n")
    Path("edges.csv").write_text("from,to,weight\na,b,0.5\n")
    Path("mine.py").write_text(OWN_MODEL)
    Path("helper.py").write_text("WIDTH = 1\ndef scale(): pass\n")
    monkeypatch.syspath_prepend(Path.cwd())
    shutil.copy(next(RELEASED.glob("runs/grid/**/last.ckpt")), "start.ckpt")
    flags = ["--data.static=sites.csv", "--data.population=people.csv", "--data.edges=edges.csv", "--model=mine.Mine"]
    run = Recipe(["--config=small.yaml", *flags]).run()
    run.config["init_from"] = "start.ckpt"
    changes = [
        (other_prices, "the covariates"),
        (earlier_prices, "the covariates"),
        (lambda: edit("sites.csv", "a,3", "a,5"), "the covariates"),
        (lambda: edit("people.csv", "300", "500"), "the nodes' attributes"),
        (lambda: edit("edges.csv", "a,b", "b,a"), "the readings or links"),
        (lambda: edit("closed.csv", "02-19", "02-20"), "the holidays"),
        (lambda: edit("mine.py", "pass", "gain = 2"), "the source of your own classes"),
        (lambda: edit("helper.py", "= 1", "= 2"), "the source of your own classes"),
        (lambda: Path("start.ckpt").write_bytes(b"other weights"), "the weights of --init_from"),
    ]
    before = identity(run, *run.data.load())
    for change, name in changes:
        change()
        now = identity(run, *run.data.load())
        assert name in differences(before, now)
        before = now
    for name in ("mine", "helper"):
        monkeypatch.delitem(sys.modules, name)


def test_where_a_table_lies_and_a_refit_that_nobody_asked_for_do_not_count():
    in_memory = {"data.covariates": pd.read_csv("price.csv"), "data.series": shutil.copy("series.csv", "copy.csv")}
    before = identity_of()
    assert differences(before, identity_of("--refit=false", **in_memory)) == []
    assert differences(before, before | {"--refit": None}) == []
    assert differences(before, before | {"--refit": True}) == ["--refit"]
    older = {key: x for key, x in before.items() if key != "--data.max_batch_size"}
    older["--model"] = older["--model"] | {"init_args": older["--model"]["init_args"].copy()}
    del older["--model"]["init_args"]["level"]
    assert differences(older, before) == []
    assert differences(older, before | {"--data.max_batch_size": 8}) == ["--data.max_batch_size"]


def test_a_function_counts_by_its_source_and_what_it_closes_over():
    def factory(rate):
        return lambda weights: (weights, rate)

    assert digest(factory(1)) == digest(factory(1)) != digest(factory(2))
    assert digest(torch.relu) != digest(torch.tanh)
    before, now = (identity_of(**{"model.scheduler": factory(rate)}) for rate in (1, 2))
    assert differences(before, now) == ["an object from Python"]


def test_a_cell_refits_only_when_it_is_asked_to():
    Path("unsaid.yaml").write_text("refit: null")
    Path("asked.yaml").write_text("refit: true")
    flags = {name: fit_flags(Cell("", "", 0, (f"--config={name}.yaml",))) for name in ("small", "unsaid", "asked")}
    assert ["--refit=false" in each for each in flags.values()] == [True, True, False]


def test_crossval_scores_other_covariates_anew():
    settings = {"config": "small.yaml", "folds": 1, "trainer": {"max_epochs": 2}}
    prices = pd.read_csv("price.csv")
    first, second = (api.crossval(covariates=each, **settings) for each in (prices.assign(price=range(84)), prices))
    assert first.report != second.report
    assert first.summary.mae[0] != second.summary.mae[0]
    assert not list(Path("runs").rglob("final.ckpt"))


def test_no_fold_or_trial_starts_once_an_input_has_changed():
    recipe = Recipe(["--config=small.yaml"])
    recipe.checked("crossval", Console(verbose=False))
    edit("price.csv", "price", "price")
    recipe.run()
    other_prices()
    with pytest.raises(api.UserError, match="the covariates changed while"):
        recipe.run()


@pytest.mark.long
def test_a_benchmark_notices_its_inputs_and_what_its_config_files_say(shiftcast):
    Path("grid.yaml").write_text("methods: {MLP: small.yaml}\nseeds: [0, 1]")
    shiftcast(*COMMANDS["benchmark"])
    naive = pd.read_csv("runs/grid/results.csv").naive
    edit("small.yaml", "width: 4", "width: 5")
    assert "differs in --model" in shiftcast(*COMMANDS["benchmark"], status=2)
    edit("small.yaml", "width: 5", "width: 4")
    (2 * pd.read_csv("series.csv", index_col=0)).to_csv("series.csv")
    assert "differs in the readings" in shiftcast(*COMMANDS["benchmark"], status=2)
    assert "seed1: it finished, but differs" in shiftcast(*COMMANDS["benchmark"], "--overwrite", "--shard=0/2")
    results = pd.read_csv("runs/grid/results.csv")
    assert results.seed.dropna().unique().tolist() == [0]
    assert results.naive[0] == pytest.approx(2 * naive[0])
    Path("series.csv").unlink()
    shiftcast(*COMMANDS["benchmark"], "--overwrite", status=2)
    assert metrics_of("runs/grid/cells/all/MLP/seed1")


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.long
def test_the_work_of_format_2_goes_on_only_with_the_inputs_that_it_had(shiftcast, command):
    shutil.copytree(RELEASED / "runs", "runs")
    (folder,) = Path("runs").glob("grid" if command == "benchmark" else f"*/{command}-*")
    kept = {path: path.read_bytes() for path in folder.rglob("last.ckpt")}
    changes = [other_prices, earlier_prices, lambda: edit("closed.csv", "02-19", "02-20")]
    for change in changes if command == "crossval" else changes[:1]:
        change()
        assert "differs in the" in shiftcast(*COMMANDS[command], f"--run_dir={folder}", status=2)
        shutil.copytree(RELEASED, ".", ignore=shutil.ignore_patterns("runs"), dirs_exist_ok=True)
    if command == "crossval":
        (folder / "folds/2/metrics.json").unlink()
        kept = {path: content for path, content in kept.items() if "folds/1" in path.as_posix()}
    for _ in range(1 + (command == "tune")):  # a study keeps its first identity
        assert str(folder) in shiftcast(*COMMANDS[command], *["--trials=3"] * (command == "tune"))
    assert {path: path.read_bytes() for path in kept} == kept
    if command == "tune":
        assert pd.read_csv(folder / "trials.csv").state.tolist() == ["complete"] * 3
    else:
        now, released = (pd.read_csv(root / folder / "results.csv") for root in (Path(), RELEASED))
        assert len(now) == len(released)
        assert set(now) - {"still_improving"} == set(released)
    other_prices()
    assert "differs in the covariates" in shiftcast(*COMMANDS[command], f"--run_dir={folder}", status=2)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("benchmark", "results.csv"),
        ("benchmark", "report.html"),
        ("benchmark", "tables/grid.md"),
        ("crossval", "summary.csv"),
        ("crossval", "crossval.json"),
        ("tune", "trials.csv"),
    ],
)
def test_a_users_file_is_kept_even_in_a_folder_of_earlier_work(shiftcast, command, name):
    shutil.copytree(next((RELEASED / "runs").glob("grid" if command == "benchmark" else f"*/{command}-*")), "out")
    Path("out", name).write_text(mine := json.dumps({"my": "notes"}))
    assert "holds no earlier output" in shiftcast(*COMMANDS[command], "--run_dir=out", status=2)
    assert Path("out", name).read_text() == mine


@pytest.mark.long
@pytest.mark.parametrize("command", ["benchmark", "crossval"])
def test_overwrite_replaces_a_users_file_but_no_input(shiftcast, command):
    Path("out").mkdir()
    shutil.copy("series.csv", "out/results.csv")
    line = [*COMMANDS[command], "--run_dir=out", "--overwrite"]
    assert "would replace an input" in shiftcast(*line, "--data.series=out/results.csv", status=2)
    shiftcast(*line)
    assert "mae" in pd.read_csv("out/results.csv")


def test_overwrite_removes_no_config_that_the_work_reads(shiftcast):
    shutil.copytree(next(RELEASED.glob("runs/*/crossval-*")), "out")
    shutil.copy("small.yaml", "out/folds/small.yaml")
    line = ["crossval", "--config=out/folds/small.yaml", "--run_dir=out", "--overwrite"]
    assert "an input in this folder" in shiftcast(*line, status=2)


@pytest.mark.long
def test_fit_resumes_a_run_of_either_format_only_with_the_covariates_times_and_holidays_that_it_had(shiftcast):
    shutil.copytree(RELEASED / "runs/grid/cells/all/MLP/seed0", "old")
    shutil.copy("old/checkpoints/last.ckpt", "old/checkpoints/best.ckpt")
    Path("old/metrics.json").unlink()
    fit = ["fit", "--config=small.yaml", "--refit=false", "--trainer.accelerator=auto"]
    shiftcast(*fit, "--run_dir=new", "--test_after_fit=false")
    for change, name in ((earlier_prices, "covariates"), (lambda: edit("closed.csv", "02-19", "02-20"), "holidays")):
        change()
        assert "differs in the" in shiftcast(*fit, "--run_dir=old", status=2)
        assert f"differs in the {name}" in shiftcast(*fit, "--run_dir=new", status=2)
        shutil.copytree(RELEASED, ".", ignore=shutil.ignore_patterns("runs"), dirs_exist_ok=True)
    assert all("Resuming the unfinished run" in shiftcast(*fit, f"--run_dir={run}") for run in ("old", "new"))


def test_a_stopped_cell_resumes_with_its_own_inputs_and_begins_anew_with_others():
    shutil.copytree(RELEASED / "runs/grid/cells/all/MLP/seed0", "cell")
    cell, folder = Cell("", "MLP", 0, ("--config=small.yaml", "--seed_everything=0")), runner.RunFolder(Path("cell"))
    assert runner._start(cell, folder) == [f"--ckpt_path={folder.last}"]
    other_prices()
    assert "--overwrite" in runner._start(cell, folder)
    assert not folder.last.exists()

"""An output replaces only an earlier output of its kind, and a run's folder can be moved."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

import shiftcast as sc
from tests.support import metrics_of, write_files

QUICK = ["--model=Drift", "--pictures=false", "--monitor=false", "--trainer.logger=false"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    write_files(folder)
    sc.fit(folder / "series.csv", model="Drift", run_dir=folder / "run", pictures=False, trainer={"logger": False})
    return folder


@pytest.fixture
def predict(run, shiftcast):
    shutil.copy(run / "series.csv", "latest.csv")
    line = ["predict", f"--ckpt_path={run}/run/checkpoints/best.ckpt", "--data.series=latest.csv", "--monitor=false"]
    return lambda *flags, status=0: shiftcast(*line, *flags, status=status)


@pytest.mark.parametrize("name", ["kept.csv", "kept.parquet", "kept.png", "kept.svg", "kept.pdf"])
def test_a_file_of_another_kind_needs_overwrite_and_an_earlier_output_does_not(predict, name):
    flag = f"--{'output' if name.endswith(('csv', 'parquet')) else 'plot'}={name}"
    if name.endswith("parquet"):
        pd.read_csv("latest.csv").to_parquet(name)
    else:
        shutil.copy("latest.csv", name)
    before = Path(name).read_bytes()
    assert "--overwrite" in predict(flag, status=2)
    assert Path(name).read_bytes() == before
    predict(flag, "--overwrite")
    assert Path(name).read_bytes() != before
    predict(flag)


@pytest.mark.parametrize(
    ("series", "output"),
    [
        ("latest.csv", "latest.csv"),
        ("latest.csv", "linked.csv"),
        ("parts", "parts/b.csv"),
        ("parts", "parts/out/forecast.csv"),
        ("parts/*.csv", "parts/b.csv"),
    ],
)
def test_an_input_is_never_replaced_or_joined(predict, series, output):
    os.link("latest.csv", "linked.csv")
    Path("parts").mkdir()
    shutil.copy("latest.csv", "parts/b.csv")
    before = {file: file.read_bytes() for file in Path().rglob("*.csv")}
    assert "input" in predict(f"--data.series={series}", f"--output={output}", "--overwrite", status=2)
    assert {file: file.read_bytes() for file in Path().rglob("*.csv")} == before


def test_an_output_that_a_pattern_of_inputs_does_not_match_is_written_day_after_day(predict):
    for _ in range(2):
        predict("--data.series=*.csv", "--output=out/forecast.csv")


def test_a_projects_own_folder_of_checkpoints_is_no_run(run, shiftcast):
    Path("checkpoints").mkdir()
    shutil.copy(run / "run/checkpoints/best.ckpt", "checkpoints/march.ckpt")
    Path("report.html").write_text("mine")
    assert "would replace" in shiftcast("test", "--ckpt_path=checkpoints/march.ckpt", "--run_dir=.", status=2)
    assert Path("report.html").read_text() == "mine"
    Path("config.yaml").write_text(f"model: Drift\ndata: {{series: {run}/series.csv}}")
    assert "input" in shiftcast("fit", "--config=config.yaml", "--run_dir=.", "--overwrite", status=2)


@pytest.mark.long
def test_explain_python_and_a_run_folder_keep_readings_too(run, predict, shiftcast):
    before = Path("latest.csv").read_bytes()
    explain = ["explain", f"--ckpt_path={run}/run/checkpoints/best.ckpt", "--node=n1", "--steps=0"]
    assert "input" in shiftcast(*explain, "--data.series=latest.csv", "--output=latest.csv", "--overwrite", status=2)
    assert "no earlier explanation" in shiftcast(*explain, "--output=latest.csv", status=2)
    for _ in range(2):
        shiftcast(*explain, "--output=why.csv")
    with pytest.raises(sc.UserError, match="no earlier forecast"):
        sc.load(run / "run").predict(output="latest.csv")
    assert Path("latest.csv").read_bytes() == before

    Path("tables").mkdir()
    shutil.copy("latest.csv", own := Path("tables/errors_by_window.csv"))
    shiftcast("fit", *QUICK, f"--data.series={own}", "--run_dir=.")
    assert "errors_by_window-2.csv" in metrics_of(".")["tables"]
    assert own.read_bytes() == before


def test_a_moved_run_finds_the_tables_that_it_keeps(run, shiftcast):
    table = pd.read_csv(run / "series.csv")
    sc.fit(table, model="Drift", run_dir="first", pictures=False, trainer={"logger": False})
    Path("first").rename("second")
    shiftcast("test", "--ckpt_path=second/checkpoints/best.ckpt", "--run_dir=again")
    shiftcast("fit", "--config=second/config.yaml", "--run_dir=repeated")
    assert metrics_of("again")["domains"] == metrics_of("repeated")["domains"] == metrics_of("second")["domains"]
    assert len(sc.load("second").predict()) == 5

"""Forecasts past the end of the data, from the command and from Python."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shiftcast as sc
from tests.own_model import Linear
from tests.support import tiny_series, write_files

NODES = ("007", "=cmd", "a b", "Zürich", "-3")
FIT = ["--model=RDGCN", "--data.history=3", "--data.horizon=2", "--trainer.max_epochs=2", "--test_after_fit=false"]
PREDICT = ["predict", "--ckpt_path=run/checkpoints/best.ckpt", "--data.series=latest.csv"]


@pytest.fixture
def latest(shiftcast, tmp_path):
    """Fit a model, remove its data, and return the last rows."""
    shiftcast("fit", *FIT, *write_files(tmp_path / "data", replace(tiny_series(), nodes=NODES)), "--run_dir=run")
    table = pd.read_csv("data/series.csv", index_col="time").tail(6)
    shutil.rmtree("data")
    return table


@pytest.mark.long
@pytest.mark.pictures
def test_a_checkpoint_and_the_latest_rows_give_the_next_steps(shiftcast, latest):
    latest.tail(3).to_csv("latest.csv")
    shiftcast(*PREDICT, "--plot=forecast.png")
    text = pd.read_csv("forecast.csv", dtype={"node": str})
    assert list(text) == ["origin", "time", "node", "channel", "step", "forecast"]
    assert set(text.origin) == {"2024-01-10 23:00:00"}
    assert text.groupby("step").time.unique().map(list).tolist() == [["2024-01-11 00:00:00"], ["2024-01-11 01:00:00"]]
    assert set(text.node) == {"007", "'=cmd", "a b", "Zürich", "-3"}
    assert Path("forecast.png").read_bytes().startswith(b"\x89PNG")

    latest.iloc[:, ::-1].rename(columns={"007": "7"}).to_csv("latest.csv")  # as a spreadsheet might leave it
    shiftcast(*PREDICT, "--output=forecast.parquet")
    table = pd.read_parquet("forecast.parquet")
    assert np.allclose(table.forecast, text.forecast)
    first = table[table.step == 1].set_index("node").forecast
    assert (first - latest.iloc[-1]).abs().max(skipna=False) < 1

    shiftcast(*PREDICT, "--backtest", "--data.batch_size=3")
    assert pd.read_csv("forecast.csv").groupby("origin").size().to_dict() == dict.fromkeys(latest.index[2:], 10)


def test_unsuitable_readings_are_refused_and_the_earlier_forecast_stays(shiftcast, latest):
    Path("forecast.csv").write_text(earlier := "origin,time,node,channel,step,forecast\n")
    cases = {
        "does not know ('new')": latest.assign(new=1.0),
        "lacks the nodes 'a b'": latest.drop(columns="a b"),
        "needs 3": latest.tail(2),
        "2h": latest.iloc[::2],
    }
    for words, table in cases.items():
        table.to_csv("latest.csv")
        assert words in shiftcast(*PREDICT, status=2)
    assert "input file" in shiftcast(*PREDICT, "--output=latest.csv", status=2)
    assert ".parquet" in shiftcast(*PREDICT, "--output=forecast.txt", status=2)
    assert Path("forecast.csv").read_text() == earlier


def test_the_order_of_columns_and_links_changes_no_forecast(shiftcast, tmp_path):
    files, forecasts = write_files(tmp_path), []
    for run in ("ordered", "shuffled"):
        shiftcast("fit", *FIT, *files, f"--run_dir={run}")
        shiftcast("predict", f"--ckpt_path={run}/checkpoints/best.ckpt")
        forecasts.append(Path("forecast.csv").read_text())
        pd.read_csv("series.csv", dtype=str).sample(frac=1, axis=1, random_state=0).to_csv("series.csv", index=False)
        pd.read_csv("edges.csv", dtype=str).sample(frac=1, random_state=0).to_csv("edges.csv", index=False)
    assert forecasts[0] == forecasts[1]


def test_repeating_the_runs_config_or_a_graph_flag_keeps_its_graph(shiftcast, tmp_path):
    files = write_files(tmp_path)
    Path("edges.csv").write_text(Path("edges.csv").read_text().replace("weight", "x"))
    shiftcast("fit", *FIT, *files, "--data.edge_values=distance", "--run_dir=run")
    shutil.copy("series.csv", "latest.csv")
    forecasts = set()
    for flags in ([], ["--config=run/config.yaml"], [files[1]], ["--data.edge_values=distance"]):
        shiftcast(*PREDICT, *flags, "--monitor=false")
        forecasts.add(Path("forecast.csv").read_text())
    assert len(forecasts) == 1


@pytest.mark.long
def test_python_takes_and_returns_dataframes():
    series = tiny_series()
    readings = pd.DataFrame(series.values[..., 0], series.times.tz_localize("Europe/Paris"), [11, 12, 13, 14, 15])
    links = pd.DataFrame({"from": [11, 12], "to": [12, 13]})
    options = {"data": {"horizon": 2, "split": "WeekdayWeekend"}, "trainer": {"max_epochs": 1}, "model.bias": False}
    fitted = sc.fit(readings, links, model=Linear, run_dir="run", **options)
    assert (fitted.metrics["model"], fitted.metrics["parameters"]) == ("Linear", 24)
    forecast = sc.load("run").predict(readings.tail(12))
    pd.testing.assert_frame_equal(forecast, fitted.predict())
    assert forecast.time.max() == pd.Timestamp("2024-01-11 01:00", tz="Europe/Paris")
    assert forecast.node.tolist() == ["11", "12", "13", "14", "15"] * 2
    with pytest.raises(sc.UserError, match="finished run"):
        sc.fit(readings, run_dir="run")


@pytest.mark.realdata
@pytest.mark.long
def test_the_bay_area_table_is_forecast_into_may(shiftcast, real_data):
    files = [f"--data.series={real_data}/pems-bay-16/speed.csv", f"--data.edges={real_data}/pems-bay-16/edges.csv"]
    flags = ["--data.split=WeekdayWeekend", "--data.missing=0", "--data.history=1", "--trainer.max_epochs=1"]
    shiftcast("fit", "--model=RDGCN", *files, *flags, "--data.batch_size=512", "--run_dir=run")
    shiftcast("predict", "--ckpt_path=run/checkpoints/best.ckpt", files[0])
    forecast = pd.read_csv("forecast.csv")
    assert (set(forecast.time), forecast.node.nunique(), len(forecast)) == ({"2017-05-01 00:00:00"}, 16, 16)
    assert forecast.forecast.between(50, 80).all()

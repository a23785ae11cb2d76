"""What the commands show of a file's warnings, and how a trained model reads files."""

import json

import pandas as pd
import pytest

from lightning_app.main import dispatch


@pytest.mark.long
def test_inspect_and_fit_show_a_warning_until_it_is_settled(write, wide, tmp_path, capsys):
    series = f"--data.series={write(wide.mask(wide % 11 == 0, -1).to_csv())}"
    dispatch("inspect", [series, "--json"])
    (warning,) = json.loads(capsys.readouterr().out)["warnings"]
    assert "--data.missing -1" in warning
    for command in (["inspect"], ["fit", "--model=Persistence", "--data.history=2", f"--run_dir={tmp_path / 'run'}"]):
        dispatch(command[0], [series, *command[1:]])
        shown = capsys.readouterr()
        assert warning in " ".join((shown.out + shown.err).split())
    assert warning in json.loads((tmp_path / "run/metrics.json").read_text())["warnings"]
    dispatch("inspect", [series, "--json", "--data.missing=-1"])
    assert json.loads(capsys.readouterr().out)["warnings"] == []


def test_model_that_learned_an_id_still_forecasts(write, long, tmp_path):
    """Its config names no column. The graph came from coordinates, which the latest file lacks."""
    long = long.assign(PTID=long.station.map({"Ash": 1, "Elm": 2, "Oak": 3})).sort_values("time")
    path = write(long.assign(lat=long.PTID, lon=0).to_csv(index=False))
    flags = ["--data.keep=PTID", "--data.edge_layout=coordinates", "--data.history=2", "--test_after_fit=false"]
    dispatch("fit", ["--model=Persistence", f"--data.series={path}", f"--run_dir={tmp_path / 'run'}", *flags])
    latest, output = write(long[-6:].to_csv(index=False), "latest.csv"), tmp_path / "forecast.csv"
    checkpoint = f"--ckpt_path={tmp_path / 'run/checkpoints/best.ckpt'}"
    dispatch("predict", [checkpoint, f"--data.series={latest}", f"--output={output}", "--data.keep=null"])
    forecast = pd.read_csv(output).pivot(index="node", columns="channel", values="forecast")
    assert forecast.to_dict() == long[-3:].set_index("station")[["PTID", "flow"]].to_dict()


def test_a_checkpoint_reads_a_short_table_as_training_read_the_long_one(write, wide, tmp_path, capsys):
    speeds = (wide / 8).mask(wide % 11 == 0, -1).set_axis(pd.date_range(end="2024-03-03", periods=72, name="date"))
    speeds.iloc[-2:, 0] = 55, -1
    whole = f"--data.series={write(speeds.to_csv(date_format='%d/%m/%Y'))}"
    dispatch("inspect", [whole, "--json"])
    schema = json.loads(capsys.readouterr().out)["schema"]
    assert (schema["layout"]["clock"]["order"], schema["codes"]) == ("dmy", {"value": [-1]})
    dispatch("inspect", [whole])
    assert "date order  dmy" in capsys.readouterr().out
    flags = ["--model=Persistence", "--data.history=2", "--test_after_fit=false", f"--run_dir={tmp_path / 'run'}"]
    dispatch("fit", [whole, *flags])
    latest, output = write(speeds[-2:].to_csv(date_format="%d/%m/%Y"), "latest.csv"), tmp_path / "forecast.csv"
    checkpoint = tmp_path / "run/checkpoints/best.ckpt"
    dispatch("predict", [f"--ckpt_path={checkpoint}", f"--data.series={latest}", f"--output={output}"])
    assert pd.read_csv(output).loc[0, ["time", "node", "forecast"]].tolist() == ["2024-03-04 00:00:00", "Ash", 55]

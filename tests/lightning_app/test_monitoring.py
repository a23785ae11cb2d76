"""What a run shows: dashboards, the report, and the commands that need no Lightning."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import metrics_of, tiny_series, write_files


@pytest.mark.long
@pytest.mark.pictures
def test_tensorboard_wandb_and_the_report_hold_the_scores_and_pictures(shiftcast, tmp_path, monkeypatch):
    for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "wandb-home"))
    series = replace(tiny_series(nodes=3), nodes=("<b>A&B</b>", "=1+1", r"$\broken{$"))
    flags = ["--model=RDGCN", "--data.split=WeekdayWeekend", "--trainer.max_epochs=2", "--wandb", "--run_dir=run"]
    shiftcast("fit", *flags, *write_files(tmp_path, series))
    mae = metrics_of("run")["domains"]["weekend"]["mae"]

    events = EventAccumulator("run/tensorboard").Reload()
    assert (logged := events.Scalars("test/weekend/mae")[0].value) == pytest.approx(mae)  # in float32
    assert len(events.Scalars("val/mae")) == 2
    assert {"train/loss", "test_baselines/weekend/Persistence/mae"} <= set(events.Tags()["scalars"])
    assert events.Images("pictures/Forecast and truth: weekend")[0].width > 500
    assert b"WeekdayWeekend" in events.Tensors("config/text_summary")[0].tensor_proto.string_val[0]

    (offline,) = Path("run/wandb").glob("offline-run-*")
    record = next(offline.glob("*.wandb")).read_bytes()
    assert all(text.encode() in record for text in ("test/weekend/mae", repr(logged), "val/mae", "WeekdayWeekend"))
    assert list(offline.glob("files/media/images/pictures/*weekend*.png"))

    page = Path("run/report.html").read_text()
    assert f"{mae:.4f}" in page
    assert page.count('src="') == page.count('src="data:image/png;base64,') >= 2
    assert "&lt;b&gt;A&amp;B&lt;/b&gt;" in page
    assert "<b>A" not in page
    assert "\n'=1+1," in Path("run/tables/node_biases.csv").read_text()


@pytest.mark.long
def test_help_list_and_inspect_never_import_torch(tmp_path):
    lines = [["--help"], ["list"], ["inspect", "--config=demo"], ["inspect", *write_files(tmp_path)]]
    script = f"import sys\nfrom lightning_app.main import main\nassert not any(map(main, {lines!r}))\n"
    script += "assert not {'torch', 'lightning'} & set(sys.modules)"
    printed = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert all(
        word in printed for word in ("RDGCN", "metr-la-week", "WeekdayWeekend", "rdgcn/metr_la_week", "1 isolated")
    )


@pytest.mark.parametrize("named", [["--config=rdgcn/simulated_roads"], ["--data.dataset", "simulated-roads"]])
def test_a_dataset_given_by_name_takes_its_settings(shiftcast, named):
    facts = json.loads(shiftcast("inspect", *named, "--data.dataset.days", "1", "--data.dataset.roads=2", "--json"))
    assert (facts["steps"], facts["nodes"]) == (288, 36)


def test_inspect_prints_the_facts_as_json(shiftcast, tmp_path):
    series = tiny_series(steps=100, gaps=0.1)
    facts = json.loads(shiftcast("inspect", *write_files(tmp_path, series), "--json"))
    observed = series.values[series.values == series.values]
    assert facts.pop("mean") == pytest.approx(observed.mean())
    assert facts.pop("warnings") == []
    assert facts.pop("schema")["channels"] == ["value"]
    assert facts.pop("windows") == {"train": 48, "source": 10, "test0": 10, "test1": 10, "test2": 10, "overall": 30}
    expected = {"steps": 100, "nodes": 5, "channels": 1, "start": "2024-01-04 00:00:00", "end": "2024-01-08 03:00:00"}
    assert facts == expected | {"frequency": "1h", "missing": 500 - len(observed), "edges": 5, "isolated": 1}


@pytest.mark.parametrize(
    ("flag", "words"), [("--help", "How many steps it forecasts"), ("--print_config", "horizon: 1")]
)
def test_lightnings_own_flags_work(flag, words, capsys):
    from lightning_app.main import main

    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config=demo", flag])
    assert words in " ".join(capsys.readouterr().out.split())

"""The demo's simulated lockdown, and the pictures that show a shift."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from datamodules.datasets.simulated_transit import SimulatedTransit
from lightning_app.report import shift
from models.analysis.plotting import png
from tests.support import metrics_of, write_files


@pytest.fixture
def figures(monkeypatch):
    """The pictures of the last run, by the function that drew them."""
    drawn = {}
    for draw in (shift.draw_timeline, shift.draw_map):
        monkeypatch.setattr(shift, draw.__name__, lambda *a, draw=draw: drawn.setdefault(draw.__name__, draw(*a)))
    return drawn


@pytest.fixture(scope="module")
def entries():
    series, _ = SimulatedTransit().load(Path())
    return pd.DataFrame(series.values[..., 0], series.times, series.nodes)


def test_the_simulated_entries_fall_most_in_the_centre_and_recover_in_part(entries):
    before, low, late = (entries.loc[month].mean() for month in ("2023-04", "2024-04", "2024-09"))
    assert 0.1 < low.sum() / before.sum() < 0.2 < 0.5 < late.sum() / before.sum() < 0.85
    assert (low / before)["centre"] < (low / before)["line0-8"]
    assert entries.centre["2023-07-04"] < 0.5 * entries.centre["2023-07-11"]


def test_the_pictures_hold_the_errors_the_alarms_and_the_nodes(shiftcast, figures, entries):
    shiftcast("test", "--config=demo", "--model=Persistence", "--run_dir=run")
    _, errors, alarms = figures["draw_timeline"].axes
    line = next(line for line in errors.lines if line.get_label() == "Persistence")
    expected = entries.diff().abs().mean(axis=1).rolling(7, center=True).mean()
    assert line.get_ydata()[3:-3] == pytest.approx(expected[line.get_xdata()[3:-3]].to_numpy(), rel=1e-4)

    day, table = pd.Timestamp("2024-03-18"), pd.read_csv("run/tables/shift_alarms.csv", parse_dates=["start", "end"])
    share = 100 * table.node[(table.start <= day) & (day <= table.end)].nunique() / 41
    band, x = alarms.collections[0].get_paths()[0], alarms.convert_xunits(day)
    assert band.contains_points([(x, share - 1), (x, share + 1)]).tolist() == [True, False]

    panel = figures["draw_map"].axes[1]
    nodes = pd.read_csv("run/tables/nodes_against_naive.csv").query("domain == 'lockdown'")
    assert (panel.get_title(), len(panel.collections[1].get_offsets())) == ("lockdown", 41)
    assert np.sort(panel.collections[1].get_array()).tolist() == pytest.approx(sorted(nodes.ratio.clip(0.5, 2)))
    page = Path("run/report.html").read_text()
    assert [page.count(f"<figcaption>{title}") for title in ("Error over time", "Map of the errors")] == [1, 1]


def test_a_file_of_coordinates_gives_a_map_of_the_nodes_that_it_places(shiftcast, figures, tmp_path):
    series, links = write_files(tmp_path)
    Path("places.csv").write_text("id,latitude,longitude\nn0,60,10\nn1,60,12\nn2,,\nn3,60,11\nn4,60,13\n")
    shiftcast("test", "--model=Drift", series, links, "--monitor=false", "--run_dir=links")
    assert (list(figures), len(figures["draw_timeline"].axes)) == (["draw_timeline"], 2)
    shiftcast("test", "--model=Drift", series, "--data.edges=places.csv", "--run_dir=places")
    dots = figures["draw_map"].axes[0].collections[1].get_offsets()
    assert sorted(dots[:, 0]) == pytest.approx([5, 5.5, 6, 6.5])
    assert png(figures["draw_map"]).startswith(b"\x89PNG")


@pytest.mark.long
@pytest.mark.parametrize(
    ("flags", "targets"),
    [
        ([], ["calm", "lockdown", "recovery"]),
        (["--data.split=WeekdayWeekend"], ["weekend"]),
        (["--data.split=DateRanges", "--data.split.targets={tuesday: [2024-01-09, 2024-01-09]}"], ["tuesday"]),
    ],
)
def test_the_demo_runs_the_default_model_with_intervals(shiftcast, flags, targets):
    quick = ["--trainer.max_steps=2", "--data.dataset.lines=2", "--data.dataset.length=2", "--data.batch_size=128"]
    assert "simulated-transit" in shiftcast("fit", "--config=demo", *flags, *quick, "--pictures=false", "--run_dir=run")
    metrics = metrics_of("run")
    assert (metrics["model"], list(metrics["domains"])) == ("Hybrid", ["source", *targets])
    assert "coverage" in metrics["domains"][targets[0]]

"""Draw the README's picture from a finished shift suite: python docs/draw_lockdown.py runs/shifts."""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.dates import DateFormatter

import shiftcast
from datamodules.datasets.shifts.chicago import ChicagoL
from datamodules.machine.storage import data_root
from models.analysis.plotting import FORECAST, TRUTH, new_figure

STEP, DAYS = 3, slice("2020-02-17", "2020-04-19")


def total_forecast(run: Path) -> pd.Series:
    rows = shiftcast.load(run).predict(backtest=True, intervals=None)
    return rows[rows.step == STEP].groupby("time").forecast.sum()[DAYS] / 1000


if __name__ == "__main__":
    cells, (series, _) = Path(sys.argv[1], "cells", "chicago-l"), ChicagoL().load(data_root())
    entries = pd.DataFrame(series.values[..., 0], series.times).sum(axis=1)[DAYS] / 1000
    figure, (panel,) = new_figure(height=3)
    panel.plot(entries, color=TRUTH, linewidth=2, label="entries")
    panel.plot(total_forecast(cells / "LightGBM" / "seed0"), color="tab:blue", linestyle="--", label="LightGBM")
    panel.plot(total_forecast(cells / "Hybrid" / "seed0"), color=FORECAST, label="Hybrid")
    panel.set(ylabel="thousands a day", ylim=(0, None))
    panel.set_title(f"Chicago's 'L' in 2020, forecast {STEP} days ahead", loc="left")
    panel.xaxis.set_major_formatter(DateFormatter("%d %b"))
    panel.legend(frameon=False)
    figure.savefig(Path(__file__).with_name("lockdown.png"), dpi=110)

"""Draw the picture of totals.md from that page's own example: python docs/draw_flood.py."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.dates import DateFormatter, DayLocator

from datamodules.machine.storage import data_root
from models.analysis.plotting import FORECAST, TRUTH, new_figure

GAUGES = ("DRESDEN", "WITTENBERG", "WITTENBERGE")  # from upstream to downstream

if __name__ == "__main__":
    page = Path(__file__).with_name("totals.md").read_text(encoding="utf-8")
    names: dict[str, Any] = {"elbe": data_root() / "shifts/elbe-flood"}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], names)
    ahead = pd.concat(names["forecasts"]).query("step == 3")
    figure, axes = new_figure(2, 3, height=2.1, sharex=True, height_ratios=[2, 1])
    for gauge, above, below in zip(GAUGES, axes[:3], axes[3:], strict=True):
        own = ahead[ahead.node == gauge]
        above.fill_between(own.time, own["q0.05"], own["q0.95"], color=FORECAST, alpha=0.2, label="90% interval")
        above.plot(own.time, own.forecast, color=FORECAST, label="forecast 3 days before")
        above.plot(names["levels"].loc[own.time, gauge], color=TRUTH, label="water level")
        above.axhline(names["thresholds"][gauge], color=TRUTH, linestyle=":", label="threshold")
        above.set(title=gauge.capitalize(), ylim=(0, 1300))
        below.bar(own.origin, own.p_exceed_by, color=FORECAST)
        below.set(ylim=(0, 1))
        below.xaxis.set_major_locator(DayLocator([1, 11, 21]))
        below.xaxis.set_major_formatter(DateFormatter("%d %b"))
    axes[0].set(ylabel="cm")
    axes[3].set(ylabel="chance within\n3 days")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(Path(__file__).with_name("flood.png"), dpi=110)

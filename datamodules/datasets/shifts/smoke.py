"""PM2.5 from the US EPA's AirNow and state agencies, through the US Forest Service's R package PWFSLSmoke (GPL-3)."""

from pathlib import Path

import pandas as pd

from datamodules.datasets.shifts.prepared import (
    COORDINATES,
    GROUPS,
    NODES,
    SERIES,
    Pinned,
    PreparedDataset,
    read_r_data,
)

_FIRES = "Northwest_Megafires"
_PACIFIC_DAYLIGHT_TIME = pd.Timedelta(hours=-7)  # from UTC
_LEAST_OBSERVED = 0.8  # of a monitor's hours


class NorthwestSmoke(PreparedDataset):
    """Hourly PM2.5 at 104 monitors in Washington, Oregon and Idaho, June to October 2015, through wildfire smoke."""

    name = "northwest-smoke"
    edges = COORDINATES
    sources = (Pinned("cran/PWFSLSmoke", "d0b2f03967b5b5b31abda63b626451784ced5f48", f"data/{_FIRES}.RData"),)

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        fires = read_r_data(files[f"{_FIRES}.RData"])[_FIRES]
        times = pd.to_datetime(fires["data"].datetime, unit="s").rename("time") + _PACIFIC_DAYLIGHT_TIME
        smoke = fires["data"].drop(columns="datetime").set_index(times).loc["2015-05-31":"2015-10-30"]
        smoke = smoke.loc[:, smoke.notna().mean() >= _LEAST_OBSERVED]
        monitors = fires["meta"].set_index("monitorID").loc[smoke.columns].rename_axis("id")
        return {
            SERIES: smoke,
            COORDINATES: monitors[["latitude", "longitude"]],
            NODES: monitors[["siteName", "agencyName"]].set_axis(["name", "agency"], axis=1),
            GROUPS: monitors.stateCode.rename_axis("node").to_frame("group"),
        }

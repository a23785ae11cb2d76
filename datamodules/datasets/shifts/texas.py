"""Demand from the US Energy Information Administration's Form 930, in the copy of Ruggles and others (CC BY 4.0)."""

from pathlib import Path

import pandas as pd

from datamodules.datasets.shifts.prepared import SERIES, Pinned, PreparedDataset

_CENTRAL_STANDARD_TIME = pd.Timedelta(hours=-6)  # from UTC


class TexasStormLoad(PreparedDataset):
    """Hourly electricity demand in 25 zones of Texas and the plains, 2020 to 2022, through a winter storm."""

    name = "texas-storm-load"
    sources = (
        Pinned(
            "truggles/EIA_Cleaned_Hourly_Electricity_Demand_Data",
            "b80145df5f92aba56c52ed45281831b93543fb3b",
            "data/release_2025_Jan_include_subregions/original_eia_files/*.csv",
        ),
    )

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        zones = {path.stem: pd.read_csv(path, index_col="date_time")["demand (MW)"] for path in files.values()}
        demand = pd.DataFrame(zones).apply(pd.to_numeric, errors="coerce")  # words mark the gaps
        times = pd.to_datetime(demand.index).rename("time") + _CENTRAL_STANDARD_TIME
        return {SERIES: demand.set_axis(times).sort_index().loc["2020":"2022"]}

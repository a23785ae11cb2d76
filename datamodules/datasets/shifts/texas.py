"""Demand from the US Energy Information Administration's Form 930, in the copy of Ruggles and others (CC BY 4.0)."""

from pathlib import Path

import pandas as pd

from datamodules.datasets.shifts.prepared import SERIES, Pinned, PreparedDataset

FORM_930 = Pinned(
    "truggles/EIA_Cleaned_Hourly_Electricity_Demand_Data",
    "b80145df5f92aba56c52ed45281831b93543fb3b",
    "data/release_2025_Jan_include_subregions/original_eia_files/*.csv",
)


class TexasStormLoad(PreparedDataset):
    """Hourly electricity demand in 25 zones of Texas and the plains, 2020 to 2022, through a winter storm."""

    name = "texas-storm-load"
    sources = (FORM_930,)

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        return {SERIES: read_demand(files, hours_from_utc=-6).loc["2020":"2022"]}  # Central Standard Time


def read_demand(files: dict[str, Path], hours_from_utc: int) -> pd.DataFrame:
    """The demand in MW, with a column for each file."""
    zones = {path.stem: pd.read_csv(path, index_col="date_time")["demand (MW)"] for path in files.values()}
    demand = pd.DataFrame(zones).apply(pd.to_numeric, errors="coerce")  # words mark the gaps
    return demand.set_axis(
        pd.to_datetime(demand.index).rename("time") + pd.Timedelta(hours=hours_from_utc)
    ).sort_index()

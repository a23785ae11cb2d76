"""River flows and catchment weather of CAMELS-FR (INRAE), from the R package airGRdatasets (CC BY 4.0)."""

from pathlib import Path

import pandas as pd

from datamodules.datasets.shifts.prepared import (
    COORDINATES,
    COVARIATES,
    NODES,
    SERIES,
    Pinned,
    PreparedDataset,
    read_r_data,
)

_WEATHER = {"Ptot": "precipitation", "Temp": "temperature", "Evap": "evapotranspiration"}


class FrenchRivers(PreparedDataset):
    """The daily flow of 19 French rivers, 1999 to 2018, through floods."""

    name = "french-rivers"
    edges = COORDINATES
    sources = (Pinned("cran/airGRdatasets", "ca3ea35172e3f3c080163e110a12103e04cde3cb", "data/*.rda"),)

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        gauges = {path.stem: read_r_data(path)[path.stem] for path in files.values()}
        rows = pd.concat(each["TS"].assign(node=code) for code, each in gauges.items())
        rows = rows.assign(time=pd.to_datetime(rows.Date, unit="s")).set_index(["time", "node"]).sort_index()
        facts = pd.DataFrame(
            [
                [each.item() for each in (meta["Name"], meta["Area"], meta["Coor"]["Y"], meta["Coor"]["X"])]
                for meta in (gauge["Meta"] for gauge in gauges.values())
            ],
            pd.Index(gauges, name="id"),
            ["name", "area_km2", "latitude", "longitude"],
        )
        return {
            SERIES: rows.Qls.unstack(),
            COORDINATES: facts[["latitude", "longitude"]],
            NODES: facts[["name", "area_km2"]],
            COVARIATES: rows[list(_WEATHER)].rename(columns=_WEATHER),
        }

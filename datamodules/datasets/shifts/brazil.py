"""Dengue notifications of Brazil's Ministry of Health, as compiled by Lowe and others (2021)."""

from pathlib import Path

import pandas as pd

from datamodules.datasets.shifts.prepared import COVARIATES, EDGES, NODES, SERIES, Pinned, PreparedDataset

_AUTHORS = ("drrachellowe/hydromet_dengue", "23b4c8e5224475c8a5480e0f303a4702f4061255")


class BrazilDengue(PreparedDataset):
    """Dengue cases a month in Brazil's 558 microregions, 2001 to 2019, through epidemics and a collapse."""

    name = "brazil-dengue"
    edges = EDGES
    sources = (Pinned(*_AUTHORS, "data/data_2000_2019.csv"), Pinned(*_AUTHORS, "output/map.graph"))

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        rows = pd.read_csv(files["data_2000_2019.csv"]).query("year > 2000")  # that year has the climate alone
        rows = rows.assign(time=pd.to_datetime(rows[["year", "month"]].assign(day=1)), node=rows.micro_code)
        names = rows.groupby("node")[["micro_name_ibge", "state_name", "region_name"]].first().rename_axis("id")
        rows = rows.set_index(["time", "node"]).sort_index()
        # After a count, each line is a region, how many neighbours it has, and those. Regions count from 1 by code.
        text = files["map.graph"].read_text(encoding="utf-8")
        lines = [[int(word) - 1 for word in line.split()] for line in text.splitlines()[1:]]
        borders = [(names.index[line[0]], names.index[other]) for line in lines for other in line[2:]]
        return {
            SERIES: rows.dengue_cases.unstack(),
            EDGES: pd.DataFrame(sorted(borders), columns=["from", "to"]).set_index("from"),
            NODES: names,
            COVARIATES: rows[["tmax", "tmin", "pdsi", "population"]].round(2),
        }

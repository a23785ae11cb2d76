"""Admissions reported to the US CDC's National Healthcare Safety Network, from the FluSight forecast hub."""

from pathlib import Path

import pandas as pd

from datamodules.datasets.shifts.prepared import NODES, SERIES, Pinned, PreparedDataset

_HUB = ("cdcepi/FluSight-forecast-hub", "92469693f9114523f877d69edd5b9d084e7218ad")


class UsFluAdmissions(PreparedDataset):
    """Weekly influenza admissions in 52 US states and territories, 2022 to 2026, through a record season."""

    name = "us-flu-admissions"
    sources = (
        Pinned(*_HUB, "target-data/target-hospital-admissions.csv"),
        Pinned(*_HUB, "auxiliary-data/locations.csv"),
    )

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        places = pd.read_csv(files["locations.csv"], dtype={"location": str}).query("location != 'US'")
        places = places.rename(columns={"abbreviation": "id", "location": "fips", "location_name": "name"})
        rows = pd.read_csv(files["target-hospital-admissions.csv"], dtype={"location": str})
        rows = rows.merge(places, left_on="location", right_on="fips")
        return {
            SERIES: rows.pivot(index="date", columns="id", values="value").rename_axis("time"),
            NODES: places.set_index("id").sort_index()[["fips", "name", "population"]],
        }

"""Ember's European wholesale electricity prices, from ENTSO-E's (CC BY 4.0)."""

from pathlib import Path

import pandas as pd

from datamodules.datasets.shifts.prepared import EDGES, NODES, SERIES, Pinned, PreparedDataset, both_ways

_PRICES = "european_wholesale_electricity_price_data_daily.csv"
_LEFT_OUT = ["LUX", "MKD", "MNE"]  # Luxembourg has Germany's price, and the others start in 2023
# Model-labelled from general knowledge: no publisher gave these links.
_INTERCONNECTORS = {
    "AUT": "CHE CZE DEU HUN ITA SVN",
    "BEL": "DEU FRA GBR NLD",
    "BGR": "GRC ROU SRB",
    "CHE": "DEU FRA ITA",
    "CZE": "DEU POL SVK",
    "DEU": "DNK FRA NLD NOR POL SWE",
    "DNK": "NLD NOR SWE",
    "ESP": "FRA PRT",
    "EST": "FIN LVA",
    "FIN": "NOR SWE",
    "FRA": "GBR ITA",
    "GBR": "IRL NLD NOR",
    "GRC": "ITA",
    "HRV": "HUN SRB SVN",
    "HUN": "ROU SRB SVK",
    "ITA": "SVN",
    "LTU": "LVA POL SWE",
    "NLD": "NOR",
    "NOR": "SWE",
    "POL": "SVK SWE",
    "ROU": "SRB",
}


class EuropePowerPrices(PreparedDataset):
    """The daily price of electricity in 28 European countries, 2017 to 2026, through the energy crisis."""

    name = "europe-power-prices"
    edges = EDGES
    sources = (
        Pinned(
            "AdelinChaushev/Bulgarian-electricity-prices", "be6aeaa70c3272b5b455c284d315d0db7f398bb3", f"data/{_PRICES}"
        ),
    )

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        rows = pd.read_csv(files[_PRICES], header=0, names=["name", "id", "time", "price"], parse_dates=["time"])
        rows = rows[~rows.id.isin(_LEFT_OUT)]
        rows = rows.drop_duplicates(["id", "time"], keep=False)  # some days at a clock change have two prices
        return {
            SERIES: rows.pivot(index="time", columns="id", values="price").loc["2017":],
            EDGES: both_ways(_INTERCONNECTORS),
            NODES: rows.groupby("id")[["name"]].first(),
        }

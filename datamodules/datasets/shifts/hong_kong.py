"""The Hong Kong Immigration Department's daily passenger traffic, published through DATA.GOV.HK."""

from pathlib import Path

import pandas as pd

from datamodules.datasets.shifts.prepared import COORDINATES, GROUPS, SERIES, Pinned, PreparedDataset

_TRAFFIC = "statistics_on_daily_passenger_traffic.csv"
# The positions are model-labelled from general knowledge, to about 1 km: no publisher gave them.
_POINTS = {
    "Airport": ("airport", 22.315, 113.936),
    "Hong Kong-Zhuhai-Macao Bridge": ("bridge", 22.318, 113.951),
    "China Ferry Terminal": ("china-ferry", 22.299, 114.167),
    "Heung Yuen Wai": ("heung-yuen-wai", 22.553, 114.154),
    "Lo Wu": ("lo-wu", 22.528, 114.113),
    "Lok Ma Chau": ("lok-ma-chau", 22.51, 114.074),
    "Macau Ferry Terminal": ("macau-ferry", 22.289, 114.152),
    "Man Kam To": ("man-kam-to", 22.537, 114.129),
    "Shenzhen Bay": ("shenzhen-bay", 22.502, 113.945),
    "Lok Ma Chau Spur Line": ("spur-line", 22.515, 114.066),
    "Express Rail Link West Kowloon": ("west-kowloon", 22.304, 114.165),
}
_DIRECTIONS = {"Arrival": "in", "Departure": "out"}


class HongKongBorders(PreparedDataset):
    """Passengers a day, in and out, at 11 of Hong Kong's control points, 2021 to 2026, through the reopening."""

    name = "hong-kong-borders"
    edges = COORDINATES
    sources = (Pinned("vila-c/hk-passenger-traffic-analysis", "8873cbb6e52d2c8f576653c1577ba53f40b5813b", _TRAFFIC),)

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        points = pd.DataFrame.from_dict(_POINTS, orient="index", columns=["group", "latitude", "longitude"])
        rows = pd.read_csv(files[_TRAFFIC]).replace("Macao Ferry Terminal", "Macau Ferry Terminal")  # it has both names
        rows = rows.join(points, on="Control Point", how="inner")
        rows["time"] = pd.to_datetime(rows.Date, format="%d-%m-%Y")
        rows["id"] = rows.group + "-" + rows["Arrival / Departure"].map(_DIRECTIONS)
        nodes = rows.groupby("id")[list(points)].first()
        return {
            SERIES: rows.pivot(index="time", columns="id", values="Total"),
            COORDINATES: nodes[["latitude", "longitude"]],
            GROUPS: nodes[["group"]].rename_axis("node"),
        }

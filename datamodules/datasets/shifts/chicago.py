"""The Chicago Transit Authority's station entries, with the city's track segments and O'Hare's weather."""

import heapq
import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.datasets.shifts.prepared import COORDINATES, COVARIATES, EDGES, NODES, SERIES, Pinned, PreparedDataset

_CITY = ("uic-vis/project-3-adam-and-logan", "de0865f5bbb774aaa7cf6d16e94838970daa2708")
_LINES = ("Red", "Blue", "Green", "Brown", "Purple", "Yellow", "Pink", "Orange")
_WEATHER = ["avg_temp", "min_temp", "max_temp", "precipitation", "snow", "is_holiday"]
_FOOT = 0.3048  # metres

Point = tuple[float, float]  # longitude and latitude


class ChicagoL(PreparedDataset):
    """Entries a day at 143 stations of Chicago's 'L', 2015 to 2021, through the COVID-19 lockdown."""

    name = "chicago-l"
    edges = EDGES
    sources = (
        Pinned("rafiyaawan/Project2-CTAMap", "da388df9df48bbef63e5cf22a481c93a5949f102", "4????.csv"),
        Pinned(*_CITY, "site/data/lstations.csv"),
        Pinned(*_CITY, "site/data/raillines.geojson"),
        Pinned("eordo/cta-ridership-dynamics", "b09c3a98361c8e2bebd539baee87475323f168af", "data/features/X_temp.csv"),
    )

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        rows = pd.concat(pd.read_csv(path, thousands=",") for name, path in files.items() if name[0].isdigit())
        rows = rows.assign(time=pd.to_datetime(rows.date, format="%m/%d/%Y")).query("time >= '2015-01-01'")
        entries = rows.pivot(index="time", columns="station_id", values="rides")
        stations = pd.read_csv(files["lstations.csv"], index_col="STATION_ID").loc[entries.columns].rename_axis("id")
        segments = json.loads(files["raillines.geojson"].read_text(encoding="utf-8"))["features"]
        links = pd.DataFrame(
            [link for line in _LINES for link in _links(line, stations, segments)], columns=["from", "to", "distance"]
        )
        weather = pd.read_csv(files["X_temp.csv"], index_col="date", parse_dates=True)[_WEATHER].reindex(entries.index)
        day_off = rows.groupby("time").daytype.first() == "U"
        return {
            SERIES: entries,
            EDGES: links.groupby(["from", "to"]).min().round(),
            COORDINATES: stations[["LATITUDE", "LONGITUDE"]].rename(columns=str.lower),
            NODES: stations.STATION_NAME.to_frame("name"),
            COVARIATES: weather.assign(sunday_or_holiday=day_off.astype(int)),
        }


def _links(line: str, stations: pd.DataFrame, segments: list[dict[str, Any]]) -> Iterator[tuple[int, int, float]]:
    """The stops of one line that its track joins with no stop between, and the metres of that track."""
    track: dict[Point, list[tuple[float, Point]]] = defaultdict(list)
    for segment in (each for each in segments if line in each["properties"]["LINES"]):
        first, last = ((round(x, 5), round(y, 5)) for x, y in np.array(segment["geometry"]["coordinates"])[[0, -1]])
        length = _FOOT * segment["properties"]["SHAPE_LEN"]
        track[first].append((length, last))
        track[last].append((length, first))
    ends, served = list(track), stations[stations.filter(like=line.upper()).any(axis=1)]
    stops = {
        ends[np.linalg.norm(np.subtract(ends, place), axis=1).argmin()]: station
        for station, *place in served[["LONGITUDE", "LATITUDE"]].itertuples()
    }
    for start, station in stops.items():
        frontier, seen = sorted(track[start]), {start}
        while frontier:
            distance, point = heapq.heappop(frontier)
            if point in seen:
                continue
            seen.add(point)
            if point in stops:
                yield station, stops[point], distance
            else:
                for length, onward in track[point]:
                    heapq.heappush(frontier, (distance + length, onward))

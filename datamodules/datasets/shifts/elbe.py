"""Water levels of Germany's waterways administration (WSV, PEGELONLINE; DL-DE Zero 2.0), with BfG's list of gauges."""

import json
from itertools import pairwise
from pathlib import Path

import pandas as pd

from datamodules.datasets.shifts.prepared import EDGES, NODES, SERIES, Pinned, PreparedDataset, read_r_data

_ARCHIVE = ("bmmmm/pegel-visual", "20791c41ed6d751298a04c7518f225aa3d40cf9d")
_GAUGES = "df.gauging_station_data"
# Downstream, as the archive names them. The order is model-labelled from general knowledge: no publisher gave it.
_SAALE = {
    "RISCHMÜHLE UP": "RISCHMUEHLE-UP",
    "RÖPZIG": "ROEPZIG",
    "TROTHA UP": "TROTHA-UP",
    "BERNBURG UP": "BERNBURG-UP",
    "NIENBURG (Saale)": "NIENBURG",
    "CALBE UP": "CALBE-UP",
    "CALBE GRIZEHNE": "CALBE-GRIZEHNE",
}
_BELOW_THE_SAALE = "BARBY"
_IMPOSSIBLE_RANGE = 200  # cm within a day


class ElbeFlood(PreparedDataset):
    """The daily water level at 38 gauges of the Elbe and the Saale, 2003 to 2019, through the flood of 2013."""

    name = "elbe-flood"
    edges = EDGES
    sources = (
        Pinned(*_ARCHIVE, "archive/manifest.json"),
        Pinned(*_ARCHIVE, "archive/*/closed.json"),
        Pinned("cran/hyd1d", "56a905a32e1a6d44e96db8517151066a5d08238d", f"data/{_GAUGES}.rda"),
    )

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        archived = {name.removesuffix("-closed.json"): path for name, path in files.items()}
        elbe = read_r_data(files[f"{_GAUGES}.rda"])[_GAUGES].query("river == 'ELBE'").sort_values("km")
        elbe = elbe[elbe.uuid.isin(archived)].assign(id=elbe.gauging_station.str.replace(" ", "-"), river="Elbe")
        stations = json.loads(files["manifest.json"].read_text(encoding="utf-8"))["stations"]
        uuids = {each["n"]: uuid for uuid, each in stations.items() if each["w"] == "SAALE"}
        saale = pd.DataFrame({"id": _SAALE.values(), "uuid": [uuids[name] for name in _SAALE], "river": "Saale"})
        gauges = pd.concat([elbe, saale]).set_index("id")
        levels = pd.DataFrame({gauge: _levels(archived[uuid]) for gauge, uuid in gauges.uuid.items()})
        links = [*pairwise(elbe.id), *pairwise([*saale.id, _BELOW_THE_SAALE])]
        return {
            SERIES: levels.loc["2003":"2019"].rename_axis("time"),
            EDGES: pd.DataFrame(links, columns=["from", "to"]).set_index("from"),
            NODES: gauges[["river", "km", "latitude", "longitude"]].round(5),
        }


def _levels(path: Path) -> pd.Series:
    """The middle of each day's lowest and highest level."""
    days = pd.concat(
        pd.DataFrame(year, pd.date_range(str(year["y"]), periods=len(year["min"])), ["min", "max"], float)
        for year in json.loads(path.read_text(encoding="utf-8"))
    )
    return days.mean(axis=1, skipna=False).where(days["max"] - days["min"] <= _IMPOSSIBLE_RANGE)

"""Demand from the US Energy Information Administration's Form 930, in the copy of Ruggles and others (CC BY 4.0)."""

from pathlib import Path

import pandas as pd

from datamodules.datasets.shifts.prepared import EDGES, GROUPS, SERIES, PreparedDataset, both_ways
from datamodules.datasets.shifts.texas import FORM_930, read_demand

_REGIONS = {"Florida": "FMPP FPC FPL GVL HST JEA TAL TEC", "Southeast": "SOCO", "Carolinas": "CPLE CPLW DUK SC SCEG"}
# Model-labelled from general knowledge: no publisher gave these ties.
_TIES = {
    "CPLE": "DUK SC SCEG",
    "CPLW": "DUK",
    "DUK": "SC SCEG SOCO",
    "FMPP": "FPC FPL JEA TEC",
    "FPC": "FPL GVL SOCO TAL TEC",
    "FPL": "GVL HST JEA SOCO TEC",
    "SC": "SCEG SOCO",
    "SCEG": "SOCO",
    "SOCO": "TAL",
}
_IMPOSSIBLE = 1.25  # times an area's 99.9% quantile


class SoutheastHurricanes(PreparedDataset):
    """Hourly electricity demand in 14 areas of the south-eastern US, 2023 and 2024, through two hurricanes."""

    name = "southeast-hurricanes"
    edges = EDGES
    sources = (FORM_930,)

    def build(self, files: dict[str, Path]) -> dict[str, pd.DataFrame]:
        regions = {area: region for region, areas in _REGIONS.items() for area in areas.split()}
        demand = read_demand(files, hours_from_utc=-5).loc["2023":"2024", list(regions)]  # Eastern Standard Time
        return {
            SERIES: demand.where((demand > 0) & (demand <= _IMPOSSIBLE * demand.quantile(0.999))),
            EDGES: both_ways(_TIES),
            GROUPS: pd.Series(regions).rename_axis("node").to_frame("group"),
        }

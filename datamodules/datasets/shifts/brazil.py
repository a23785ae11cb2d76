"""Dengue cases a month in Brazil's 558 microregions, 2001 to 2019, through epidemics and a collapse."""

from datamodules.datasets.shifts.prepared import EDGES, PreparedDataset


class BrazilDengue(PreparedDataset):
    """Dengue cases a month in Brazil's 558 microregions, 2001 to 2019, through epidemics and a collapse."""

    name = "brazil-dengue"
    edges = EDGES

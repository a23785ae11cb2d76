"""Entries a day at 143 stations of Chicago's 'L', 2015 to 2021, through the COVID-19 lockdown."""

from datamodules.datasets.shifts.prepared import EDGES, PreparedDataset


class ChicagoL(PreparedDataset):
    """Entries a day at 143 stations of Chicago's 'L', 2015 to 2021, through the COVID-19 lockdown."""

    name = "chicago-l"
    edges = EDGES

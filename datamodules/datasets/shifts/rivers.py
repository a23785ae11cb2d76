"""The daily flow of 19 French rivers, 1999 to 2018, through floods."""

from datamodules.datasets.shifts.prepared import COORDINATES, PreparedDataset


class FrenchRivers(PreparedDataset):
    """The daily flow of 19 French rivers, 1999 to 2018, through floods."""

    name = "french-rivers"
    edges = COORDINATES

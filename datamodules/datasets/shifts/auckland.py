"""People an hour at 19 sensors in central Auckland, 2019 to 2023, through repeated lockdowns."""

from datamodules.datasets.shifts.prepared import COORDINATES, PreparedDataset


class AucklandPedestrians(PreparedDataset):
    """People an hour at 19 sensors in central Auckland, 2019 to 2023, through repeated lockdowns."""

    name = "auckland-pedestrians"
    edges = COORDINATES

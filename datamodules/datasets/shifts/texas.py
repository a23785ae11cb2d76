"""Hourly electricity demand in 25 zones of Texas and the plains, 2020 to 2022, through a winter storm."""

from datamodules.datasets.shifts.prepared import PreparedDataset


class TexasStormLoad(PreparedDataset):
    """Hourly electricity demand in 25 zones of Texas and the plains, 2020 to 2022, through a winter storm."""

    name = "texas-storm-load"

"""The shift suite: eleven real networks that went through a hard shift. docs/shifts.md describes them."""

from datamodules.datasets.shifts.auckland import AucklandPedestrians
from datamodules.datasets.shifts.brazil import BrazilDengue
from datamodules.datasets.shifts.chicago import ChicagoL
from datamodules.datasets.shifts.elbe import ElbeFlood
from datamodules.datasets.shifts.europe import EuropePowerPrices
from datamodules.datasets.shifts.hong_kong import HongKongBorders
from datamodules.datasets.shifts.rivers import FrenchRivers
from datamodules.datasets.shifts.smoke import NorthwestSmoke
from datamodules.datasets.shifts.southeast import SoutheastHurricanes
from datamodules.datasets.shifts.texas import TexasStormLoad
from datamodules.datasets.shifts.us_flu import UsFluAdmissions

__all__ = [
    "AucklandPedestrians",
    "BrazilDengue",
    "ChicagoL",
    "ElbeFlood",
    "EuropePowerPrices",
    "FrenchRivers",
    "HongKongBorders",
    "NorthwestSmoke",
    "SoutheastHurricanes",
    "TexasStormLoad",
    "UsFluAdmissions",
]

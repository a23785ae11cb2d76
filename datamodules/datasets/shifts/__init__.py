"""The shift suite: six real networks that went through a hard shift. docs/shifts.md describes them."""

from datamodules.datasets.shifts.auckland import AucklandPedestrians
from datamodules.datasets.shifts.brazil import BrazilDengue
from datamodules.datasets.shifts.chicago import ChicagoL
from datamodules.datasets.shifts.rivers import FrenchRivers
from datamodules.datasets.shifts.texas import TexasStormLoad
from datamodules.datasets.shifts.us_flu import UsFluAdmissions

__all__ = ["AucklandPedestrians", "BrazilDengue", "ChicagoL", "FrenchRivers", "TexasStormLoad", "UsFluAdmissions"]

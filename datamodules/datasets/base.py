"""What a named dataset is, and how one is found by its name."""

import importlib
import pkgutil
from abc import ABC, abstractmethod
from pathlib import Path
from typing import ClassVar

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.stored.arguments import Recorded


class Dataset(Recorded, ABC):
    """A published or simulated series with its graph. Its constructor's arguments are `--data.dataset.*` flags.

    Attributes:
        name: What users call it, and its folder under the data root.
        missing: The value that stands for "no reading", besides blanks.
        simulated: Whether every result must say that the data is simulated.
    """

    name: ClassVar[str]
    missing: ClassVar[float | None] = None
    simulated: ClassVar[bool] = False

    @abstractmethod
    def load(self, root: Path) -> tuple[Series, Graph]:
        """Read, download or simulate the data. `root` may be read-only."""

    def covariate_tables(self, root: Path) -> tuple[Path | None, Path | None]:
        """Its covariates by time, and its static ones. Only the columns that the flags name are used."""
        return None, None


def datasets() -> dict[str, type[Dataset]]:
    """Every dataset of this package, by name."""
    found = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)], f"{__package__}."):
        for value in vars(importlib.import_module(module.name)).values():
            if isinstance(value, type) and issubclass(value, Dataset) and "name" in vars(value):
                found[value.name] = value
    return dict(sorted(found.items()))


def dataset_class(name: str) -> type[Dataset]:
    """The dataset that users call `name`."""
    known = datasets()
    if name not in known:
        raise UserError(f"there is no dataset {name!r}", f"choose one of {', '.join(known)}, or give --data.series")
    return known[name]

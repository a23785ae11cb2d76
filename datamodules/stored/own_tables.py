"""The tables that a run keeps in its own `data` folder, which move with it."""

import re
from pathlib import Path, PureWindowsPath
from typing import Any

from datamodules.tables import TABLES, map_tables

_SAVED = re.compile(rf"({'|'.join(TABLES)})-[0-9a-f]{{8}}\.\w+")  # as `save_table` names them, by their contents
_DEEPEST = 4  # folds/1/checkpoints/best.ckpt


def with_own_tables(config: dict[str, Any], file: Path) -> dict[str, Any]:
    """A config that was read from `file`, with the tables of its run where that run's folder is now."""

    def found(path: Any) -> Any:
        if not isinstance(path, str) or not _SAVED.fullmatch(name := PureWindowsPath(path).name):  # either slash
            return path
        places = (folder / "data" / name for folder in file.absolute().parents[:_DEEPEST])
        return next((str(place) for place in places if place.is_file()), path)

    if not isinstance(data := config.get("data"), dict):
        return config
    return config | {"data": data | {name: map_tables(data[name], found) for name in TABLES if name in data}}

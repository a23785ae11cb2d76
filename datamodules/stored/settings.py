"""A stored run's data settings, for use with other inputs or on another machine."""

from collections.abc import Collection
from glob import glob
from pathlib import Path
from typing import Any

from datamodules.tables import each_table

INPUTS = ("series", "dataset", "edges", "grid")
_ONE_FILE = {"start", "header_row", "key", "axes", "time_format"}  # these describe a file, not a source of files


def restored_settings(record: dict[str, Any], replaced: Collection[str]) -> tuple[dict[str, Any], bool]:
    """A checkpoint's settings without those of `replaced` inputs and lost files, and whether its graph stands in."""
    stored = {name: record["data"][name] for name in ("history", "horizon")} | record["config"].get("data", {})
    given = set(replaced) & set(INPUTS)
    stale = {key for key in ("edges", "population", "static") if stored.get(key) and not Path(stored[key]).exists()}
    if files := each_table(stored.get("covariates")):  # a covariate that no other file holds is then asked for
        stored = stored | {"covariates": [file for file in files if Path(file).exists() or glob(file)] or None}
    lost_edges = "edges" in stale
    if given:
        stale |= {"edges", "grid"}
    if given & {"series", "dataset"}:
        stale |= {"series", "dataset", "population", *_ONE_FILE} | ({"channels"} if "series" in given else set())
    return {key: stored[key] for key in stored if key not in stale}, lost_edges and not given

"""What must stay the same for earlier work to be part of a run: the readings and the settings."""

import hashlib
import json
from collections.abc import Collection
from typing import Any

import numpy as np

from datamodules.graph import Graph
from datamodules.readings import blocks
from datamodules.series import Series

INCIDENTAL = frozenset({"data.root", "pictures", "wandb", "trainer.enable_progress_bar", "trainer.logger"})


def readings_digest(series: Series, graph: Graph, *others: np.ndarray) -> str:
    """A digest of the readings, the links and any other arrays."""
    digest = hashlib.sha256(repr((series.nodes, series.channels, str(series.times[0]), series.frequency)).encode())
    for part in (graph.edge_index, graph.weight, *(series.values[block] for block in blocks(series.values)), *others):
        digest.update(np.ascontiguousarray(part).tobytes())
    return digest.hexdigest()


def settings_of(config: dict[str, Any], left_out: Collection[str]) -> dict[str, Any]:
    """A config's values by their flags."""
    found: dict[str, Any] = {}
    for name, value in config.items():
        flags = {f"{name}.{key}": item for key, item in value.items()} if name in ("data", "trainer") else {name: value}
        found |= {f"--{flag}": item for flag, item in flags.items() if flag not in left_out}
    return found


def differences(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The keys whose values differ. NaN, which does not equal itself, is found the same by its text."""
    pairs = {key: (before.get(key), now.get(key)) for key in before | now}
    return [key for key, (old, new) in pairs.items() if old != new and _text(old) != _text(new)]


def short_digest(identity: dict[str, Any]) -> str:
    """Eight characters that name a folder for this work."""
    return hashlib.sha256(_text(identity).encode()).hexdigest()[:8]


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=str)

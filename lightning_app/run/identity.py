"""What must stay the same for earlier work to count: the contents of every input, and the settings.

An identity is a flat mapping of plain values, whose keys name what changed in a message. `fit`, `crossval`, `tune` and
`benchmark` all key their work on one.
"""

import hashlib
import inspect
import json
import sys
from collections.abc import Collection, Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from datamodules.graph import Graph
from datamodules.readings import blocks
from datamodules.series import Series
from datamodules.settings import DataSettings
from datamodules.stored.arguments import plain_items
from datamodules.stored.checkpoint_file import FORMAT
from datamodules.tables import TABLES
from lightning_app.cli.config_files import GROUPS, by_flag
from lightning_app.run.digests import digest, file_digest, own_code
from lightning_app.run.options import RunOptions
from lightning_app.run.setup import RunSetup
from lightning_app.run.trainer import listed
from models.core.migrations import migrate_config

Identity = dict[str, Any]
READINGS, TIMES, GAPS = "the readings or links", "the times", "the missing values"
COVARIATES, HOLIDAYS = "the covariates", "the holidays"
WEIGHTS, FILES = "the weights of --init_from", "a file that a setting names"
CODE, OBJECTS = "the source of your own classes", "an object from Python"

INCIDENTAL = frozenset({"data.root", "pictures", "wandb", "trainer.enable_progress_bar", "trainer.logger"})
PATHS = frozenset({*(f"data.{name}" for name in TABLES), "data.holidays", "init_from"})  # their contents count instead


def identity(
    run: RunSetup, series: Series, graph: Graph, left_out: Collection[str] = INCIDENTAL, **own: Any
) -> Identity:
    """Of a run on the series and graph that its data loaded. `own` are the command's other settings, by their flags."""
    found = inputs(run, series, graph, own) | {f"--{flag}": value for flag, value in own.items()}
    return json.loads(json.dumps(found | settings_of(run.config, left_out)))


def inputs(run: RunSetup, series: Series, graph: Graph, own: dict[str, Any] | None = None) -> dict[str, str]:
    """A digest of each input that a run has. Config files and presets are none: the settings hold what they say."""
    settings = settings_of(run.config, INCIDENTAL)
    named = _texts([own, *(value for flag, value in settings.items() if flag.startswith(("--model", "--data.")))])
    optional = {
        COVARIATES: [each for each in series.covariates if not each.implied],
        "the nodes' attributes": series.attributes,
        "the groups": series.groups,
        HOLIDAYS: _holidays(run.data, series),
        WEIGHTS: [file_digest(run.config["init_from"])] if run.config.get("init_from") else None,
        FILES: list(filter(None, map(file_digest, named))),
        CODE: sorted(code_of(run).values()),
        OBJECTS: _unstated(run),
    }
    offsets = () if series.offset is None else (series.offset,)
    found = {READINGS: readings_digest(series, graph, *offsets), TIMES: digest([series.times, series.trajectories])}
    return found | {name: digest(value) for name, value in optional.items() if value}


def prepared_inputs(run: RunSetup) -> Identity:
    """The `inputs` of a run that has prepared its data, in which the gaps are filled."""
    data = run.data.prepared
    return inputs(run, data.series, data.graph) | {GAPS: digest(data.readings.observed)}


def input_files(run: RunSetup) -> list[str]:
    """Those of a run's data and of its starting weights."""
    return [*run.data.input_files(), *filter(None, [run.config["init_from"]])]


def readings_digest(series: Series, graph: Graph, *others: np.ndarray) -> str:
    """A digest of the readings, the links and any other arrays. Stored work of every format holds this one."""
    found = hashlib.sha256(repr((series.nodes, series.channels, str(series.times[0]), series.frequency)).encode())
    for part in (graph.edge_index, graph.weight, *(series.values[block] for block in blocks(series.values)), *others):
        found.update(np.ascontiguousarray(part).tobytes())
    return found.hexdigest()


def code_of(run: RunSetup) -> dict[str, str]:
    """The user's own code in a run. That of a dataset shows in its readings."""
    return own_code(run.model, run.data.split, listed(run.trainer_settings.get("callbacks")))


def _holidays(data: DataSettings, series: Series) -> list[Any]:
    if data.days_off.holidays is None:
        return []
    days = series.times.tz_localize(None).normalize().unique()
    return [replace(data.days_off, holidays=None), data.days_off.is_holiday(days)]


def _unstated(run: RunSetup) -> list[Any]:
    """The objects that the run's config cannot hold, such as a function among the model's arguments."""
    given = run.model.init_args | {"data.split": run.data.split}
    objects = [(name, given[name]) for name in plain_items(given)[1]]
    classes = {spec["class_path"].rpartition(".")[2] for spec in run.config["trainer"].get("callbacks") or ()}
    return objects + [
        each for each in listed(run.trainer_settings.get("callbacks")) if type(each).__name__ not in classes
    ]


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def settings_of(config: dict[str, Any], left_out: Collection[str] = INCIDENTAL) -> Identity:
    """A config's values by their flags. A refit that nobody asked for changes no score, so it counts as none."""
    flags = by_flag(config | {"refit": bool(config.get("refit"))})
    return {f"--{flag}": item for flag, item in flags.items() if flag not in left_out and flag not in PATHS}


def differences(before: Identity, now: Identity) -> list[str]:
    """The keys whose values differ. NaN, which does not equal itself, is found the same by its text."""
    before, now = _in_full(before), _in_full(now)
    pairs = {key: (before.get(key), now.get(key)) for key in before | now}
    return [key for key, (old, new) in pairs.items() if old != new and _text(old) != _text(new)]


def _in_full(stored: Identity) -> Identity:
    """An identity in the present format. A setting that its version lacked has its default."""
    config: dict[str, Any] = {group: {} for group in GROUPS}
    for flag in (key for key in stored if key.startswith("--")):
        group, _, name = flag[2:].partition(".")
        (config[group] if name else config)[name or group] = stored[flag]
    config = _defaults(RunOptions) | (config if config.get("format", FORMAT) == FORMAT else migrate_config(config))
    config["data"] = _defaults(DataSettings) | config["data"]
    settings = settings_of(config | {"format": FORMAT}, ())
    return {
        key: _with_defaults(value) for key, value in (stored | settings).items() if key in settings or key[0] != "-"
    }


def _defaults(options: type) -> dict[str, Any]:
    return plain_items({each.name: each.default for each in fields(options)})[0]


def _with_defaults(value: Any) -> Any:
    """A setting whose objects have all their arguments. No class is imported for it."""
    if isinstance(value, list):
        return [_with_defaults(item) for item in value]
    if not (isinstance(value, dict) and isinstance(value.get("class_path"), str)):
        return value
    module, _, name = value["class_path"].rpartition(".")
    bases = getattr(getattr(sys.modules.get(module), name, None), "__mro__", ())
    parameters = (each for base in bases[::-1] for each in inspect.signature(base.__init__).parameters.values())
    defaults = plain_items({each.name: each.default for each in parameters if each.default is not each.empty})[0]
    return value | {"init_args": {k: _with_defaults(x) for k, x in (defaults | (value.get("init_args") or {})).items()}}


def short_digest(identity: Identity) -> str:
    """Eight characters that name a folder for this work."""
    return hashlib.sha256(_text(identity).encode()).hexdigest()[:8]


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=str)

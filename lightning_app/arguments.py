"""From a command line to the parser's arguments: a checkpoint's config, then config files, then flags."""

import importlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from datamodules.errors import UserError
from lightning_app import catalog
from lightning_app.checkpoint import read_checkpoint
from lightning_app.config_files import (
    find_config,
    flag_value,
    lineage,
    read_config,
    split_configs,
    suggestion,
    with_dataset_class,
)
from lightning_app.guard import check_classes

DEFAULT_MODEL = "Hybrid"
_INPUTS = ("series", "dataset", "edges", "grid")
_ONE_FILE = {"start", "header_row", "key", "axes", "time_format"}  # these describe a file, not a source of files
_FIT_ONLY = {"accelerator", "devices", "num_nodes", "strategy", "sync_batchnorm"}
_FIT_ONLY |= {"fast_dev_run", "overfit_batches", "limit_test_batches", "limit_predict_batches"}


@dataclass(frozen=True, eq=False)
class Arguments:
    """A command line, resolved.

    Attributes:
        configs: What to pass to the parser as `--config`, in order.
        flags: The remaining flags.
        checkpoint: The contents of `--ckpt_path`.
        reuse_graph: Whether the checkpoint's graph stands in for a file of links.
    """

    configs: list[str]
    flags: list[str]
    checkpoint: dict[str, Any] | None = None
    reuse_graph: bool = False


def resolve(command: str, arguments: list[str]) -> Arguments:
    """Find presets and defaults, restore a checkpoint's config, and import the classes that they name."""
    files, flags = split_configs(arguments)
    contents = [read_config(file) for file in files]
    if command != "fit":
        for file, content in zip(files, contents, strict=True):
            check_classes(content, file)
    checkpoint, configs, reuse_graph = None, [], False
    if path := flag_value(flags, "--ckpt_path") or next((c["ckpt_path"] for c in contents if c.get("ckpt_path")), None):
        checkpoint = read_checkpoint(Path(path))
        stored = checkpoint["shiftcast"]["config"]
        restored, reuse_graph = _restore(stored, command, _new_inputs(stored["data"], contents, flags))
        check_classes(restored, path)
        configs = [json.dumps(restored)]
    elif command == "predict" and not any(word.startswith(("-h", "--help", "--print_config")) for word in flags):
        raise UserError("predict needs a trained model", "give --ckpt_path <run folder>/checkpoints/best.ckpt")
    else:
        named = [(file, name) for file, content in zip(files, contents, strict=True) if (name := _model_of(content))]
        model = flag_value(flags, "--model") or flag_value(flags, "--model.class_path")
        model = model or (named[-1][1] if named else DEFAULT_MODEL)
        if not any(file.is_relative_to(catalog.PRESETS) for file, _ in named):  # a preset is complete as it is
            files = _model_defaults(model, configs) + files
            if model.isidentifier():
                entry = catalog.subclasses("Forecaster")[model]
                configs.append(json.dumps(getattr(importlib.import_module(entry.module), model).run_defaults.config()))
    flags = with_dataset_class(flags, [*map(json.loads, configs), *map(read_config, files)])
    catalog.import_named(" ".join([*configs, *(file.read_text(encoding="utf-8-sig") for file in files), *flags]))
    return Arguments([*configs, *map(str, files)], flags, checkpoint, reuse_graph)


def _model_of(config: dict[str, Any]) -> str | None:
    model = config.get("model")
    name = model.get("class_path") if isinstance(model, dict) else model
    return name if isinstance(name, str) else None


def _model_defaults(model: str, configs: list[str]) -> list[Path]:
    """The model's `default` preset, where it has one. A dotted name, as in a run's config.yaml, takes none."""
    if not model.isidentifier():
        return []
    known = catalog.subclasses("Forecaster")
    if model not in known:
        raise UserError(
            f"there is no model {model!r}",
            f"{suggestion(model, known)}`shiftcast list` names the models; name your own as module.Class",
        )
    configs.append(json.dumps({"model": {"class_path": f"{known[model].module}.{model}"}}))
    preset = f"{known[model].path.stem}/default"
    return lineage(find_config(preset, catalog.PRESETS)) if preset in catalog.presets() else []


def _new_inputs(stored: dict[str, Any], configs: list[dict[str, Any]], flags: list[str]) -> set[str]:
    """Which of a run's inputs the user replaces. A config that repeats the run's own replaces none."""
    given = {key for key in _INPUTS if flag_value(flags, f"--data.{key}") not in (None, "null")}
    for data in (config["data"] for config in configs if isinstance(config.get("data"), dict)):
        for key in _INPUTS:
            if (value := data.get(key)) and stored.get(key) not in (value, str(Path(str(value)).absolute())):
                given |= set() if key == "dataset" and "series" in given else {key}
    return given


def _restore(config: dict[str, Any], command: str, given: set[str]) -> tuple[dict[str, Any], bool]:
    """A run's config without what belongs to its machine or to replaced files, and whether to reuse its graph."""
    trainer, data = config.get("trainer", {}), config.get("data", {})
    stale = {key for key in ("edges", "population") if data.get(key) and not Path(data[key]).exists()}
    if given:
        stale |= {"edges", "grid"}
    if given & {"series", "dataset"}:
        stale |= {"series", "dataset", "population", *_ONE_FILE} | ({"channels"} if "series" in given else set())
    restored = {**config, "data": {key: data[key] for key in data if key not in stale}}
    if command != "fit":
        restored |= {"trainer": {key: trainer[key] for key in trainer if key not in _FIT_ONLY}, "wandb": False}
    return restored, "edges" in stale and given <= {"series"}

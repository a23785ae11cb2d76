"""From a command line to the parser's arguments: a checkpoint's config or a model's defaults, config files, flags."""

import ast
import importlib
import json
import re
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from jsonargparse import get_loader

from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.stored.arguments import class_path
from datamodules.stored.guard import check_classes, is_absent
from datamodules.stored.own_tables import with_own_tables
from datamodules.stored.settings import INPUTS, restored_settings
from lightning_app.cli import catalog
from lightning_app.cli.config_files import (
    as_json,
    flag_value,
    read_config,
    split_configs,
    suggestion,
    with_dataset_class,
)
from lightning_app.cli.objects import Objects
from lightning_app.cluster.hardware import for_this_machine
from lightning_app.cluster.job import job_shape
from lightning_app.run.dashboard import in_sweep
from lightning_app.run.folder import RunFolder
from models.core.checkpoint import TRAINING_ONLY, Checkpoint, read_checkpoint, require_recorded
from models.core.defaults import LENGTHS
from models.core.ignored import for_another_model
from models.core.migrations import migrate_config, stored_format
from models.forecaster import Forecaster

DEFAULT_MODEL = "Hybrid"
_FIT_ONLY = {"fast_dev_run", "overfit_batches", "limit_test_batches", "limit_predict_batches"}
_TRAINER_PARTS = ("callbacks", "logger", "plugins", "profiler")


@dataclass(eq=False)
class Arguments:
    """A command line, resolved.

    Attributes:
        first: The checkpoint's config, or the model's defaults.
        configs: What to pass to the parser as `--config`, in order.
        files: The config files among those.
        flags: The remaining flags.
        checkpoint: The contents of `--ckpt_path`.
        lost_edges: Whether the checkpoint's file of links is gone, so that its own graph stands in.
        notes: What was left out of the checkpoint's config, in sentences for the user.
    """

    first: dict[str, Any] = field(default_factory=dict)
    configs: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)
    checkpoint: Checkpoint | None = None
    lost_edges: bool = False
    notes: list[str] = field(default_factory=list)


def resolve(command: str, arguments: list[str], objects: Objects) -> Arguments:
    """Find presets and defaults, restore a checkpoint's config, and import the classes that they name."""
    files, flags = split_configs(_with_null(arguments))
    written = [read_config(file) for file in files]
    contents = [
        with_own_tables(migrate_config(content, file), file) for file, content in zip(files, written, strict=True)
    ]
    if command != "fit":
        for file, content in zip(files, contents, strict=True):
            check_classes(content, file)
    found = Arguments(files=files, flags=flags, checkpoint=objects.checkpoint)
    path = flag_value(flags, "--ckpt_path") or next((c["ckpt_path"] for c in contents if c.get("ckpt_path")), None)
    if found.checkpoint is None and path:
        if command == "fit" and Path(path).is_dir():  # a run is resumed from its latest epoch
            found.flags = flags = [*flags, f"--ckpt_path={(path := str(RunFolder(Path(path)).last))}"]
        found.checkpoint = read_checkpoint(RunFolder.checkpoint_at(Path(path)))
    start = _init_from(command, flags, contents, path)
    if found.checkpoint is not None:
        first = _restore(found, command, contents, objects, path)
    elif start is not None:
        found.checkpoint = read_checkpoint(start)
        first, found.checkpoint = _restore(found, command, contents, objects, start), None
        first["refit"] = first.get("refit") or None  # an earlier run's `false` would leave the new rows unlearnt
    elif command == "predict" and not any(word.startswith(("-h", "--help", "--print_config")) for word in flags):
        raise UserError("predict needs a trained model", "give --ckpt_path <run folder>")
    else:
        first = _model_defaults(contents, flags, objects)
        chosen = objects.model_class if objects.model is not None else model_class(_model_of(first) or ".")
        contents = [_for_model(content, chosen) for content in contents]
    defaults = objects.defaults or _surroundings(command)
    found.first, configs = first, [first, defaults, *contents]
    found.flags = with_dataset_class(flags, configs)
    catalog.import_named(" ".join([json.dumps(configs, default=str), *found.flags]))
    as_files = (  # the parser would read a file in the locale's encoding
        str(file) if old == new and file.read_bytes().isascii() else as_json(new)
        for file, old, new in zip(files, written, contents, strict=True)
    )
    found.configs = [as_json(first), *([as_json(defaults)] if defaults else []), *as_files]
    return found


def _with_null(arguments: list[str]) -> list[str]:
    """Read Python's None as null, in a list or a mapping too: a sweep spells it so, and its commands get copied.

    Outside a sweep, a flag of the data that takes text keeps the word. It may be a column's name, or mark a gap.
    """
    texts = {f"--data.{each.name}" for each in fields(NetworkDataModule) if re.search(r"\bstr\b", str(each.type))}
    found = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        flag, equals, value = word.partition("=") if word.startswith("--") else (before, "", word)
        if "None" in value and flag.startswith("--") and (in_sweep() or flag not in texts):
            with suppress(ValueError, SyntaxError, TypeError):
                if isinstance(meant := ast.literal_eval(value), list | dict | None):
                    word = f"{flag}=" * bool(equals) + json.dumps(meant, ensure_ascii=False)
        found.append(word)
    return found


def _surroundings(command: str) -> dict[str, Any]:
    """The settings that follow from the job or the sweep that has started the command."""
    shape = job_shape()
    sweep = {"wandb": True, "refit": False} if command == "fit" and in_sweep() else {}  # its trials only measure
    return ({"trainer": shape} if shape else {}) | sweep


def _init_from(command: str, flags: list[str], configs: list[dict[str, Any]], resumed: str | None) -> Path | None:
    """The checkpoint that a fit is to start from. It supplies the run's settings too."""
    flag = flag_value(flags, "--init_from")
    if flag not in (None, "null") and (resumed or command != "fit"):
        raise UserError(
            "--init_from belongs to a new fit, and --ckpt_path to a run that is resumed, tested or used",
            "give one of them",
        )
    path = flag or next((c["init_from"] for c in reversed(configs) if "init_from" in c), None)
    return None if path in (None, "null") or command != "fit" else RunFolder.checkpoint_at(Path(str(path)))


def model_class(name: str) -> type[Forecaster] | None:
    """The model of a short or a dotted name. None for a dotted name that the parser is to complain of."""
    if name.isidentifier():
        for entry in catalog.named([name]):
            if issubclass(found := entry.load(), Forecaster):
                return found
        fix = "`shiftcast list` names the models; name your own as module.Class"
        raise UserError(f"there is no model {name!r}", suggestion(name, catalog.subclasses("Forecaster")) + fix)
    module, _, last = name.rpartition(".")
    try:
        found = getattr(importlib.import_module(module), last)
    except (ImportError, AttributeError, ValueError, TypeError):
        return None
    return found if isinstance(found, type) and issubclass(found, Forecaster) else None


def _model_of(config: dict[str, Any]) -> str | None:
    model = config.get("model")
    name = model.get("class_path") if isinstance(model, dict) else model
    return name if isinstance(name, str) else None


def _model_defaults(configs: list[dict[str, Any]], flags: list[str], objects: Objects) -> dict[str, Any]:
    """The chosen model with its `run_defaults`. A stored config is complete, and takes none for its own model."""
    lengths = {name: value for each in configs for name, value in _section(each, "trainer").items() if name in LENGTHS}
    lengths |= {name: value for name in LENGTHS if (value := flag_value(flags, f"--trainer.{name}"))}
    if objects.model is not None:
        return objects.model_class.run_defaults.config(lengths)
    flag = flag_value(flags, "--model") or flag_value(flags, "--model.class_path")
    if flag and flag.lstrip().startswith("{"):
        flag = _model_of({"model": get_loader("yaml")(flag)})
    elif flag and Path(flag).suffix in (".yaml", ".yml", ".json") and Path(flag).is_file():
        flag = _model_of({"model": read_config(Path(flag))})
    name = flag or next(filter(None, map(_model_of, reversed(configs))), DEFAULT_MODEL)
    if (chosen := model_class(name)) is None:
        return {}
    own = {"model": {"class_path": class_path(chosen)}}
    complete = any(stored_format(each) and model_class(_model_of(each) or ".") is chosen for each in configs)
    return own if complete else own | chosen.run_defaults.config(lengths)


def _section(config: dict[str, Any], name: str) -> dict[str, Any]:
    return config[name] if isinstance(config.get(name), dict) else {}


def _for_model(config: dict[str, Any], chosen: type[Forecaster] | None) -> dict[str, Any]:
    """A config whose model a flag or a later config replaces leaves behind the training that the new one lacks."""
    own = _model_of(config)
    replaced = own is not None and chosen is not None and own.rpartition(".")[2] != chosen.__name__
    return for_another_model(config, chosen) if replaced and chosen else config


def _new_inputs(stored: dict[str, Any], configs: list[dict[str, Any]], flags: list[str]) -> set[str]:
    """Which of a run's inputs the user replaces. A config that repeats the run's own replaces none."""
    given = {key for key in INPUTS if flag_value(flags, f"--data.{key}") not in (None, "null")}
    for data in (config["data"] for config in configs if isinstance(config.get("data"), dict)):
        for key in INPUTS:
            if (value := data.get(key)) and stored.get(key) not in (value, str(Path(str(value)).absolute())):
                given |= set() if key == "dataset" and "series" in given else {key}
    return given


def _restore(
    found: Arguments, command: str, configs: list[dict[str, Any]], objects: Objects, path: object
) -> dict[str, Any]:
    """A run's config without what belongs to its machine, to replaced inputs, or to code that is not here."""
    assert found.checkpoint is not None
    config = dict(found.checkpoint["shiftcast"]["config"])
    data, trainer = config.get("data", {}), dict(config.get("trainer", {}))
    window = {key: found.checkpoint["shiftcast"]["data"][key] for key in ("history", "horizon")}
    data, found.lost_edges = restored_settings(
        window | data, _new_inputs(data, configs, found.flags) | set(objects.data)
    )
    for key in _TRAINER_PARTS:
        if flag_value(found.flags, f"--trainer.{key}") in ("null", "false", "[]"):
            trainer.pop(key, None)
    given = {class_path(type(callback)) for callback in objects.callbacks}
    if isinstance(stored := trainer.get("callbacks"), list):
        trainer["callbacks"] = [each for each in stored if not (isinstance(each, dict) and each["class_path"] in given)]
    if objects.model is None:
        require_recorded(
            found.checkpoint, [*objects.model_arguments, *(() if command == "fit" else TRAINING_ONLY)], path
        )
    else:
        config.pop("model", None)
    named = [each["trainer"].get("accelerator") for each in configs if isinstance(each.get("trainer"), dict)]
    accelerator = next(filter(None, [flag_value(found.flags, "--trainer.accelerator"), *reversed(named)]), None)
    trainer, found.notes = for_this_machine(trainer, found.checkpoint, accelerator, fits=command == "fit")
    if command != "fit":
        trainer = {key: value for key, value in trainer.items() if key not in _FIT_ONLY}
        config["wandb"] = False
        _drop_absent(found, config, trainer, data, command)
    config |= {"data": data, "trainer": trainer}
    check_classes(config, path)
    return config


def _drop_absent(
    found: Arguments, config: dict[str, Any], trainer: dict[str, Any], data: dict[str, Any], command: str
) -> None:
    """Leave out the user's own classes whose code is not here, where the forecast is the same without them."""
    assert found.checkpoint is not None
    stages = {stage["class_path"] for stage in found.checkpoint["shiftcast"].get("stages", ())}
    for key in trainer.keys() & _TRAINER_PARTS:
        parts = trainer[key] if isinstance(trainer[key], list) else [trainer[key]]
        if absent := [part for part in parts if is_absent(part) and part["class_path"] not in stages]:
            trainer[key] = [part for part in parts if part not in absent] or None
            found.notes += [f"{part['class_path']} is not found here, so this run goes without it." for part in absent]
    if isinstance(model := config.get("model"), dict):
        arguments = model.get("init_args") or {}
        config["model"] = model | {
            "init_args": arguments | {k: None for k in TRAINING_ONLY if is_absent(arguments.get(k))}
        }
    if command == "predict" and is_absent(data.get("split")):
        del data["split"]

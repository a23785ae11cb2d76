"""The configs that come before a caller's own settings: a checkpoint's or a model's defaults, then config files."""

import ast
import importlib
import json
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jsonargparse import get_loader

from datamodules.errors import UserError, suggestion
from datamodules.stored.arguments import class_path
from datamodules.stored.guard import check_classes, is_absent
from datamodules.stored.own_tables import with_own_tables
from datamodules.stored.settings import INPUTS, restored_settings
from lightning_app.cli import catalog
from lightning_app.cli.config_files import GROUPS, by_flag, read_config
from lightning_app.cli.given import TEXTS, Given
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
    """A caller's settings, resolved.

    Attributes:
        configs: The checkpoint's config or the model's defaults, then the caller's defaults and config files.
        ckpt_path: The checkpoint or the run's folder to work with.
        checkpoint: Its contents.
        lost_edges: Whether the checkpoint's file of links is gone, so that its own graph stands in.
        notes: What was left out of the checkpoint's config, in sentences for the user.
    """

    configs: list[dict[str, Any]] = field(default_factory=list)
    ckpt_path: str | None = None
    checkpoint: Checkpoint | None = None
    lost_edges: bool = False
    notes: list[str] = field(default_factory=list)


def resolve(command: str, given: Given, defaults: dict[str, Any] | None) -> Arguments:
    """Find presets and defaults, restore a checkpoint's config, and import the classes that they name."""
    given.flags = _with_null(given.flags)
    found, contents = Arguments(), read_configs(command, given.files)
    path = given.get("ckpt_path", _last(contents, "ckpt_path"))
    start = _init_from(command, given, contents, path)
    if path:
        resumed = command == "fit" and Path(path).is_dir()  # from its latest epoch
        found.ckpt_path = str(RunFolder(Path(path)).last if resumed else path)
        found.checkpoint = read_checkpoint(RunFolder.checkpoint_at(Path(found.ckpt_path)))
        first = _restore(found, found.checkpoint, command, contents, given, found.ckpt_path)
    elif start is not None:
        first = _restore(found, read_checkpoint(start), command, contents, given, start)
        first["refit"] = first.get("refit") or None  # an earlier run's `false` would leave the new rows unlearnt
    elif command == "predict" and not (_names_a_model(contents, given) or _asks_for_help(given)):
        fix = "give --ckpt_path <run folder>, or a model that needs no training, as in --model Chronos"
        raise UserError("predict needs a trained model", fix)
    else:
        first = _model_defaults(contents, given)
        chosen = given.model_class or model_class(_model_of(first) or ".")
        contents = [_for_model(content, chosen) for content in contents]
    found.configs = [first, defaults or _surroundings(command), *contents]
    catalog.import_named(" ".join([json.dumps([found.configs, given.values], default=str), *given.flags]))
    return found


def _names_a_model(configs: list[dict[str, Any]], given: Given) -> bool:
    return bool({"model", "model.class_path"} & given.names) or any(map(_model_of, configs))


def _asks_for_help(given: Given) -> bool:
    return any(word.startswith(("-h", "--help", "--print_config")) for word in given.flags)


def read_configs(command: str, files: list[Path]) -> list[dict[str, Any]]:
    """Config files in the present format. Outside `fit` they may name trusted classes alone."""
    contents = [with_own_tables(migrate_config(read_config(file), file), file) for file in files]
    for file, content in zip(files, contents, strict=True):
        if command != "fit":
            check_classes(content, file)
        for name in content.keys() & {"model", *GROUPS}:  # a section may be a file of its own, beside the config
            if isinstance(content[name], str) and (beside := file.parent / content[name]).is_file():
                content[name] = read_config(beside)
    return contents


def _last(configs: list[dict[str, Any]], name: str) -> Any:
    """The value of a flag in the last config that sets it."""
    return next((flags[name] for flags in map(by_flag, reversed(configs)) if name in flags), None)


def _with_null(arguments: list[str]) -> list[str]:
    """Read Python's None as null, in a list or a mapping too: a sweep spells it so, and its commands get copied.

    Outside a sweep, a flag of the data that takes text keeps the word. It may be a column's name, or mark a gap.
    """
    found = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        flag, equals, value = word.partition("=") if word.startswith("--") else (before, "", word)
        if "None" in value and flag.startswith("--") and (in_sweep() or flag[2:] not in TEXTS):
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


def _init_from(command: str, given: Given, configs: list[dict[str, Any]], resumed: str | None) -> Path | None:
    """The checkpoint that a fit is to start from. It supplies the run's settings too."""
    if given.get("init_from") is not None and (resumed or command != "fit"):
        raise UserError(
            "--init_from belongs to a new fit, and --ckpt_path to a run that is resumed, tested or used",
            "give one of them",
        )
    path = given.get("init_from", _last(configs, "init_from"))
    return None if path is None or resumed or command != "fit" else RunFolder.checkpoint_at(Path(str(path)))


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


def _model_defaults(configs: list[dict[str, Any]], given: Given) -> dict[str, Any]:
    """The chosen model with its `run_defaults`. A stored config is complete, and takes none for its own model."""
    lengths = {name: given.get(f"trainer.{name}", _last(configs, f"trainer.{name}")) for name in LENGTHS}
    if given.model_class is not None:
        return given.model_class.run_defaults.config(lengths)
    flag = given.get("model") or given.get("model.class_path")
    if isinstance(flag, str) and flag.lstrip().startswith("{"):
        flag = get_loader("yaml")(flag)
    elif isinstance(flag, str) and Path(flag).suffix in (".yaml", ".yml", ".json") and Path(flag).is_file():
        flag = read_config(Path(flag))
    name = next(filter(None, map(_model_of, [{"model": flag}, *reversed(configs)])), DEFAULT_MODEL)
    if (chosen := model_class(name)) is None:
        return {}
    own: dict[str, Any] = {"model": {"class_path": class_path(chosen)}}
    complete = any(stored_format(each) and model_class(_model_of(each) or ".") is chosen for each in configs)
    if not complete and any(lengths.values()) and (arguments := chosen.run_defaults.with_a_length):
        own["model"]["init_args"] = dict(arguments)
    return own if complete else own | chosen.run_defaults.config(lengths)


def _for_model(config: dict[str, Any], chosen: type[Forecaster] | None) -> dict[str, Any]:
    """A config whose model a flag or a later config replaces leaves behind the training that the new one lacks."""
    own = _model_of(config)
    replaced = own is not None and chosen is not None and own.rpartition(".")[2] != chosen.__name__
    return for_another_model(config, chosen) if replaced and chosen else config


def _new_inputs(stored: dict[str, Any], configs: list[dict[str, Any]], given: Given) -> set[str]:
    """Which of a run's inputs the user replaces. A config that repeats the run's own replaces none."""
    new = {key for key in INPUTS if given.get(f"data.{key}") is not None} | given.objects_in("data").keys()
    for data in (config["data"] for config in configs if isinstance(config.get("data"), dict)):
        for key in INPUTS:
            if (value := data.get(key)) and stored.get(key) not in (value, str(Path(str(value)).absolute())):
                new |= set() if key == "dataset" and "series" in new else {key}
    return new


def _restore(
    found: Arguments, checkpoint: Checkpoint, command: str, configs: list[dict[str, Any]], given: Given, path: object
) -> dict[str, Any]:
    """A run's config without what belongs to its machine, to replaced inputs, or to code that is not here."""
    record = checkpoint["shiftcast"]
    config, trainer = dict(record["config"]), dict(record["config"].get("trainer", {}))
    data, found.lost_edges = restored_settings(record, _new_inputs(config.get("data", {}), configs, given))
    for key in _TRAINER_PARTS:
        if given.get(f"trainer.{key}", True) in (None, False, [], "false", "[]"):
            trainer.pop(key, None)
    own = {class_path(type(callback)) for callback in given.objects.get("trainer.callbacks", ())}
    if isinstance(stored := trainer.get("callbacks"), list):
        trainer["callbacks"] = [each for each in stored if not (isinstance(each, dict) and each["class_path"] in own)]
    if given.model_class is None:
        require_recorded(checkpoint, [*given.objects_in("model"), *(() if command == "fit" else TRAINING_ONLY)], path)
    else:
        config.pop("model", None)
    accelerator = given.get("trainer.accelerator", _last(configs, "trainer.accelerator"))
    trainer, found.notes = for_this_machine(trainer, checkpoint, accelerator, fits=command == "fit")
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

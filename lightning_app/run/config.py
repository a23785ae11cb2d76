"""A run's resolved config, as config.yaml and its checkpoints hold it."""

import inspect
from dataclasses import fields
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from callbacks.training.lightning_internals import has_ended
from datamodules.datamodule import NetworkDataModule
from datamodules.machine.seeds import run_seed
from datamodules.stored.arguments import plain_items
from datamodules.stored.checkpoint_file import FORMAT
from lightning_app.run.folder import RunFolder
from lightning_app.run.options import RunOptions, is_run
from lightning_app.run.trainer import TRAINER_DEFAULTS, listed
from models.core.checkpoint import describe
from models.forecaster import Forecaster

_ONE_COMMAND = {"extends", "run_dir", "overwrite", "test_after_fit"}


def run_config(
    model: Forecaster, data: NetworkDataModule, options: RunOptions, trainer: dict[str, Any], parsed: dict[str, Any]
) -> dict[str, Any]:
    """The config of these objects: valid from any folder, and without what belongs to one command.

    `parsed` is the config that they were built from, if any. It names the objects that do not record their arguments.
    """
    return {
        "format": FORMAT,
        "seed_everything": False if (seed := run_seed()) is None else seed,
        "trainer": _trainer_section(trainer, parsed.get("trainer", {})),
        "model": parsed.get("model") or describe(model)[0],
        "data": parsed.get("data", {}) | data.config(),
        **{each.name: getattr(options, each.name) for each in fields(RunOptions) if each.name not in _ONE_COMMAND},
        "experts": options.experts and [str(Path(str(x)).absolute()) if is_run(x) else x for x in options.experts],
        "exceed": str(Path(options.exceed).absolute()) if isinstance(options.exceed, str) else options.exceed,
        "init_from": options.init_from and str(RunFolder.checkpoint_at(Path(options.init_from)).absolute()),
    }


def _trainer_section(settings: dict[str, Any], parsed: dict[str, Any]) -> dict[str, Any]:
    section = parsed | plain_items({key: value for key, value in settings.items() if key != "callbacks"})[0]
    named, specs = listed(parsed.get("callbacks")), []
    for callback in listed(settings.get("callbacks")):
        spec = next((each for each in named if each["class_path"].rpartition(".")[2] == type(callback).__name__), None)
        if spec is not None:
            named.remove(spec)
        specs.append(plain_items({"spec": callback})[0].get("spec", spec))
    section["callbacks"] = [spec for spec in specs if spec is not None] or None
    usual = {name: parameter.default for name, parameter in inspect.signature(Trainer).parameters.items()}
    return {key: value for key, value in section.items() if key in TRAINER_DEFAULTS or value != usual.get(key)}


class StoreConfig(Callback):
    """Puts a run's config into each of its checkpoints, and under "run" its `record`, its device and its progress."""

    def __init__(self, config: dict[str, Any], record: dict[str, Any] | None = None) -> None:
        self.config, self.record = config, {} if record is None else record

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("shiftcast", {})["config"] = self.config
        ended = trainer.state.fn != "fit" or has_ended(trainer)
        checkpoint["run"] = self.record | {"device": trainer.strategy.root_device.type, "ended": ended}

"""`fit`, `validate`, `test` and `predict`: LightningCLI with Shiftcast's flags."""

import inspect
import logging
import warnings
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.info import DataInfo
from lightning_app.arguments import resolve
from lightning_app.guard import check_classes
from lightning_app.options import PredictOptions, RunOptions
from lightning_app.parser import Parser, prepare_help
from lightning_app.run import Run
from models.forecaster import Forecaster

_TRAINER_DEFAULTS = {
    "max_epochs": 100,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "inference_mode": False,  # some models calibrate by gradient descent while they forecast
}


class _LightningParser(Parser, LightningArgumentParser):
    pass


class ShiftcastCLI(LightningCLI):
    """Parses one command, builds its model and data, and hands them to a `Run`."""

    def __init__(self, command: str, arguments: list[str], execute: bool = True) -> None:
        self.command, self.arguments, self.execute = command, resolve(command, arguments), execute
        prepare_help(arguments)
        for name in ("lightning.pytorch", "lightning.fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)  # banners and advertisements
        with warnings.catch_warnings():
            _hide_needless_warnings()
            super().__init__(
                Forecaster,
                NetworkDataModule,
                subclass_mode_model=True,
                seed_everything_default=0,
                trainer_defaults=_TRAINER_DEFAULTS,
                save_config_callback=None,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
                parser_class=_LightningParser,
                parser_kwargs={"prog": "shiftcast"},
            )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        ours = {"weights_only", "verbose", "return_predictions"}
        return {self.command: LightningCLI.subcommands()[self.command] | ours}  # the others would only cost time

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(PredictOptions if self.command == "predict" else RunOptions)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        subparser: Any = self._parser(self.command)
        configs = [f"--config={config}" for config in self.arguments.configs]
        self.config = parser.parse_args([self.command, *configs, *subparser.switched(self.arguments.flags)])

    def _parse_ckpt_path(self) -> None:
        """Do nothing: Lightning would let the checkpoint's values beat the user's flags."""

    def _set_seed(self) -> None:
        try:
            super()._set_seed()
        except ValueError as error:
            raise UserError(str(error), "give --seed_everything a whole number from 0") from error

    def instantiate_classes(self) -> None:
        settings, parser = self.config[self.command], self._parser(self.command)
        dumped = yaml.safe_load(parser.dump(settings, skip_unset=False))
        if self.command != "fit":
            check_classes(dumped, "the config")
        built = parser.instantiate(settings)
        self.model, self.datamodule = built.model, built.data
        self.model.run_config = _portable(dumped, self.datamodule)
        if (checkpoint := self.arguments.checkpoint) is not None:
            self._restore(checkpoint, built.ckpt_path)
        kind = PredictOptions if self.command == "predict" else RunOptions
        options = kind(**{field.name: built[field.name] for field in fields(kind)})
        self.run = Run(self.command, self.model, self.datamodule, dict(vars(built.trainer)), options, built.ckpt_path)

    def _restore(self, checkpoint: dict[str, Any], path: str) -> None:
        info = DataInfo.from_state(checkpoint["shiftcast"]["data"])
        self.datamodule.trained_on, self.datamodule.reuse_graph = info, self.arguments.reuse_graph
        try:
            self.model.configure(info)
            self.model.load_state_dict(checkpoint["state_dict"])
        except (RuntimeError, KeyError) as error:
            raise UserError(
                f"its weights do not fit {type(self.model).__name__} with these settings",
                "leave out the --model flags and configs that change the model's layers",
                file=path,
            ) from error
        if self.command == "test" and self.model.run_config["data"]["split"] != checkpoint["shiftcast"]["config"][
            "data"
        ].get("split"):
            print(
                "Warning: this is not the split of training, so its targets may hold steps that the model learnt from."
            )
        if self.command != "fit" and self.model.trainable_parameters and checkpoint["global_step"] == 0:
            raise UserError("this model is untrained", f"resume with `shiftcast fit --ckpt_path {path}`", file=path)

    def _run_subcommand(self, subcommand: str) -> None:
        if self.execute:
            getattr(self.run, subcommand)()


def _portable(config: dict[str, Any], data: NetworkDataModule) -> dict[str, Any]:
    """The resolved config as it is stored: valid from any folder, and without what belongs to one command."""
    once = {"config", "extends", "ckpt_path", "run_dir", "overwrite", "test_after_fit"}
    once |= asdict(PredictOptions()).keys() - asdict(RunOptions()).keys()
    defaults = {name: parameter.default for name, parameter in inspect.signature(Trainer).parameters.items()}
    defaults |= dict.fromkeys(_TRAINER_DEFAULTS, ...)  # ours are always stored
    files = {k: str(Path(v).absolute()) for k in ("series", "edges", "population", "root") if (v := getattr(data, k))}
    return {key: value for key, value in config.items() if key not in once} | {
        "trainer": {key: value for key, value in config["trainer"].items() if value != defaults[key]},
        "data": config["data"] | files | {"missing": data.missing},
    }


def _hide_needless_warnings() -> None:
    warnings.filterwarnings("ignore", category=PossibleUserWarning)  # advice on DataLoaders, which are not used
    warnings.filterwarnings("ignore", "Be aware that when using `ckpt_path`")  # tests need no training callbacks
    warnings.filterwarnings("ignore", r".*LeafSpec")  # between Lightning and torch

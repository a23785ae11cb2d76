"""`fit`, `validate`, `test` and `predict`: LightningCLI parses the flags, and a `Run` does the rest."""

from dataclasses import fields, replace
from typing import Any

import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.stored.arguments import class_path
from datamodules.stored.checkpoint_file import FORMAT
from datamodules.stored.guard import check_classes
from lightning_app.cli.arguments import resolve
from lightning_app.cli.objects import Objects
from lightning_app.cli.parser import Parser, own_errors
from lightning_app.run.commands import Run
from lightning_app.run.options import PredictOptions, RunOptions
from lightning_app.run.trainer import TRAINER_DEFAULTS, listed, quiet_lightning
from models.forecaster import Forecaster


class _LightningParser(Parser, LightningArgumentParser):
    pass


class ShiftcastCLI(LightningCLI):
    """Parses one command, and builds its `run`.

    Args:
        command: fit, validate, test or predict.
        arguments: Its flags.
        execute: Carry the run out at once.
        objects: What a Python caller gives beside the flags.
    """

    model: Forecaster

    def __init__(
        self, command: str, arguments: list[str], execute: bool = True, objects: Objects | None = None
    ) -> None:
        self.command, self.objects = command, objects or Objects()
        self.options_class = PredictOptions if command == "predict" else RunOptions
        with quiet_lightning():
            with own_errors():
                self.arguments = resolve(command, arguments, self.objects)
                super().__init__(
                    Forecaster,
                    NetworkDataModule,
                    subclass_mode_model=True,
                    seed_everything_default=0,
                    trainer_defaults=TRAINER_DEFAULTS,
                    save_config_callback=None,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                    parser_class=_LightningParser,
                    parser_kwargs={"prog": f"shiftcast {command}", "description": getattr(Run, command).__doc__},
                    run=False,
                )
            if execute:
                getattr(self.run, command)()

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path", type=str | None, help="A checkpoint or a run's folder. Its whole config is restored."
        )
        parser.add_argument("--format", type=int, default=FORMAT, help="In a stored config: its format.")
        parser.add_class_arguments(self.options_class)

    def parse_arguments(self, parser: Any, args: Any) -> None:
        configs = [f"--config={config}" for config in self.arguments.configs]
        stand_in = [] if self.objects.model is None else [f"--model={class_path(Forecaster)}"]
        if isinstance(first := self.arguments.first.get("model"), dict) and "class_path" in first:
            # Without a default, jsonargparse lets the base class's None beat a model's own optimizer or scheduler.
            parser.set_defaults(model={"class_path": first["class_path"]})
        self.config = parser.parse_args([*configs, *parser.switched(self.arguments.flags), *stand_in])
        if not 0 <= (seed := self.config.seed_everything) < 2**32:
            raise UserError(f"the seed {seed} is out of range", "give --seed_everything a whole number from 0")

    def instantiate_classes(self) -> None:
        parsed, objects = yaml.safe_load(self.parser.dump(self.config, skip_unset=False)), self.objects
        if self.command != "fit":
            check_classes(parsed, "the config")
        built = self.parser.instantiate(self.config)
        self.model, self.datamodule = self._model(built.model), self._data(built.data)
        trainer = dict(vars(built.trainer)) | objects.trainer
        if objects.callbacks:
            replaced = tuple(type(each) for each in objects.callbacks)
            trainer["callbacks"] = [
                c for c in listed(trainer["callbacks"]) if type(c) not in replaced
            ] + objects.callbacks
        if self.model is not built.model:
            del parsed["model"]
        self.run = Run(
            self.model,
            self.datamodule,
            self.options_class(**{field.name: built[field.name] for field in fields(self.options_class)}),
            trainer,
            ckpt_path=built.ckpt_path,
            checkpoint=self.arguments.checkpoint,
            parsed=parsed,
            notes=self.arguments.notes,
            config_files=self.arguments.files,
        )

    def _model(self, parsed: Forecaster) -> Forecaster:
        given, arguments = self.objects.model, self.objects.model_arguments
        if isinstance(given, Forecaster):
            return given
        if given is None and not arguments:
            return parsed
        try:
            return type(parsed)(**parsed.init_args | arguments) if given is None else given(**arguments)
        except TypeError as error:
            raise UserError(str(error), "give the arguments that the model's constructor takes") from error

    def _data(self, parsed: NetworkDataModule) -> NetworkDataModule:
        if unknown := self.objects.data.keys() - {field.name for field in fields(parsed)}:
            raise UserError(f"there is no flag --data.{min(unknown)}", "`shiftcast fit --help` lists the flags")
        data = replace(parsed, **self.objects.data) if self.objects.data else parsed
        if self.arguments.lost_edges:
            data.keep_trained_graph()
        return data

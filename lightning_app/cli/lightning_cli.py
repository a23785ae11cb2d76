"""From what a caller gives to a run's typed settings. One parser checks flags, configs and keyword arguments alike."""

import json
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.stored.arguments import class_path
from datamodules.stored.checkpoint_file import FORMAT
from datamodules.stored.guard import check_classes
from lightning_app.cli import catalog
from lightning_app.cli.arguments import read_configs, resolve
from lightning_app.cli.config_files import by_flag
from lightning_app.cli.given import Given
from lightning_app.cli.parser import Parser, own_errors
from lightning_app.run.commands import Run
from lightning_app.run.options import PredictOptions, RunOptions
from lightning_app.run.spec import RunSpec
from lightning_app.run.trainer import TRAINER_DEFAULTS, listed, quiet_lightning
from models.core.settings import require_applicable
from models.forecaster import Forecaster

_OF_FILES = ("format", "ckpt_path")  # keys of a config that say nothing to a loaded model
_DATA = {each.name for each in fields(NetworkDataModule)}


class _LightningParser(Parser, LightningArgumentParser):
    pass


class ShiftcastCLI(LightningCLI):
    """Builds the `spec` of one run.

    Args:
        command: fit, validate, test or predict.
        given: The caller's settings, or a command line.
        defaults: A config that comes before the caller's own. By default that of the job or sweep around the command.
    """

    model: Forecaster
    spec: RunSpec

    def __init__(self, command: str, given: Given | list[str], defaults: dict[str, Any] | None = None) -> None:
        self.command, self.given = command, given if isinstance(given, Given) else Given.of(given)
        self.options_class = PredictOptions if command == "predict" else RunOptions
        with quiet_lightning(), own_errors():
            self.arguments = resolve(command, self.given, defaults)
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

    @cached_property
    def run(self) -> Run:
        return Run(self.spec)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path", type=str | None, help="A checkpoint or a run's folder. Its whole config is restored."
        )
        parser.add_argument("--format", type=int, default=FORMAT, help="In a stored config: its format.")
        parser.add_class_arguments(self.options_class)

    def parse_arguments(self, parser: Any, args: Any) -> None:
        if isinstance(first := self.arguments.configs[0].get("model"), dict) and "class_path" in first:
            # Without a default, jsonargparse lets the base class's None beat a model's own optimizer or scheduler.
            parser.set_defaults(model={"class_path": first["class_path"]})
        stand_in = {"model": class_path(Forecaster)} if self.given.model_class else {}
        self.config = parser.parse_layers(self.arguments.configs, self.given.flags, self.given.values | stand_in)
        if not 0 <= (seed := self.config.seed_everything) < 2**32:
            raise UserError(f"the seed {seed} is out of range", "give --seed_everything a whole number from 0")

    def instantiate_classes(self) -> None:
        found, parsed = self.arguments, yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        if self.command != "fit":
            check_classes(parsed, "the config")
        built = _sections(self.parser.instantiate(self.config, instantiate_groups=False).as_dict(), self.given)
        assert built.model is not None
        self.model, self.datamodule = built.model, NetworkDataModule(**built.data)
        if found.checkpoint is not None:
            require_applicable(self.model, found.checkpoint, self.given.names, self.command)
        if found.lost_edges:
            self.datamodule.keep_trained_graph()
        if self.given.model_class or self.given.objects_in("model"):
            del parsed["model"]
        self.spec = RunSpec(
            self.model,
            self.datamodule,
            self.options_class(**{each.name: built.options[each.name] for each in fields(self.options_class)}),
            built.trainer,
            ckpt_path=found.ckpt_path,
            checkpoint=found.checkpoint,
            parsed=parsed,
            notes=found.notes,
            config_files=self.given.files,
        )


def carry_out(command: str, arguments: list[str]) -> None:
    """Run `fit`, `validate`, `test` or `predict` from its command line."""
    with quiet_lightning():
        getattr(ShiftcastCLI(command, arguments).run, command)()


@dataclass(eq=False)
class Sections:
    """Checked settings with their objects made: the model, and the arguments of the data, the Trainer and the run."""

    model: Forecaster | None
    data: dict[str, Any]
    trainer: dict[str, Any]
    options: dict[str, Any]


def changes_to(stored: dict[str, Any], given: Given, unrecorded: dict[str, Any]) -> Sections:
    """What a caller changes in a stored config, for a forecast. The rest is not parsed, which would take far longer.

    `unrecorded` are the model's arguments that the config lacks. The result has a model only where the caller names it.
    """
    configs = [{key: x[key] for key in x if key not in _OF_FILES} for x in read_configs("predict", given.files)]
    names = {*given.values, *(name for config in configs for name in by_flag(config))}
    names |= {name for name in given.objects if name.startswith("model.")}
    nested = {name.split(".")[1] for name in given.values if name.startswith("data.") and name.count(".") > 1}
    first = {"data": {name: x for name, x in stored.get("data", {}).items() if name in nested}} if nested else {}
    names |= {f"data.{name}" for name in _DATA if "data" in names}  # a file of its own may set any
    if any(name.partition(".")[0] == "model" for name in names):
        first["model"] = {"class_path": class_path(Forecaster)} if given.model_class else stored["model"]
        kept = {f"model.{name}": value for name, value in unrecorded.items() if f"model.{name}" not in given.values}
        given = replace(given, objects=kept | given.objects)
    check_classes(first, "the checkpoint")
    if not names:
        return _sections({}, given)
    with own_errors():
        catalog.import_named(json.dumps([configs, given.values]))
        parser = _parser_of(frozenset(part for name in names for part in name.rstrip("+").split(".")))
        parsed = parser.parse_layers([first, *configs], [], given.values, defaults=False)
        return _sections(parser.instantiate(parsed, instantiate_groups=False).as_dict(), given)


@lru_cache(32)
def _parser_of(words: frozenset[str]) -> Any:
    """A parser of the sections and settings that these words name. Each further one would slow every forecast."""
    parser = _LightningParser()
    if "trainer" in words:
        parser.add_lightning_class_args(Trainer, "trainer")
    if "model" in words:
        parser.add_lightning_class_args(Forecaster, "model", subclass_mode=True)
    if "data" in words:
        parser.add_class_arguments(NetworkDataModule, "data", skip=_DATA - words)
    parser.add_argument("--seed_everything", type=bool | int)
    parser.add_class_arguments(PredictOptions, skip={each.name for each in fields(PredictOptions)} - words)
    return parser


def _sections(options: dict[str, Any], given: Given) -> Sections:
    """Put the caller's own objects beside those that the parser made."""
    data, trainer = options.pop("data", {}), options.pop("trainer", {})
    if unknown := given.objects_in("data").keys() - _DATA:
        raise UserError(f"there is no flag --data.{min(unknown)}", "`shiftcast fit --help` lists the flags")
    own = given.objects_in("trainer")
    if callbacks := own.get("callbacks"):  # they replace any of their class
        own["callbacks"] = [x for x in listed(trainer.get("callbacks")) if type(x) not in map(type, callbacks)]
        own["callbacks"] += callbacks
    return Sections(_model(options.pop("model", None), given), data | given.objects_in("data"), trainer | own, options)


def _model(parsed: Forecaster | None, given: Given) -> Forecaster | None:
    model, arguments = given.objects.get("model"), given.objects_in("model")
    try:
        if isinstance(model, type):
            return model(**arguments)
        return model or (type(parsed)(**parsed.init_args | arguments) if parsed and arguments else parsed)
    except TypeError as error:
        raise UserError(str(error), "give the arguments that the model's constructor takes") from error

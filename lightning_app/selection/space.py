"""A search space: the flags that `tune` may change, and their ranges."""

import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from jsonargparse import get_loader
from lightning.pytorch import Trainer
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from datamodules.errors import UserError, suggestion
from datamodules.readers.options import GraphOptions
from datamodules.splits.base import SOURCE
from lightning_app.cli.config_files import read_config
from lightning_app.run.commands import Run
from models.forecaster import Forecaster

_EXAMPLE = "write it as {model.learning_rate: {low: 0.0001, high: 0.01, log: true}, data.history: [12, 24]}"
# These leave the validation values as they are, so the trials' losses can be compared.
_DATA = {"history", "batch_size", "nearest", "undirected", "holidays", *(each.name for each in fields(GraphOptions))}
_MOVE_WINDOWS = {"data.history", "data.holidays"}  # under a split that has gaps, or that follows the weekend
_NOT_TRAINER = {"devices", "num_nodes", "strategy", "limit_val_batches", "fast_dev_run", "overfit_batches"}
_FINE_TUNING = ("model.learning_rate", "model.weight_decay")


class Space:
    """Each flag has a list of choices, or a range with `low`, `high`, and optionally `log` or `step`."""

    def __init__(self, ranges: Mapping[str, Any]) -> None:
        self.ranges = json.loads(json.dumps(dict(ranges), default=_refuse))
        self.distributions = {name: _distribution(name, given) for name, given in self.ranges.items()}

    @classmethod
    def of(cls, run: Run, given: Mapping[str, Any] | str | Path | None, fixed: set[str]) -> "Space":
        """The user's space, or else the model's own without the flags that the user has `fixed`."""
        if given is None:
            own = run.model.search_space.items() if _has_settings(run) else ()
            ranges = {name: each for name, each in own if name not in fixed and name in _flags(run)}
            ranges = {name: each for name, each in ranges.items() if name in _FINE_TUNING or not run.options.init_from}
        else:
            ranges = _read(given)
        if not ranges:
            raise UserError(f"there is nothing to search for {type(run.model).__name__}", f"give a --space: {_EXAMPLE}")
        if unknown := [name for name in ranges if name not in _flags(run) and not _is_nested(name, run)]:
            raise UserError(
                f"{unknown[0]!r} is no flag that `tune` can search",
                f"{suggestion(str(unknown[0]), _flags(run))}name flags of the model or the trainer, or those of the "
                "data that leave the validation values alone, such as data.history",
            )
        return cls(ranges)

    def settings(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The flags that a trial's parameters stand for."""
        return {name: json.loads(x) if self._is_encoded(name) else x for name, x in params.items()}

    def present(self, run: Run) -> dict[str, Any]:
        """The run's own values as parameters, where they lie in the space."""
        found: dict[str, Any] = {}
        own = _flags(run)
        for name, distribution in self.distributions.items():
            value = json.dumps(own.get(name), default=str) if self._is_encoded(name) else own.get(name)
            if isinstance(distribution, CategoricalDistribution):
                inside = value in distribution.choices
            else:
                low, high, step = (getattr(distribution, key) for key in ("low", "high", "step"))
                inside = isinstance(value, int | float) and low <= value <= high and not (step and (value - low) % step)
            found |= {name: value} if inside and name in own else {}
        return found

    def shared_origins(self, run_with: Callable[[dict[str, Any]], Run]) -> np.ndarray | None:
        """The validation windows that every trial has, or None where no searched flag has a say in them."""
        changes: list[dict[str, Any]] = [{}]
        for name in self.ranges.keys() & _MOVE_WINDOWS:
            given = self.ranges[name]
            changes += [
                {name: value} for value in (given if isinstance(given, list) else (given["low"], given["high"]))
            ]
        if len(changes) == 1:
            return None
        found = []
        for change in changes:
            with suppress(UserError):  # its trial will fail, and say why
                found.append(run_with(change).data.prepared.plan.domains[SOURCE])
        if not len(shared := reduce(np.intersect1d, found)):
            raise UserError("the trials would have no validation window in common", "search fewer values of the data")
        return shared

    def _is_encoded(self, name: str) -> bool:
        return _holds_structures(self.ranges[name])


def _has_settings(run: Run) -> bool:
    """A model that takes no training steps has no use for the learning rate of the base class's space."""
    if run.model.search_space is not Forecaster.search_space:
        return True
    run.model.attach(run.data)
    return run.model.trainable_parameters > 0


def _flags(run: Run) -> dict[str, Any]:
    """The flags that may be searched, with the run's values."""
    trainer = {name: each.default for name, each in inspect.signature(Trainer).parameters.items()}
    trainer |= run.config["trainer"]
    found = {f"model.{name}": value for name, value in run.config["model"].get("init_args", {}).items()}
    if found.get("model.weight_decay", 0) is None and found.get("model.optimizer") is None:
        found["model.weight_decay"] = 0.0  # Adam's own
    found |= {f"trainer.{name}": value for name, value in trainer.items() if name not in _NOT_TRAINER}
    found |= {f"data.{name}": value for name, value in run.config["data"].items() if name in _DATA}
    return found | {"patience": run.options.patience}


def _is_nested(name: str, run: Run) -> bool:
    """Whether a flag is an argument of an object, as model.scheduler.warmup and trainer.callbacks.rate are."""
    parent = ".".join(str(name).split(".")[:2])
    return parent != name and isinstance(_flags(run).get(parent), dict | list)


def _read(given: Mapping[str, Any] | str | Path) -> dict[str, Any]:
    if isinstance(given, str) and given.lstrip().startswith("{"):
        try:
            given = get_loader("yaml")(given)
        except yaml.YAMLError:
            raise UserError("--space is not readable YAML", _EXAMPLE) from None
    elif isinstance(given, str | Path):
        given = read_config(Path(given))
    return {str(name).replace("model.init_args.", "model."): each for name, each in dict(given).items()}  # type: ignore[arg-type]


def _refuse(value: object) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise UserError(f"the space holds a {type(value).__name__}", "give numbers, names and lists, as in a config file")


def _holds_structures(given: Any) -> bool:
    """Optuna's choices are single values, so lists and mappings among them are kept as JSON."""
    return isinstance(given, list) and any(isinstance(choice, list | dict) for choice in given)


def _distribution(name: str, given: Any) -> BaseDistribution:
    try:
        if isinstance(given, list):
            return CategoricalDistribution([json.dumps(each) for each in given] if _holds_structures(given) else given)
        whole = all(type(given.get(key, 1)) is int for key in ("low", "high", "step"))
        return (IntDistribution if whole else FloatDistribution)(**given)
    except (AttributeError, TypeError, ValueError):
        raise UserError(f"{given!r} is no list of choices or range for {name}", _EXAMPLE) from None

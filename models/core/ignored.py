"""Taking out of a config the settings that its model would refuse as ignored, where the user did not mean them for it.

That is so for a config that was written for another model, and for one that format 2 stored without a check.
"""

import copy
from collections.abc import Collection
from typing import Any

from datamodules.limits import DATA_LIMITS

Config = dict[str, Any]

_OF_STEPS = {"learning_rate": 1e-3, "weight_decay": None, "optimizer": None, "scheduler": None}
_TRAINING_CALLBACKS = {"MAML", "SimulatedShifts", "FewValidations", "OneThreadIfSmall", "LatentIntervention"}
_TRAINING_CALLBACKS |= {"LearningRateMonitor", "StochasticWeightAveraging", "GradientAccumulationScheduler"}

# The models of format 2 that take no training steps, with the losses that they followed. With Quantile, all but the
# last two trained offsets.
_NAIVE = "Persistence Drift LinearExtrapolation ExponentialSmoothing SeasonalMedian RollingMedian SeasonalNaive"
_FORMAT_2: dict[str, tuple[str, ...]] = dict.fromkeys([*_NAIVE.split(), "DampedGrowth"], ("L1",))
_FORMAT_2 |= {
    "LightGBM": ("L1",),
    "ARIMA": ("MSE",),
    "AutoODE": ("MSE",),
    "SuEIR": ("Loss",),
    "STSuEIR": ("Loss",),
}
_OWN_DECAY = {"CauSTG", "ColaGNN", "EpiGNN", "Hybrid", "MTGNN", "MTGODE", "STGNCDE", "STID"}  # their default was not 0


def for_another_model(config: Config, model: type) -> Config:
    """A config whose own model has been replaced by this one."""
    config = copy.deepcopy(config)
    losses = getattr(model, "fitted_by", None)
    _reset(config, model.__module__, model.__name__, losses and [each.__name__ for each in losses])
    return config


def reset_ignored(config: Config) -> None:
    """Put back the defaults where a config of format 2 holds a setting that had no effect."""
    module, _, name = _path(config.get("model")).rpartition(".")
    data, arguments = config.get("data") or {}, _arguments(config)
    for setting in ("stride", "batch_size", "max_batch_size"):  # no series was long enough for more to matter
        if isinstance(data.get(setting), int):
            data[setting] = min(data[setting], DATA_LIMITS[setting].most)
    if arguments.get("weight_decay") == 0 and name not in _OWN_DECAY:  # it left the optimiser its own
        arguments["weight_decay"] = None
    if not module.startswith("models."):
        return
    _reset(config, module, name, _FORMAT_2.get(name))
    if name == "LightGBM" and _name(arguments.get("loss")) == "Quantile":
        arguments["level_trees"] = False
    if name == "AutoODE" and arguments.get("method") != "adam":
        _put_back(arguments, {"step_size": 0.05})
    if name in ("DeepGraphONet", "DeepONet") and not arguments.get("resolution_independent"):
        _put_back(arguments, {"sampled": 0.5, "interpolation": arguments.get("interpolation") and 1})
    if arguments.get("weight_decay") and isinstance(optimizer := arguments.get("optimizer"), dict):
        own = optimizer.get("init_args") or {}
        if own.get("weight_decay") not in (None, 0, 0.01):  # the model's replaced it; these two are torch's defaults
            del own["weight_decay"]


def _reset(config: Config, module: str, name: str, losses: Collection[str] | None) -> None:
    """`losses` are those of a model without training steps."""
    arguments, trainer = _arguments(config), config.get("trainer") or {}
    loss, given = _name(arguments.get("loss")), trainer.get("callbacks") or []
    callbacks = given if isinstance(given, list) else [given]
    intervenes = not module.startswith("models.") or (name == "MIP" and arguments.get("invariant_learning", True))
    unwanted = set() if intervenes else {"LatentIntervention"}
    if losses is not None and (loss != "Quantile" or {"Quantile", "Loss"} & set(losses)):
        unwanted = _TRAINING_CALLBACKS
        _put_back(arguments, _OF_STEPS)
        # An online ensemble compares by the loss, and a plain Trainer's checkpoint does not say here if it has one.
        blended = config.get("blend", "seed_everything" not in config and "format" in config)
        if not ({loss, "Loss"} & set(losses) or blended or "SafetyNet" in map(_name, callbacks)):
            _put_back(arguments, {"loss": None})
    if unwanted & set(map(_name, callbacks)):
        trainer["callbacks"] = [each for each in callbacks if _name(each) not in unwanted] or None


def _arguments(config: Config) -> dict[str, Any]:
    return (model.get("init_args") or {}) if isinstance(model := config.get("model"), dict) else {}


def _put_back(arguments: dict[str, Any], defaults: dict[str, Any]) -> None:
    arguments.update({name: value for name, value in defaults.items() if name in arguments})


def _path(spec: Any) -> str:
    return str(spec.get("class_path") if isinstance(spec, dict) else spec)


def _name(spec: Any) -> str:
    return _path(spec).rpartition(".")[2]

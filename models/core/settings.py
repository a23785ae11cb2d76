"""The check that each setting of a new model is within its limit, and takes effect."""

import inspect
import pkgutil
from collections.abc import Iterator, Sequence
from typing import Any

from lightning.pytorch import Callback

from datamodules.errors import UserError
from datamodules.limits import LEVELS, require_model_sizes
from datamodules.stored.arguments import plain_items
from models.core.model import Model
from models.losses import L1
from models.training.transform import BatchTransform

_OF_STEPS = ("learning_rate", "weight_decay", "optimizer", "scheduler")
_TRAINING_HOOKS = ("on_fit_", "on_train_", "on_before_", "on_after_")
_OTHER_HOOKS = ("on_validation_", "on_test_", "on_predict_")


def require_usable(model: Model, callbacks: Sequence[Callback] = ()) -> None:
    """Refuse a size above its limit, and a setting or callback that would change nothing.

    It is for a model that is about to be fitted, and can be called before the data is read. A model that does not say
    what it is `fitted_by` shows only once it is built whether it takes training steps, so call it again then.
    """
    require_model_sizes(model.init_args)
    LEVELS.require("the number of --model.loss.quantiles", len(model.loss.quantiles))
    changed, name = changed_settings(model), type(model).__name__
    for setting, needs in model.idle_settings().items():
        if setting in changed:
            raise UserError(f"{name} would ignore --model.{setting}", f"leave it out, or give {needs}")
    for error in _of_optimizer(model) if _takes_steps(model) else _of_training(model, changed, callbacks):
        raise error


def changed_settings(model: Model) -> set[str]:
    """The constructor's arguments that are not at their defaults."""
    defaults: dict[str, Any] = {}
    for base in reversed(type(model).__mro__):
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            defaults |= {name: each.default for name, each in inspect.signature(constructor).parameters.items()}
    (given, objects), usual = plain_items(model.init_args), plain_items(defaults)[0]
    changed = {name for name, value in given.items() if name not in usual or value != usual[name]}
    return changed | {name for name in objects if model.init_args[name] is not defaults.get(name)}


def _takes_steps(model: Model) -> bool:
    if model.built:
        return model.trainable_parameters > 0
    return model.fitted_by is None or bool(model.loss.quantiles and not model.own_quantiles)  # it learns offsets


def _of_training(model: Model, changed: set[str], callbacks: Sequence[Callback]) -> Iterator[UserError]:
    """What a model without training steps would ignore."""
    name, losses = type(model).__name__, model.fitted_by or (L1,)
    cause = f"{name} takes no training steps, so it would ignore"
    for setting in (each for each in _OF_STEPS if each in changed):
        yield UserError(
            f"{cause} --model.{setting}", f"leave it out. `shiftcast fit --model.help {name}` lists its own"
        )
    for callback in filter(_only_trains, callbacks):
        yield UserError(f"{cause} the callback {type(callback).__name__}", "leave it out of --trainer.callbacks")
    blended = any(
        getattr(each, "blend", False) for each in callbacks
    )  # the online ensemble compares by the model's loss
    if "loss" in changed and not isinstance(model.loss, losses) and not blended:
        yield UserError(
            f"{name} cannot be fitted by --model.loss {type(model.loss).__name__}",
            "leave it out, or fit a model that takes any loss, such as Hybrid or LightGBM",
        )


def _only_trains(callback: Callback) -> bool:
    hooks = (name for name in vars(Callback) if name.startswith("on_"))
    own = [name for name in hooks if getattr(type(callback), name) is not getattr(Callback, name)]
    trains = isinstance(callback, BatchTransform) or any(name.startswith(_TRAINING_HOOKS) for name in own)
    return trains and not any(name.startswith(_OTHER_HOOKS) for name in own)


def _of_optimizer(model: Model) -> Iterator[UserError]:
    """Where the model's weight decay and the optimiser's own would cancel each other."""
    spec = plain_items(model.init_args)[0].get("optimizer")
    if not isinstance(spec, dict) or "<locals>" in spec["class_path"]:
        return
    kind = pkgutil.resolve_name(spec["class_path"])
    parameters = inspect.signature(kind).parameters
    if "weight_decay" in parameters:
        own = spec.get("init_args", {}).get("weight_decay", usual := parameters["weight_decay"].default)
        # The parser hands on a 0 from the model's default optimiser.
        if sets_weight_decay(model) and own not in (usual, 0, model.weight_decay):
            yield UserError(
                f"{type(model).__name__}'s own weight decay would replace --model.optimizer.weight_decay",
                f"give it as --model.weight_decay {own}",
            )
    elif model.weight_decay and "weight_decay" in changed_settings(model) and kind.__module__.startswith("torch."):
        yield UserError(f"{kind.__name__} would ignore --model.weight_decay", "leave it out, or use another optimiser")


def sets_weight_decay(model: Model) -> bool:
    """Whether the model's weight decay replaces the optimiser's own. A 0 does so unless it is the model's default."""
    return bool(model.weight_decay) or "weight_decay" in changed_settings(model)

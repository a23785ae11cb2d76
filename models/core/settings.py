"""The checks that each setting of a model is within its limit, and takes effect."""

import inspect
import pkgutil
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from lightning.pytorch import Callback

from datamodules.errors import UserError
from datamodules.limits import LEVELS, require_model_sizes
from datamodules.stored.arguments import plain_items
from datamodules.stored.rebuild import init_args_of
from models.core.model import Model
from models.losses import L1, InvariantVariance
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
    for error in _of_optimizer(model) if takes_steps(model) else _of_training(model, changed, callbacks):
        raise error


def require_applicable(model: Model, checkpoint: dict[str, Any], named: Collection[str], command: str) -> None:
    """Refuse a change to a stored model that its weights would ignore, or that would give them another meaning.

    Args:
        model: The stored model with the caller's changes.
        checkpoint: The checkpoint that is to give it its weights.
        named: The names of the caller's flags. What the arguments of a user's own class do is unknown, so they pass.
        command: What it is to do. In "fit" it goes on training, under any settings of training.
    """
    record, kind = checkpoint["shiftcast"]["config"]["model"], type(model)
    fitted = record["class_path"].rpartition(".")[2]
    if "model" in named and fitted not in (base.__name__ for base in kind.__mro__):
        raise UserError(f"the checkpoint holds {fitted}, not {kind.__name__}", "leave out --model, or fit anew")
    then, now = plain_items(_defaults(kind))[0] | init_args_of(record), plain_items(model.init_args)[0]
    for name in {each.split(".")[1] for each in named if each.startswith("model.")} & then.keys() & now.keys():
        if not differ(then[name], now[name]):
            continue
        if name in model.idle_settings():
            raise UserError(f"{fitted} would ignore --model.{name}", f"give {model.idle_settings()[name]} too")
        if not _applies(model, name, command, has_weights=bool(checkpoint["state_dict"])):
            raise UserError(f"--model.{name} cannot apply to the fitted {fitted}", "leave it out, or fit anew with it")


def _applies(model: Model, name: str, command: str, has_weights: bool) -> bool:
    if command == "fit" and has_weights and model.fitted_by is None:
        return name not in model.summarised_by
    if name in _OF_STEPS:
        return command == "fit" and has_weights
    if name == "loss":  # weights give quantiles at the levels that they learnt
        return (command == "validate" or model.adjustable is None) and not (has_weights and model.loss.quantiles)
    ours = next(base for base in type(model).__mro__ if base.__module__.startswith("models."))
    return model.adjustable is None or name in model.adjustable or name not in _defaults(ours)


def differ(first: Any, second: Any) -> bool:
    """Whether two settings differ. A class may be spelt in several ways, and stored with or without its defaults."""
    first, second = ({"class_path": x} if isinstance(x, str) else x for x in (first, second))
    if not all(isinstance(x, dict) and "class_path" in x for x in (first, second)):
        return first != second
    names, (ours, theirs) = (
        {x["class_path"].rpartition(".")[2] for x in (first, second)},
        map(init_args_of, (first, second)),
    )
    return len(names) > 1 or any(ours[key] != theirs[key] for key in ours.keys() & theirs.keys())


def _defaults(kind: type) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            found |= {name: each.default for name, each in inspect.signature(constructor).parameters.items()}
    return found


def changed_settings(model: Model) -> set[str]:
    """The constructor's arguments that are not at their defaults."""
    defaults = _defaults(type(model))
    (given, objects), usual = plain_items(model.init_args), plain_items(defaults)[0]
    changed = {name for name, value in given.items() if name not in usual or value != usual[name]}
    return changed | {name for name in objects if model.init_args[name] is not defaults.get(name)}


def takes_steps(model: Model) -> bool:
    """Whether fitting it means training, as far as that is known before it is built."""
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
    if "revin" in changed:
        yield UserError(f"{cause} --model.revin", "leave it out")
    for callback in filter(_only_trains, callbacks):
        yield UserError(f"{cause} the callback {type(callback).__name__}", "leave it out of --trainer.callbacks")
    blended = any(
        getattr(each, "blend", False) for each in callbacks
    )  # the online ensemble compares by the model's loss
    if isinstance(model.loss, InvariantVariance):
        yield UserError(
            f"{cause} the variance of --model.loss InvariantVariance", "fit a trained model, such as Hybrid"
        )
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
    """Whether the model's weight decay replaces the optimiser's own. A 0 does so only where it is given."""
    return bool(model.weight_decay) or "weight_decay" in changed_settings(model)

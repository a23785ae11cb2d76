"""What a model cannot do with some data, and what the user can do about it."""

from collections.abc import Sequence

from datamodules.errors import UserError, some
from datamodules.info import DataInfo
from datamodules.stored.conform import node_difference
from datamodules.windows.latest import Request
from models.core.model import Model


def require_reads(model: Model, info: DataInfo) -> None:
    """Refuse covariates that the model would ignore."""
    if info.covariates and not model.reads_covariates:
        raise UserError(
            f"{type(model).__name__} cannot use covariates, and the data has "
            f"{some(each.name for each in info.covariates)}",
            "fit a model that can, such as Hybrid, LightGBM or GraphWaveNet; or leave out their flags, and name "
            "those in the series in --data.ignore. A model of your own sets `reads_covariates = True`",
        )


def require_fits_beside(expert: Model, model: Model) -> None:
    """Refuse an expert that cannot read the model's batches."""
    name, (ours, theirs) = type(expert).__name__, map(_task, (model.info, expert.info))
    if other := [part for part in ours if ours[part] != theirs[part]]:
        fix = "fit it with the same --data flags, or give --experts its model's name"
        raise UserError(f"the expert {name} was built for another {other[0]} than the model", fix)


def _task(info: DataInfo) -> dict[str, object]:
    return {
        **{name: getattr(info, name) for name in ("history", "horizon", "frequency")},
        "set of channels": info.channels,
        "calendar": (info.days_off, info.zone),
        "set of covariates": [(each.name, each.kind, each.categories) for each in info.covariates],
        "size of readings": None if info.offset is None else info.offset.tolist(),
    }


def require_times(model: Model, request: Request) -> None:
    """Refuse times off the grid of steps, unless the model takes them."""
    name = type(model).__name__
    if request.at is not None and not model.any_query_time:
        raise UserError(f"{name} forecasts whole steps only", "leave out --at, or fit DeepGraphONet")
    if request.irregular and not model.any_history_time:
        raise UserError(
            f"{name} needs a regularly sampled history with these settings",
            "leave out --irregular, or fit DeepGraphONet in its resolution-independent form",
        )


def other_network(model: Model, nodes: tuple[str, ...]) -> UserError:
    """For a model that does not transfer."""
    other = "with --model.node_weights false" if "node_weights" in model.init_args else "such as DeepGraphONet"
    return UserError(
        f"{type(model).__name__}'s weights belong to the nodes and links that it was trained on, and this "
        f"network {node_difference(nodes, model.info) or 'has other links'}",
        "carry its weights over with `shiftcast fit --init_from CHECKPOINT --data.series FILE`, give the "
        f"model's own nodes (blank if need be), or fit a model that transfers, {other}",
    )


def wrong_shape(model: Model, found: tuple[int, ...], expected: tuple[int, ...]) -> UserError:
    """For an output of `forward`."""
    if len(expected) == 5:
        fix = f"return [batch, step, node, channel, level] for the levels {list(model.loss.quantiles)}, here {expected}"
    elif found[:-1] != expected:
        fix = f"return [batch, step, node, channel], here {expected}"
    elif model.loss.quantiles:
        fix = "if the last axis holds the quantiles of `self.loss.quantiles`, set `own_quantiles = True` in the class"
    else:
        fix = f"give --model.loss Quantile if the last axis holds quantiles. Under any other loss, return {expected}"
    return UserError(f"{type(model).__name__}.forward returned the shape {found}", fix)


def require_plain_window(model: Model, extras: Sequence[object]) -> None:
    """Refuse RevIN for a model with readings that it would leave in other units, or that it would not train."""
    if extras or model.fitted_by is not None or model.pretrained or model.blended_by_default:
        cause = f"{type(model).__name__} reads more than its window or scales it itself, so --model.revin cannot apply"
        raise UserError(cause, "leave it out")

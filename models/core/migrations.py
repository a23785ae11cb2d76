"""From older stored formats to the present one. Every path that loads a model or a stored config comes through here.

A change of format raises `FORMAT`, and adds one step for configs and one for checkpoints. The data settings are only
ever added to, so a data module reads them from any format as they are.
"""

import copy
from typing import Any

import torch

from datamodules.errors import UserError
from datamodules.schema import Schema
from datamodules.stored.checkpoint_file import FORMAT, require_known_format
from models.core.ignored import reset_ignored
from models.core.moves import with_moves
from models.online.point_errors import HOURS, error_knots

Config = dict[str, Any]
_LINEAR_OFFSET = 64.0
_IN_EVERY_FORMAT_1_CONFIG = {"seed_everything", "trainer", "model", "data", "patience", "monitor", "compile"}


def config_1_to_2(config: Config) -> None:
    """Format 1 holds every argument of its model. Its Hybrid had another inside."""
    if config["model"].get("class_path") == "models.hybrid.Hybrid":
        config["model"]["class_path"] = "models.legacy._hybrid.Hybrid"


def checkpoint_1_to_2(checkpoint: dict[str, Any]) -> None:
    """Format 1 measured errors in original units. Divided by each node's usual span, they are on a linear scale."""
    if not (source := checkpoint.get("callbacks", {}).get("Intervals")):
        return
    data, signed, sample = checkpoint["shiftcast"]["data"], source["negative"], source["sample"]
    ones = torch.ones_like(data["std"])
    size = data["node_mean"].abs() + signed * data["node_std"]
    span = (1 + _LINEAR_OFFSET * (1 + signed)) * size.where(size > 0, data["std"])
    source["scale"] = {"bend": _LINEAR_OFFSET * ones, "one_count": 0 * ones, "signed": signed}
    source["scale"] |= {"ceiling": torch.inf * ones, "unit": ones / _LINEAR_OFFSET}
    source["node_count"] = torch.full_like(span, source["windows"] * data["horizon"])
    source["node_error"], source["node_volatility"] = source["node_error"] / span, source["node_volatility"] / span
    sample["error"] = sample["error"] / span[sample["node"], None]
    sample["volatility"] = sample["volatility"] / span[sample["node"]]


def config_2_to_3(config: Config) -> None:
    """Format 2 stored `refit: false` where the user had said nothing."""
    config["refit"] = config.get("refit") or None
    config |= with_moves(config)
    reset_ignored(config)


def checkpoint_2_to_3(checkpoint: dict[str, Any]) -> None:
    """Format 2 has no schema. Its nodes, channels and frequency make one that leaves the rest to each table."""
    record = checkpoint["shiftcast"]
    record |= {"stages": with_moves(record["stages"])} if "stages" in record else {}
    data = record["data"]
    source = checkpoint.get("callbacks", {}).get("Intervals", {})
    for statistics in (data["statistics"], source.get("scale", {})):
        if "bend" in statistics:
            statistics |= {"relative_offset": statistics.pop("bend"), "whole": statistics["one_count"] > 0}
    if "short" in (statistics := data["statistics"]):  # Hybrid's
        statistics["members"] = torch.tensor(4 if statistics["short"] and not statistics.get("large") else 1)
    if source:
        scale = source["scale"] | {"signed": source["scale"]["signed"] | source["negative"]}
        checkpoint["callbacks"]["Intervals"] = {"scale": scale, "errors": _point_errors(source, data)}
    data["schema"] = Schema.of(data["nodes"], data["channels"], data["frequency"]).state()
    until = data.pop("learnt_until", None)  # trajectories have none, and a refit learnt from all of them
    data["learnt"] = [{"until": float("inf") if until is None and data.get("every_row") else until}]


def _point_errors(source: dict[str, Any], data: dict[str, Any]) -> dict[str, Any]:
    """Format 2 kept the sizes of errors on the window's scale. They become symmetric errors in original units."""
    scale, sample = source["scale"], source["sample"]
    offset, signed = scale["relative_offset"], scale["signed"]
    size = data["node_mean"].abs() + signed * data["node_std"]
    size = size.where(size > 0, data["std"])
    error = source["node_error"] * ((1 + offset * (1 + signed)) * size + scale["one_count"])
    usual, level = torch.stack([error, 1.25 * size, error], -1), 0.96 * (offset < 1)
    errors = sample["error"] / source["node_error"][sample["node"], None]
    fitted = {"usual": usual, "prior": 0 * usual, "pooled": usual.mean(0), "by_hour": torch.ones(HOURS, len(offset))}
    fitted |= {"shares": torch.stack([1 - level, level, 0 * level], -1)}
    return fitted | {"knots": error_knots(torch.cat([errors, -errors]), of_median=True)}


_STEPS = {1: (config_1_to_2, checkpoint_1_to_2), 2: (config_2_to_3, checkpoint_2_to_3)}


def stored_format(config: Config) -> int | None:
    """The format of a config that a run or `--print_config` wrote. One that a person wrote has none."""
    if isinstance(config.get("format"), int):
        return config["format"]
    model = config.get("model")
    complete = isinstance(model, dict) and {"loss", "learning_rate"} <= set(model.get("init_args") or ())
    return 1 if complete and config.keys() >= _IN_EVERY_FORMAT_1_CONFIG else None


def migrate_config(config: Config, file: object = None) -> Config:
    """A stored config in the present format. Any other is returned as it is."""
    if (number := stored_format(config)) is None:
        return config
    require_known_format(number, "config", file)
    config = copy.deepcopy(config)
    for step in range(max(1, number), FORMAT):
        _STEPS[step][0](config)
    return config | {"format": FORMAT}


def migrate_checkpoint(checkpoint: dict[str, Any], model: str | None = None) -> dict[str, Any]:
    """Bring a checkpoint to the present format, in place.

    In format 1, a Trainer of the user's own stored no config. The class path `model` then says what it holds.
    """
    record = checkpoint["shiftcast"]
    if not record["config"]:
        if model is None:
            raise UserError(
                "this checkpoint of an earlier version does not say which model it holds",
                "open it with that model's load_from_checkpoint and its arguments, then save it again",
            )
        record["config"] = {"model": {"class_path": model, "init_args": {}}, "data": {}, "trainer": {}}
    require_known_format(record["format"], "checkpoint", None)
    for step in range(max(1, record["format"]), FORMAT):
        migrate_its_config, migrate_the_rest = _STEPS[step]
        record.setdefault("written_by", record["config"]["model"]["class_path"])
        migrate_its_config(record["config"])
        migrate_the_rest(checkpoint)
        record["format"] = record["config"]["format"] = step + 1
    return checkpoint

"""Whether the work that a checkpoint or a record stands for had a run's inputs and settings.

Format 2 recorded few of its inputs. Its work counts where its checkpoints, and the files' dates, show the others.
"""

import os
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.info import DataInfo
from datamodules.stored.rebuild import rebuild
from datamodules.windows.needs import Needs
from lightning_app.run import identity as keys
from lightning_app.run.digests import digest
from lightning_app.run.identity import Identity, differences, readings_digest, settings_of
from lightning_app.run.setup import RunSetup
from models.core.checkpoint import Checkpoint, info_of, read_checkpoint
from models.core.moves import with_moves

_UNRECORDED = "{} (which the earlier version did not record)"


def changes_since(checkpoint: Checkpoint, file: Path, run: RunSetup, inputs: Identity) -> list[str] | None:
    """In what a run with these `prepared_inputs` differs from the one that wrote a checkpoint. None if none did."""
    record, before = checkpoint.get("run", {}), settings_of(checkpoint["shiftcast"]["config"])
    if "inputs" in record:
        return differences(record["inputs"] | before, inputs | settings_of(run.config))
    if "readings" not in record:
        return None
    origin = inputs.get("--ckpt_path") and str(Path(str(run.ckpt_path)).resolve())
    changed = differences(before | {"--ckpt_path": record["from"]}, settings_of(run.config) | {"--ckpt_path": origin})
    return changed or _not_shown(checkpoint, file, run, run.data, inputs)


def changes_in_record(
    before: Identity, now: Identity, run: RunSetup | None = None, files: Iterable[Path] = ()
) -> list[str]:
    """In what work differs from a stored identity. `files` are the checkpoints of that work, and `run` has `now`."""
    if keys.TIMES in before or keys.READINGS not in before:
        return differences(before, now)
    before = with_moves(before)
    if changed := differences(before, {key: x for key, x in now.items() if key[0] == "-" or key == keys.READINGS}):
        return changed
    try:
        checkpoints = {_data_digest(each): (each, file) for file in sorted(files) for each in [read_checkpoint(file)]}
    except UserError:
        checkpoints = {}
    if run is None or not checkpoints:
        others = [key for key in now if key[0] != "-" and key not in (keys.READINGS, keys.TIMES)]
        paths = [flag for name in keys.PATHS if before.get(flag := f"--{name}")]
        return [_UNRECORDED.format(key) for key in others] or paths
    for checkpoint, file in checkpoints.values():
        if changed := _not_shown(checkpoint, file, run, _data_as_in(checkpoint, file, run), now):
            return changed
    return []


def _data_digest(checkpoint: Checkpoint) -> str:
    """Equal for the trials of a study that had the same data."""
    stored = checkpoint["shiftcast"]
    return digest([checkpoint.get("run", {}).get("readings"), stored["config"]["data"], _shown(info_of(checkpoint))])


def _data_as_in(checkpoint: Checkpoint, file: Path, run: RunSetup) -> NetworkDataModule:
    """The run's inputs, with the split and the other settings of one of its folds or trials."""
    stored, present = checkpoint["shiftcast"]["config"]["data"], run.config["data"]
    own = {k: x for k, x in stored.items() if f"data.{k}" not in keys.PATHS | keys.INCIDENTAL and x != present.get(k)}
    shared = {each.name: getattr(run.data, each.name) for each in fields(run.data) if each.name not in own}
    return rebuild(NetworkDataModule, own, file, **shared)


def _not_shown(checkpoint: Checkpoint, file: Path, run: RunSetup, data: NetworkDataModule, now: Identity) -> list[str]:
    """The inputs that a checkpoint of format 2 does not show to be the present ones."""
    start = run.config.get("init_from")
    if start and data.needs.trained_on is None:
        data.meet(Needs(trained_on=info_of(read_checkpoint(start))))
    series, graph, info = data.prepared.series, data.prepared.graph, data.prepared.info
    arrays = (*(each.values for each in series.covariates), *series.attributes.values())
    if checkpoint.get("run", {}).get("readings") != readings_digest(series, graph, *arrays):
        return ["the readings, links or covariates"]
    then, present = _shown(info_of(checkpoint)), _shown(info)
    found = [key for key in then if then[key] != present[key] and not (start and key == keys.COVARIATES)]
    written = min(each.stat().st_mtime for each in (file, file.parent.parent / "config.yaml") if each.exists())
    if start != checkpoint["shiftcast"]["config"].get("init_from") or (start and not _is_older(start, written)):
        found.append(_UNRECORDED.format(keys.WEIGHTS))
    if not all(_is_older(source, written) for source in keys.code_of(run)):
        found.append(_UNRECORDED.format(keys.CODE))
    return found + [_UNRECORDED.format(key) for key in (keys.FILES, keys.OBJECTS) if key in now]


def _shown(info: DataInfo) -> dict[str, Any]:
    """A covariate's statistics over the training steps show whether its times have moved."""
    covariates = [(each.name, each.kind, each.mean, each.std, each.categories, each.shares) for each in info.covariates]
    return {keys.COVARIATES: covariates, keys.HOLIDAYS: info.days_off.dates or info.days_off.holidays}


def _is_older(path: str, time: float) -> bool:
    """Whether a file has been neither written nor moved into its place since then."""
    return os.path.isfile(path) and max(os.path.getmtime(path), os.path.getctime(path)) <= time

"""Which folder a run gets, whether it goes on with the work there, and when it replaces that work."""

import filecmp
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.tables import TABLES, TableLike, in_memory, map_tables, save_table
from lightning_app.cluster.job import job_id, restarts
from lightning_app.run.digests import file_digest
from lightning_app.run.folder import RunFolder
from lightning_app.run.identity import (
    CODE,
    OBJECTS,
    READINGS,
    WEIGHTS,
    Identity,
    prepared_inputs,
    settings_of,
    short_digest,
)
from lightning_app.run.setup import RunPlan, RunSetup
from lightning_app.run.stored_work import changes_since
from models.core.checkpoint import Checkpoint, read_checkpoint

_LOCK_WAIT = 120  # seconds. After a machine has died, a file server holds its locks for about 90.
_NOT_OF_TRAINING = ("--refit", "--ckpt_path", WEIGHTS, CODE, OBJECTS)  # changes that give an ended run no more epochs


def plan_evaluation(run: RunSetup, held: ExitStack) -> RunPlan:
    """Take the folder of a test or a validation. It stays locked until `held` is closed."""
    folder = RunFolder.fresh(run.name) if run.options.run_dir is None else RunFolder(Path(run.options.run_dir))
    _lock(folder, run, held)
    own = folder.same_as(run.earlier)
    folder.require_free(run.options.overwrite or (own and not folder.metrics.exists()))
    return RunPlan(folder, {}, continues=own, replaces=folder.holds_results)


def plan_fit(run: RunSetup, held: ExitStack) -> RunPlan:
    """Take the folder of a fit, and find how far the same run has come there."""
    inputs = prepared_inputs(run)
    origin = {"--ckpt_path": run.ckpt_path and file_digest(run.ckpt_path)}
    folder = _fit_folder(run, short_digest(inputs | origin | settings_of(run.config)))
    _lock(folder, run, held)
    named = folder.same_as(run.earlier)  # the user has chosen one of the folder's own checkpoints
    inputs |= {} if named else origin
    record = {"readings": inputs[READINGS], "inputs": inputs, "job": job_id(), "restarts": restarts()}
    record["folder"] = str(folder.path.resolve())
    plan = partial(RunPlan, folder, replaces=folder.holds_results, saved_at=folder.saved_at)

    last = run.checkpoint if named else _last_checkpoint(folder)
    then = (last or {}).get("run", {})
    changed = _changes(run, last, folder.last, inputs) if last else None
    untested = run.options.test_after_fit and not folder.metrics.exists()
    work_follows = untested or (run.refits and not folder.final.exists())
    if named:
        same = changed is not None and all(key.startswith(_NOT_OF_TRAINING) for key in changed)
        return plan(
            record | {"wandb": _wandb_id(then, folder)},
            True,
            trained=same and then["ended"] and (work_follows or bool(run.options.refit)),
        )
    if changed == []:
        record_again = record | {"wandb": _wandb_id(then, folder)}
        if not folder.metrics.exists() and (work_follows or not then["ended"]):
            return plan(record_again, True, folder.last, trained=then["ended"])
        if then["job"] == job_id() and then["restarts"] < restarts():
            return plan(record_again, True, finished=True)
    folder.require_free(run.options.overwrite or _only_inherited(folder, run.earlier), changed or ())
    return plan(record)


def _wandb_id(then: dict[str, Any], folder: RunFolder) -> str | None:
    """A run keeps its id in its own folder, moved or not. A copy would overwrite the scores of the original."""
    original = RunFolder(Path(then.get("folder", folder.path)))
    return then.get("wandb") if folder.same_as(original) or not original.holds_results else None


def _fit_folder(run: RunSetup, digest: str) -> RunFolder:
    """The named folder, that of the unfinished run which is resumed or requeued, or a new one."""
    if run.options.run_dir is not None:
        return RunFolder(Path(run.options.run_dir))
    if run.earlier is not None and not run.earlier.metrics.exists():
        return run.earlier
    tag = f"_job{job_id()}-{digest}" if job_id() else ""
    return (tag and restarts() and RunFolder.latest(run.name, tag)) or RunFolder.fresh(run.name, tag)


def _lock(folder: RunFolder, run: RunSetup, held: ExitStack) -> None:
    if not held.enter_context(folder.locked(wait=_LOCK_WAIT if restarts() else 0)):
        run.console.remarks([], [f"{folder.path} is on a file system without locks, so start no other run in it."])


def _last_checkpoint(folder: RunFolder) -> Checkpoint | None:
    try:
        return read_checkpoint(folder.last)
    except UserError:  # absent or damaged
        return None


def _changes(run: RunSetup, last: Checkpoint, file: Path, inputs: Identity) -> list[str] | None:
    """In what this run differs from the one that wrote a checkpoint. None if no run did."""
    if (found := changes_since(last, file, run, inputs)) is None:
        return None
    shapes = {name: getattr(weight, "shape", None) for name, weight in last["state_dict"].items()}
    same_layers = all(shapes.get(name) == weight.shape for name, weight in run.model.named_parameters())
    return found or ([] if same_layers else ["the model's layers"])


def _only_inherited(folder: RunFolder, earlier: RunFolder | None) -> bool:
    """Whether a run that continues `earlier` was stopped here before it had a checkpoint of its own."""
    if earlier is None or folder.last.exists() or folder.metrics.exists():
        return False
    return folder.best.exists() and earlier.best.exists() and filecmp.cmp(folder.best, earlier.best, shallow=False)


def keep_tables(data: NetworkDataModule, folder: RunFolder) -> dict[str, Any]:
    """Save the tables that came from memory, so that the run can be tested and resumed. Return their paths."""

    def saved(name: str, table: TableLike) -> str:
        return str(Path(table if isinstance(table, str) else save_table(table, folder.path / "data" / name)).absolute())

    tables = {name: table for name in TABLES if in_memory(table := getattr(data, name))}
    return {name: map_tables(table, partial(saved, name)) for name, table in tables.items()}


class TakeOver(Callback):
    """Gives the folder to a run. Where it holds results, that waits until the run is about to write its own."""

    def __init__(self, run: RunSetup, fits: bool) -> None:
        self.plan, self.fits, self.earlier, self.overwrite = run.plan, fits, run.earlier, run.options.overwrite
        self.config, self.old_curves, self.done = run.config, run.folder.curves, not run.is_rank_zero

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.plan.trained:  # Lightning forgets that it had stopped early
            trainer.should_stop = True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.now()  # Lightning calls the callbacks that save checkpoints after the others

    def now(self) -> None:
        """Remove the results that this run replaces, and write its config."""
        if self.done:
            return
        self.done, folder = True, self.plan.folder
        if self.fits and self.plan.continues:
            folder.unfinish(keep_final=self.plan.trained)
        elif self.fits:
            folder.clear([*self.old_curves, *(folder.lightning_checkpoints if self.overwrite else ())])
            if self.earlier is not None:
                folder.inherit_best(self.earlier)
        if self.fits or not self.plan.continues:
            folder.write_config(self.config)

    def withdraw(self) -> None:
        """Leave another run's folder as it was, if this one has not taken it over."""
        if not (self.done or self.plan.continues):
            self.plan.folder.remove(*set(self.plan.folder.curves) - set(self.old_curves))

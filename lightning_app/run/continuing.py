"""Going on from a checkpoint: resuming its run, or fine-tuning its weights."""

from pathlib import Path

import numpy as np
import torch

from callbacks.training.lightning_internals import epochs_done
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.series import Series
from datamodules.splits.base import SOURCE
from datamodules.splits.derived import FineTuning
from datamodules.stored.learnt import learnt_steps, trained_on_just
from datamodules.windows.needs import Needs
from datamodules.windows.origins import plan_windows
from lightning_app.run.folder import RunFolder
from lightning_app.run.setup import RunSetup
from models.core.checkpoint import Checkpoint, info_of, read_checkpoint
from models.core.transfer import relearn, start_from
from models.forecaster import Forecaster

_ENOUGH_WINDOWS = 8  # of validation, to choose an epoch by


class Start:
    """The checkpoint of `--init_from`."""

    def __init__(self, path: str | Path, checkpoint: Checkpoint | None = None) -> None:
        self.path = RunFolder.checkpoint_at(Path(path))
        if checkpoint is None and not self.path.exists():
            fix = "give the checkpoint to start from; a stopped run needs it where its config.yaml says"
            raise UserError("--init_from names no checkpoint", fix, file=self.path)
        self.checkpoint = checkpoint or read_checkpoint(self.path)
        self.info = info_of(self.checkpoint)

    @classmethod
    def of_model(cls, model: Forecaster) -> "Start":
        """What a model that a caller has built or trained already may have learnt."""
        return cls(type(model).__name__, {"shiftcast": {"data": model.info.state()}, "global_step": 1})

    def give_weights(self, model: Forecaster, data: NetworkDataModule) -> list[str]:
        """Build the model with these weights, and return notes. A model that has none is built anew."""
        if not self.checkpoint["global_step"]:
            relearn(model, self.info, data)
            return [f"{self.path} holds no trained weights, so the model is fitted anew with its settings."]
        notes = start_from(model, self.checkpoint, data, self.path)
        return [f"Training starts from the weights of {self.path}, with a fresh schedule.", *notes]

    def has_learnt(self, series: Series) -> np.ndarray:
        """bool `[time]`, the steps that these weights have learnt from."""
        return learnt_steps(self.info, series) & (self.checkpoint["global_step"] > 0)

    def for_scoring(self, data: NetworkDataModule) -> tuple["Start", NetworkDataModule]:
        """The weights for the scored model to start from, and the data under a split that holds out no row of theirs.

        Where a run's final weights leave too few rows to score, those are the run's own scored weights.
        """
        data.prepare_for("relearning")
        data.meet(Needs(trained_on=self.info))
        series, graph = data.load()
        data.prepare_for("training")
        if not (learnt := self.has_learnt(series)).any():
            return self, data
        split = data.split and data.split.for_trained(self.info.nodes, series)
        if trained_on_just(self.info, series, plan_windows(series, graph, data, split).partition, data.missing):
            return self, data
        choices = [(self, learnt, True), (self, learnt, False)]
        if (scored := RunFolder.scored_beside(self.path, self.checkpoint)) is not None:
            choices.append((earlier := Start(scored), earlier.has_learnt(series), False))

        def windows(choice: tuple[Start, np.ndarray, bool]) -> int:
            plan = plan_windows(series, graph, data, FineTuning(split, *choice[1:]))
            return min(_ENOUGH_WINDOWS, len(plan.domains.get(SOURCE, ()))) * bool(plan.partition.targets)

        if not windows(chosen := max(choices, key=windows)):
            raise UserError(
                f"these weights learnt from {learnt.sum():,} of the {len(series):,} steps, which leaves none to "
                "validate and score on",
                "give more new rows, or a --data.split that names later periods; or start from the whole run's folder",
                file=self.path,
            )
        return chosen[0], data.with_split(FineTuning(data.named_split, *chosen[1:]))


def require_update(run: RunSetup, checkpoint: Checkpoint) -> list[str]:
    """Refuse to resume where training would change nothing, unless the run has other work left. Return notes."""
    fine_tune = f"start from its weights with `shiftcast fit --init_from {run.ckpt_path}` and your --data flags"
    if checkpoint.get("refitted"):
        raise UserError("a refitted checkpoint has no training to resume", fine_tune, file=run.ckpt_path)
    steps = checkpoint["global_step"]
    most_epochs, most_steps = (run.trainer_settings.get(key) for key in ("max_epochs", "max_steps"))
    done = [(epochs_done(checkpoint), most_epochs), (steps, most_steps)]
    if run.model.trainable_parameters and not any(limit is not None and 0 <= limit <= count for count, limit in done):
        return []
    earlier, options = run.earlier, run.options
    if earlier is not None and torch.equal(checkpoint["shiftcast"]["data"]["mean"], run.data.prepared.info.mean):
        unscored = options.test_after_fit and not earlier.metrics.exists()
        if unscored or options.refit or (run.refits and not earlier.final.exists()):
            return ["Training had finished, so this run goes on with what follows it."]
    if not run.model.trainable_parameters:
        raise UserError(
            f"{type(run.model).__name__} takes no training steps, so resuming would change nothing",
            f"fit it anew with the same settings: `shiftcast fit --init_from {run.ckpt_path}` and your --data flags",
            file=run.ckpt_path,
        )
    limits = ["no limit" if limit in (None, -1) else limit for _, limit in done]
    raise UserError(
        f"resuming would make no update: it has done {done[0][0]} epochs (--trainer.max_epochs: {limits[0]}) and "
        f"{steps} steps (--trainer.max_steps: {limits[1]})",
        f"raise the limits that it has reached, or {fine_tune}",
        file=run.ckpt_path,
    )

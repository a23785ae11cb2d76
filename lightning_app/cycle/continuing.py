"""Going on from a checkpoint: resuming its run, or fine-tuning its weights."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError, some
from datamodules.needs import Needs
from datamodules.series import Series
from lightning_app.run_folder import RunFolder
from models.core.checkpoint import Checkpoint, info_of, read_checkpoint
from models.core.transfer import start_from
from models.forecaster import Forecaster

if TYPE_CHECKING:
    from lightning_app.run import Run


class Start:
    """The checkpoint of `--init_from`."""

    def __init__(self, path: str) -> None:
        self.path = RunFolder.checkpoint_at(Path(path))
        self.checkpoint = read_checkpoint(self.path)
        self.info = info_of(self.checkpoint)

    def give_weights(self, model: Forecaster, data: NetworkDataModule) -> list[str]:
        """Build the model with these weights, and return notes. A model that has none is built anew."""
        if not self.checkpoint["global_step"]:
            data.meet(Needs(trained_on=self.info))  # for its graph and its zone
            model.learn_statistics(data.prepared.info, data.train_windows())
            return [f"{self.path} holds no trained weights, so the model is fitted anew with its settings."]
        notes = start_from(model, self.checkpoint, data, self.path)
        return [f"Training starts from the weights of {self.path}, with a fresh schedule.", *notes]

    def has_learnt(self, series: Series) -> np.ndarray:
        """bool `[time]`, the steps that these weights may have learnt from."""
        related = self.checkpoint["global_step"] > 0 and not set(series.nodes).isdisjoint(self.info.nodes)
        return self.info.is_learnt(series.times) & related

    def doubts(self, data: NetworkDataModule) -> list[str]:
        learnt, domains = self.has_learnt(data.prepared.series), data.prepared.plan.partition.domains
        if not (seen := [name for name, each in domains.items() if not each.detail and (each.steps & learnt).any()]):
            return []
        return [
            f"The starting weights learnt from times up to {self.info.learnt_until}. If those are these readings, the "
            f"scores on {some(seen)} look better than real forecasts would."
        ]


def require_update(run: "Run", checkpoint: Checkpoint) -> list[str]:
    """Refuse to resume where training would change nothing, unless the run has other work left. Return notes."""
    fine_tune = f"start from its weights with `shiftcast fit --init_from {run.ckpt_path}` and your --data flags"
    if checkpoint.get("refitted"):
        raise UserError("a refitted checkpoint has no training to resume", fine_tune, file=run.ckpt_path)
    steps = checkpoint["global_step"]
    epochs = checkpoint.get("loops", {}).get("fit_loop", {}).get("epoch_progress", {}).get("current", {})
    most_epochs, most_steps = (run.trainer_settings.get(key) for key in ("max_epochs", "max_steps"))
    done = [(epochs.get("processed", 0), most_epochs), (steps, most_steps)]
    if run.model.trainable_parameters and not any(limit is not None and 0 <= limit <= count for count, limit in done):
        return []
    earlier, options = run.earlier, run.options
    if earlier is not None and torch.equal(checkpoint["shiftcast"]["data"]["mean"], run.data.prepared.info.mean):
        unscored = options.test_after_fit and not earlier.metrics.exists()
        if unscored or (options.refit and not earlier.final.exists()):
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

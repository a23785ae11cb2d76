"""Training once more on every row, with the settings and the length that validation chose."""

import math
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.utilities.seed import isolate_rng
from torch.optim.lr_scheduler import ReduceLROnPlateau

from datamodules.datamodule import NetworkDataModule
from datamodules.machine.seeds import derive_seed
from datamodules.splits.derived import EveryRow
from lightning_app.run.config import StoreConfig
from lightning_app.run.continuing import Start
from lightning_app.run.experts import RunExperts
from lightning_app.run.setup import RunSetup
from lightning_app.run.stages import with_stages
from lightning_app.run.trainer import listed, make_trainer
from models.core.checkpoint import info_of, read_checkpoint, restore_weights
from models.core.stages import Stage
from models.core.transfer import relearn, start_from, untrained_copy
from models.forecaster import Forecaster
from models.online.driver import spacing
from models.training.step import StepEngine

_OVERRIDES: dict[str, Any] = {
    "enable_checkpointing": False,
    "profiler": None,
    "num_sanity_val_steps": 0,
}
_OVERRIDES |= dict.fromkeys(("min_epochs", "min_steps", "max_time"))
_OURS = ("callbacks.", "models.")


class _SameLength(Callback):
    """Stops at the point of the schedule at which the first training was best."""

    def __init__(self, first: Trainer, best_step: int, share: float) -> None:
        self.best_step, self.batches = best_step, first.num_training_batches / share
        self.planned = first.estimated_stepping_batches

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if 0 < self.planned < math.inf:
            self.steps = round(self.best_step * trainer.estimated_stepping_batches / self.planned)
        else:  # no limit was set, so take as many epochs
            self.steps = round(self.best_step * trainer.num_training_batches / self.batches)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *batch: Any) -> None:
        trainer.should_stop = trainer.should_stop or trainer.global_step >= self.steps


class _MarkRefitted(Callback):
    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["refitted"] = True


class Refit:
    """Writes a run's `final.ckpt`. Make it before the run trains, while the callbacks are still unused.

    Args:
        run: The run.
        start: Its `--init_from`.
        pretrained: Whether its model came with weights from its caller, which training anew would lose.
        experts: Its experts.
    """

    def __init__(self, run: RunSetup, start: Start | None, pretrained: bool, experts: RunExperts) -> None:
        self.experts = experts
        self.run, self.start, self.pretrained, self.model = run, start, pretrained, untrained_copy(run.model)
        self.model.step_engine = StepEngine(run.options.compile, run.options.cuda_graphs, run.options.tf32)
        settings = run.trainer_settings | _OVERRIDES | {"logger": DummyLogger()}  # for callbacks that need one
        unwanted = (Checkpoint, EarlyStopping)
        settings["callbacks"] = [each for each in listed(settings.get("callbacks")) if not isinstance(each, unwanted)]
        self.settings: dict[str, Any] = _copied(settings)
        self.data = run.data.with_split(EveryRow(run.data.named_split))
        self.data.stride = max(self.data.stride, spacing(self.data.horizon))  # the online steps track no more origins

    @property
    def spares_targets(self) -> bool:
        """Whether the refitted model has seen no target, as in a fold, and so can be scored."""
        return self.data.prepared.plan.partition.targets.keys() == self.run.data.prepared.plan.partition.targets.keys()

    def write(self, best: Path, final: Path) -> int:
        """Train and save the final model, and return its count of updates."""
        with isolate_rng(include_cuda=torch.cuda.is_initialized()):  # so that the run's scores do not depend on this
            torch.manual_seed(derive_seed("refit"))
            checkpoint = read_checkpoint(best)
            states = self._learn_stages(checkpoint, best)
            trainer = self._train(checkpoint, best)
            for stage in _stages(trainer):
                stage.load_state_dict(states[stage.state_key])
            trainer.save_checkpoint(final, weights_only=False)
        return trainer.global_step

    def _learn_stages(self, checkpoint: dict[str, Any], best: Path) -> dict[str, Any]:
        """The final model has no held-out errors. The stages take the best model's, on all rows that it never saw."""
        model = untrained_copy(self.model)
        restore_weights(model, checkpoint | {"callbacks": {}}, best)
        trainer = self._trainer(self.experts.stage(final=False), limit_val_batches=1.0)
        trainer.validate(model, datamodule=self.data, verbose=False)
        return {stage.state_key: stage.state_for_refit() for stage in _stages(trainer)}

    def _train(self, checkpoint: dict[str, Any], best: Path) -> Trainer:
        model, first, share = self.model, self.run.trainer, 1.0
        if self.start is not None:
            self.start.give_weights(model, self.data)
        elif self.pretrained:
            start_from(model, checkpoint, self.data, best)
            for name, weight in self.run.model.named_parameters():
                model.get_parameter(name).requires_grad_(weight.requires_grad)
        else:  # the data is read as it was for the best model, whose graph may be the only copy
            relearn(model, info_of(checkpoint), self.data)
            if model.refit_share is not None and _same_layers(model, checkpoint):
                model.load_state_dict(checkpoint["state_dict"])
                share, earlier = model.refit_share, info_of(checkpoint).learnt[:-1]  # tables before a resume
                model.info = replace(model.info, learnt=[*earlier, *model.info.learnt])
        self.data.prepare_for("training")
        model.attach(self.data)
        ours = [StoreConfig(self.run.config), _MarkRefitted(), *self.experts.stage(final=True)]
        if not model.trainable_parameters:
            (trainer := self._trainer(ours)).strategy.connect(model)
            model.trainer = trainer
            return trainer
        # A schedule that waits for a plateau needs a loss to watch, though that is now one on rows of training.
        # A user's own callback may read it too.
        watches = any(isinstance(each.scheduler, ReduceLROnPlateau) for each in first.lr_scheduler_configs)
        watches |= not all(type(each).__module__.startswith(_OURS) for each in self.settings["callbacks"])
        limits = {name: self.settings.get(name) for name in ("max_epochs", "max_steps")}
        overrides = {name: math.ceil(share * most) for name, most in limits.items() if most is not None and most > 0}
        overrides |= {} if watches else {"limit_val_batches": 0}
        trainer = self._trainer([*ours, _SameLength(first, checkpoint["global_step"], share)], **overrides)
        trainer.fit(model, datamodule=self.data)
        return trainer

    def _trainer(self, ours: list[Callback], **overrides: Any) -> Trainer:
        settings = _copied(self.settings) | overrides
        return make_trainer(
            settings, with_stages([*settings["callbacks"], *ours], self.run.options, None), trains=False
        )


def _copied(settings: dict[str, Any]) -> dict[str, Any]:
    """The Trainer's settings with objects of their own. A callback that holds a lock or an open file is shared."""
    callbacks = list(settings["callbacks"])
    for index, callback in enumerate(callbacks):
        with suppress(TypeError):
            callbacks[index] = deepcopy(callback)
    return deepcopy(settings | {"callbacks": []}) | {"callbacks": callbacks}


def _same_layers(model: Forecaster, checkpoint: dict[str, Any]) -> bool:
    """Whether all the rows give the model the layers that its first training had: no new cycle or category, say."""
    ours, theirs = (
        {name: x.shape for name, x in each.items()} for each in (model.state_dict(), checkpoint["state_dict"])
    )
    return ours == theirs and model.info.statistics.keys() == checkpoint["shiftcast"]["data"]["statistics"].keys()


def _stages(trainer: Trainer) -> list[Stage]:
    return [each for each in trainer.callbacks if isinstance(each, Stage)]  # type: ignore[attr-defined]


def what_it_learnt(data: NetworkDataModule) -> str:
    """Which rows a model that was fitted on this data has seen, in words."""
    times, steps = data.prepared.series.times, np.flatnonzero(data.prepared.plan.partition.train)
    share = f"all {len(times):,}" if len(steps) == len(times) else f"{len(steps):,} of the {len(times):,}"
    if data.prepared.series.trajectories is not None:
        return f"It learnt from {share} steps."
    later = len(times) - 1 - steps[-1]
    rest = f", and not from the last {later:,}" if later else ""
    return f"It learnt from {share} steps, between {times[steps[0]]} and {times[steps[-1]]}{rest}."

"""One run of a model on its data. The command and the Python API both end here."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping

from callbacks.evaluation.diagnostics import Diagnostics
from callbacks.evaluation.plots import ForecastPlots
from callbacks.evaluation.scoreboard import Scoreboard
from callbacks.evaluation.watch import Watch
from callbacks.output.forecast_table import ForecastSink
from callbacks.training.checkpoints import BestAndLast
from callbacks.training.clock import TrainingClock, clocks
from callbacks.training.lightning_internals import empty_hooks_skipped
from callbacks.training.resume import ResumeWithNewSettings
from callbacks.training.statistics import TrainingStatistics
from datamodules.errors import UserError
from datamodules.splits.base import SOURCE
from datamodules.stored.learnt import learnt_steps
from datamodules.windows.needs import Needs
from lightning_app.cluster.hardware import leaves_a_gpu_open
from lightning_app.predict.prediction import predict, scored_checkpoint
from lightning_app.report.console import Mute
from lightning_app.run import dashboard
from lightning_app.run.config import StoreConfig
from lightning_app.run.continuing import Start, require_update
from lightning_app.run.experts import RunExperts
from lightning_app.run.folder import RunFolder
from lightning_app.run.options import PredictOptions
from lightning_app.run.refit import Refit, what_it_learnt
from lightning_app.run.results import publish
from lightning_app.run.setup import RunPlan, RunSetup
from lightning_app.run.stages import with_stages
from lightning_app.run.start import TakeOver, keep_tables, plan_evaluation, plan_fit
from lightning_app.run.stop import stoppable
from lightning_app.run.trainer import (
    listed,
    make_trainer,
    quiet_lightning,
    wrong_flags_explained,
)
from lightning_app.run.unfitted import checkpoint_without_fit
from models.core.checkpoint import Checkpoint, info_of, read_checkpoint
from models.core.settings import require_usable
from models.core.stages import Stage
from models.training.step import StepEngine


class Run(RunSetup):
    """Carries out one command. Data is read and checked before any folder is made or any other rank is started."""

    @stoppable
    def fit(self) -> Path | None:
        """Train a model on the source domain, then test its best checkpoint."""
        options, pretrained = self.options, self.model.built and self.checkpoint is None
        start = scored_start = Start(options.init_from) if options.init_from else None
        if start is not None:
            scored_start, self.data = start.for_scoring(self.data)
        elif pretrained and self.model.learns:
            self.data = Start.of_model(self.model).for_scoring(self.data)[1]
        spent = self._read_data(scored_start if self.checkpoint is None else None)
        if self.checkpoint is not None:
            self._remark(require_update(self, self.checkpoint), [])
        experts = RunExperts(self)
        refit = Refit(self, start, pretrained, experts) if self.refits else None
        if trains := self.model.trainable_parameters > 0:
            self.data.train_dataloader()  # refuses an empty training set
            self._remark(list(self.data.batch_notes.values()), [])
        if not (keeps := self.keeps_checkpoints) and refit is not None:
            raise UserError("--refit needs the run's checkpoints", "leave out --trainer.enable_checkpointing false")
        if start and options.run_dir and RunFolder(Path(options.run_dir)).same_as(RunFolder.of_checkpoint(start.path)):
            raise UserError("the run would replace the checkpoint that it starts from", "choose another --run_dir")
        plan = self._make_plan(fits=True)
        if plan.finished:
            return (plan.folder.final if refit else plan.folder.best).absolute()
        experts.train(lambda spec: Run(spec, Mute(verbose=False)).fit())
        keeper, take_over = BestAndLast(self.folder.checkpoints), TakeOver(self, fits=True)
        keeper.saves_start = not plan.replaces
        callbacks = [*self._reporters(), StoreConfig(self.config, plan.record), ResumeWithNewSettings(self.config)]
        callbacks += [*experts.stage(final=False), clock := TrainingClock(), *([keeper] if keeps else [])]
        if options.wandb or self.trainer_settings.get("logger") is not False:
            callbacks += [TrainingStatistics(), *([Watch(options.watch, options.pictures)] if options.watch else [])]
        if self.options.patience is not None:
            callbacks.append(EarlyStopping("val/loss", patience=self.options.patience, strict=False))
        with self._started(callbacks, take_over) as trainer:
            clock.start(spent)
            if trains:
                with empty_hooks_skipped(trainer, self.model):
                    trainer.fit(self.model, datamodule=self.data, ckpt_path=plan.resume or self.ckpt_path)
            else:
                trainer.validate(self.model, datamodule=self.data, verbose=False)
            if trains and trainer.global_step == 0:
                raise UserError("no update was made, so the model is untrained", "raise --trainer.max_epochs")
            take_over.now()
            if keeps and not trains:
                keeper.save_both(trainer)
            dashboard.log_best(trainer.loggers, keeper.lowest, trainer.global_step)
            training = {"epochs": trainer.current_epoch, "steps": trainer.global_step, **clock.read()}
            training |= {} if (improving := keeper.still_improving(trainer)) is None else {"still_improving": improving}
            best = trainer.strategy.broadcast(str(keeper.best) if keeps and keeper.best.exists() else None)
            scored = final = best
            if refit is not None and best:
                final, started = str(Path(best).with_name(self.folder.final.name)), clocks()
                if trainer.strategy.broadcast(plan.trained and self.folder.final.exists()):
                    training["refit_steps"] = read_checkpoint(final)["global_step"]
                else:
                    training["refit_steps"] = refit.write(Path(best), Path(final))
                    training["refit_cpu_seconds"] = round(float((clocks() - started)[1]), 2)
                scored = final if refit.spares_targets else best
            if self.options.test_after_fit:
                self._test(scored, training, take_over)
            if self.is_rank_zero and best and final:
                self.console.line(f"Checkpoint: {Path(best).absolute()}\n  {what_it_learnt(self.data)}")
                if refit is None:
                    self.console.line("  To forecast with a model that has seen every row, add --refit.")
                else:
                    self.console.line(f"Final checkpoint: {Path(final).absolute()}\n  {what_it_learnt(refit.data)}")
        return Path(final).absolute() if final else None

    @stoppable
    def validate(self) -> None:
        """Compute a checkpoint's validation loss."""
        self.read_for_scoring(needs_source=True)
        if SOURCE not in self.data.prepared.plan.domains:
            raise UserError(
                "none of these rows validated the model, so there is no validation loss",
                "score them with `shiftcast test`",
                file=self.data.title,
            )
        self._make_plan(fits=False)
        with self._started([], take_over := TakeOver(self, fits=False)) as trainer:
            trainer.validate(self.model, datamodule=self.data, ckpt_path=self.ckpt_path, verbose=self.console.verbose)
            take_over.now()

    @stoppable
    def test(self) -> None:
        """Score a checkpoint on the source and the targets."""
        self.read_for_scoring()
        self._make_plan(fits=False)
        with self._started(self._reporters(), take_over := TakeOver(self, fits=False)) as trainer:
            if self.checkpoint is None:  # a checkpoint would hold the source's errors
                trainer.validate(self.model, datamodule=self.data, verbose=False)
            self._test(self.ckpt_path, {}, take_over)

    @stoppable
    def predict(self, sink: ForecastSink | None = None) -> None:
        """Forecast past the end of a series."""
        if self.checkpoint is None:
            self.open_checkpoint(str(self.held.enter_context(checkpoint_without_fit(self.spec))))
        assert self.ckpt_path is not None
        assert self.checkpoint is not None
        self._require_trained()
        backtest = cast(PredictOptions, self.options).backtest
        scored = scored_checkpoint(self.ckpt_path, self.checkpoint) if backtest else None
        predict(replace(self.spec, ckpt_path=self.ckpt_path, checkpoint=self.checkpoint), self.console, scored, sink)

    def read_for_scoring(self, needs_source: bool = False) -> None:
        """Read the data with the domains that the weights never learnt from. Of a run's two, choose those to score."""
        if self.checkpoint is not None:
            self.data.split_is_stored = _same_split(self.config, self.checkpoint["shiftcast"]["config"])
            scored = RunFolder.scored_beside(self.ckpt_path or "", self.checkpoint)
            if scored and (needs_source or self._final_has_seen_targets(read_checkpoint(scored))):
                self.notes.append(f"The run's final weights have learnt from these rows, so {scored} is scored.")
                self.open_checkpoint(str(scored))
        self.data.prepare_for("scoring")
        self._read_data()
        self._require_trained()

    def _final_has_seen_targets(self, scored: Checkpoint) -> bool:
        """Whether the scored weights can be tested on rows that the final ones cannot, and the user allows that."""
        self.data.meet(Needs(trained_on=(info := self.model.info)))
        series = self.data.load()[0]
        final, best = (learnt_steps(each, series)[info.history :] for each in (info, info_of(scored)))
        return (final & ~best).sum() >= info.horizon and (self.names_run or (~final).sum() < info.horizon)

    def _test(self, ckpt_path: str | None, training: dict[str, float], take_over: TakeOver) -> None:
        self.trainer.test(self.model, datamodule=self.data, ckpt_path=ckpt_path, verbose=False)
        if self.trainer.is_global_zero:
            take_over.now()
            metrics, findings = publish(
                self.trainer, self.model, self.folder, self.config, training, self.options.pictures
            )
            self.console.results(metrics, findings, self.folder.report)

    def _reporters(self) -> list[Callback]:
        return [Scoreboard(), ForecastPlots(), Diagnostics()] if self.options.pictures else [Scoreboard()]

    def _read_data(self, start: Start | None = None) -> np.ndarray:
        """Read the data and build the model. Return the time of building, which is all the training of some models."""
        self._require_usable()
        self.data.meet(Needs(trained_on=start.info if start else self.model.info if self.model.built else None))
        series, graph = self.data.prepared.series, self.data.prepared.graph
        if len(series.nodes) <= self.model.cpu_nodes and leaves_a_gpu_open(self.trainer_settings):
            self.trainer_settings["accelerator"] = "cpu"
            self.notes.append("At this size the CPU is faster. --trainer.accelerator gpu uses the GPU instead.")
        self._remark([*self.notes, *series.notes, *graph.notes], [*series.warnings, *graph.warnings])
        started = clocks()
        if start is not None:
            self._remark(start.give_weights(self.model, self.data), [])
            self.data.prepare_for("training")
        self.model.attach(self.data)
        self._require_usable()
        return clocks() - started

    def _require_usable(self) -> None:
        """Refuse settings that are too large or would be ignored. A stored model's are taken as they are."""
        if self.checkpoint is None:
            callbacks = with_stages(
                listed(self.trainer_settings.get("callbacks")), replace(self.options, experts=None), None
            )
            require_usable(self.model, callbacks)

    def _remark(self, notes: list[str], warnings: list[str]) -> None:
        if self.is_rank_zero:
            self.console.remarks(notes, warnings)

    def _require_trained(self) -> None:
        if not self.model.trainable_parameters:
            return
        if self.checkpoint is None:
            raise UserError(
                f"{type(self.model).__name__} is untrained, so its scores would mean nothing",
                "run `shiftcast fit` first, and give --ckpt_path <run folder>",
            )
        if self.checkpoint["global_step"] == 0:
            fix = f"resume with `shiftcast fit --ckpt_path {self.ckpt_path}`"
            raise UserError("this model is untrained", fix, file=self.ckpt_path)

    def _make_plan(self, fits: bool) -> RunPlan:
        """Take a folder, and start the other ranks."""

        def decide() -> RunPlan:
            if self.options.wandb:
                dashboard.require_wandb_key()
            if self.options.run_dir is not None:
                RunFolder(Path(self.options.run_dir)).require_apart_from(
                    self.data.input_files(), self.spec.config_files
                )
            plan = (plan_fit if fits else plan_evaluation)(self, self.held)
            if plan.note:  # from Python, a result that is not trained anew is worth a warning
                self.console.remarks(*(([plan.note], []) if self.console.verbose else ([], [plan.note])))
            return plan

        self.plan = self.ranks.agree(decide)
        return self.plan

    def _make_trainer(self, ours: list[Any], fits: bool, **overrides: Any) -> Trainer:
        given = listed(self.trainer_settings.get("callbacks"))
        theirs = {each.state_key for each in given}
        ours = [each for each in ours if each.state_key not in theirs]  # a user's own EarlyStopping, say, wins
        given += [each for each in ours if isinstance(each, Stage)]
        callbacks = with_stages(given, self.options, None if fits else self.checkpoint)
        callbacks += [each for each in ours if not isinstance(each, Stage)]
        self.model.step_engine = StepEngine(self.options.compile, self.options.cuda_graphs, self.options.tf32)
        return make_trainer(self.trainer_settings | overrides, callbacks, fits)

    @contextmanager
    def _started(self, callbacks: list[Callback], take_over: TakeOver) -> Iterator[Trainer]:
        """The Trainer, with its dashboards open."""
        folder, record, logger = self.folder, self.plan.record, self.trainer_settings.get("logger")
        loggers = dashboard.make_loggers(folder.path, logger, self.options.wandb, record.get("wandb"), self.labels)
        with quiet_lightning(), ExitStack() as stack:
            self.trainer = self._make_trainer(
                [*callbacks, take_over], take_over.fits, logger=loggers or False, default_root_dir=folder.path
            )
            if self.is_rank_zero:
                self.config["data"] |= keep_tables(self.data, folder)
                stack.callback(take_over.withdraw)
                if not self.plan.replaces:
                    take_over.now()
                record["wandb"] = stack.enter_context(dashboard.opened(loggers, self.config)) or record.get("wandb")
            with wrong_flags_explained():
                yield self.trainer


def _same_split(first: dict[str, Any], second: dict[str, Any]) -> bool:
    return first["data"].get("split") == second.get("data", {}).get("split")

"""One run of a built model on its data: its folder, trainer and callbacks."""

import re
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from callbacks.checkpoints import BestAndLast
from callbacks.diagnostics import Diagnostics
from callbacks.forecast_writer import ForecastWriter
from callbacks.plots import ForecastPlots
from callbacks.resume import ResumeWithNewSettings
from callbacks.scoreboard import Scoreboard
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from lightning_app import dashboard
from lightning_app.checkpoint import SafeCheckpointIO, read_checkpoint
from lightning_app.options import PredictOptions, RunOptions
from lightning_app.prediction import prediction_windows
from lightning_app.report.terminal import print_remarks
from lightning_app.results import gather_findings, publish
from lightning_app.run_folder import RunFolder
from lightning_app.stages import make_stages
from models.forecaster import Forecaster


class Run:
    """Carries out one command. Data is read and checked before any folder is made or any other rank is started."""

    trainer: Trainer
    folder: RunFolder

    def __init__(
        self,
        command: str,
        model: Forecaster,
        data: NetworkDataModule,
        trainer_settings: dict[str, Any],
        options: RunOptions,
        checkpoint: str | None,
    ) -> None:
        self.command, self.model, self.data, self.options = command, model, data, options
        self.trainer_settings, self.checkpoint = trainer_settings, checkpoint
        self.earlier = RunFolder.of_checkpoint(Path(checkpoint)) if checkpoint else None
        self.leads = rank_zero_only.rank == 0  # type: ignore[attr-defined]

    def fit(self) -> None:
        self._read_data()
        if trains := self.model.trainable_parameters > 0:
            self.data.train_dataloader()  # refuses an empty training set
        self._choose_folder()
        keeper = BestAndLast(self.folder.checkpoints)
        callbacks = [*self._reporters(), ResumeWithNewSettings()]
        if keeps := self.trainer_settings["enable_checkpointing"] is not False:
            callbacks.append(keeper)
        if self.options.patience is not None:
            callbacks.append(EarlyStopping("val/loss", patience=self.options.patience, strict=False))
        with self._trainer(callbacks) as trainer:
            started, cpu = time.perf_counter(), time.process_time()
            if trains:
                with self._resumable():
                    trainer.fit(self.model, datamodule=self.data, ckpt_path=self.checkpoint)
            else:
                trainer.validate(self.model, datamodule=self.data, verbose=False)
                if keeps:
                    keeper.save_both(trainer)
            if trains and trainer.global_step == 0:
                raise UserError("no update was made, so the model is untrained", "raise --trainer.max_epochs")
            training = {"epochs": trainer.current_epoch, "steps": trainer.global_step}
            spent = {"seconds": time.perf_counter() - started, "cpu_seconds": time.process_time() - cpu}
            best = trainer.strategy.broadcast(str(keeper.best) if keeps and keeper.best.exists() else None)
            if self.options.test_after_fit:
                self._test(best, training | {name: round(value, 2) for name, value in spent.items()})
            if self.leads and best:
                print(f"Checkpoint: {Path(best).absolute()}")

    def validate(self) -> None:
        self._require_trained()
        self._choose_folder()
        with self._trainer([]) as trainer:
            trainer.validate(self.model, datamodule=self.data, ckpt_path=self.checkpoint)

    def test(self) -> None:
        self._require_trained()
        self._choose_folder()
        with self._trainer(self._reporters()) as trainer:
            if self.checkpoint is None:  # a checkpoint would hold the source's errors
                trainer.validate(self.model, datamodule=self.data, verbose=False)
            self._test(self.checkpoint, {})

    def predict(self) -> None:
        options = self.options
        assert isinstance(options, PredictOptions)
        output = Path(options.output or Path(options.run_dir or "", "forecast.csv"))
        writer = ForecastWriter(output, Path(options.plot) if options.plot else None)
        stages = make_stages(options, read_checkpoint(Path(str(self.checkpoint)))["callbacks"])
        windows = prediction_windows(self.model, self.data, stages, options, output)
        self.trainer = trainer = self._make_trainer([writer], logger=False)
        self.data.trainer = trainer
        trainer.predict(self.model, self.data.in_order(windows), ckpt_path=self.checkpoint, return_predictions=False)
        if trainer.is_global_zero:
            if writer.rows == 0:
                raise UserError("no forecast was made", "leave out the --trainer flags that limit the batches")
            findings = gather_findings(trainer)
            print_remarks([*windows.notes, *findings.notes], windows.warnings + findings.warnings)
            print(f"Forecast: {output.absolute()} ({writer.rows:,} rows)")

    def _test(self, checkpoint: str | None, training: dict[str, float]) -> None:
        self.trainer.test(self.model, datamodule=self.data, ckpt_path=checkpoint, verbose=False)
        if self.trainer.is_global_zero:
            publish(self.trainer, self.model, self.folder, training, self.options.pictures)

    def _reporters(self) -> list[Callback]:
        return [Scoreboard(), ForecastPlots(), Diagnostics()] if self.options.pictures else [Scoreboard()]

    def _read_data(self) -> None:
        self.model.attach(self.data)
        if self.leads:
            print_remarks([*self.data.prepared.series.notes, *self.data.prepared.graph.notes], [])

    def _require_trained(self) -> None:
        self._read_data()
        if self.checkpoint is None and self.model.trainable_parameters:
            raise UserError(
                f"{type(self.model).__name__} is untrained, so its scores would mean nothing",
                "run `shiftcast fit` first, and give --ckpt_path <run folder>/checkpoints/best.ckpt",
            )

    def _choose_folder(self) -> None:
        """Rank 0 alone writes, so the other ranks need not agree on it."""
        named, fits = self.options.run_dir, self.command == "fit"
        if not self.leads:
            self.folder = RunFolder(Path(named or "<run folder>"))
            return
        if self.options.wandb:
            dashboard.require_wandb_key()
        earlier = self.earlier
        if named is None and fits and earlier is not None and not earlier.metrics.exists():
            self.folder = earlier
        elif named is None:
            self.folder = RunFolder.fresh(f"{type(self.model).__name__}-{self.data.title.partition('.')[0]}")
        else:
            self.folder = RunFolder(Path(named))
        continues = self.folder.same_as(earlier) and (fits or not self.folder.metrics.exists())
        self.folder.require_free(self.options.overwrite or continues)

    def _start_folder(self) -> None:
        """Replace what the folder held, now that every flag has been accepted."""
        fits, own = self.command == "fit", self.folder.same_as(self.earlier)
        if fits and not own:
            self.folder.clear()
            if self.earlier is not None:
                self.folder.inherit_best(self.earlier)
        elif fits:
            self.folder.unfinish()
        if fits or not own:
            self.folder.write_config(self.model.run_config)

    def _make_trainer(self, callbacks: list[Callback], **overrides: Any) -> Trainer:
        settings = self.trainer_settings | overrides
        if str(settings["precision"]) in ("16-true", "bf16-true", "64-true", "64"):
            raise UserError(
                f"--trainer.precision {settings['precision']} would convert the readings themselves",
                "use 32-true, bf16-mixed or 16-mixed",
            )
        if re.search("spawn|fork|notebook", str(settings["strategy"])):
            raise UserError("this strategy would leave the scores in its child processes", "use --trainer.strategy ddp")
        if 0 in (settings["limit_test_batches"], settings["limit_predict_batches"]):
            raise UserError("a limit of 0 batches leaves nothing to do", "to skip the test, use --test_after_fit false")
        settings["callbacks"] = [*_listed(settings["callbacks"]), *make_stages(self.options), *callbacks]
        settings["plugins"] = [*_listed(settings["plugins"]), SafeCheckpointIO()]
        if self.command != "fit":
            settings["enable_checkpointing"] = False
            settings["callbacks"] = [each for each in settings["callbacks"] if not isinstance(each, Checkpoint)]
        if self.options.compile:
            self.model.forward = torch.compile(self.model.forward)  # type: ignore[method-assign]
        try:
            return Trainer(**settings)
        except Exception as error:  # the Trainer reports wrong flags with several kinds of exception
            raise UserError(str(error).strip(), "change the --trainer flags") from error

    @contextmanager
    def _trainer(self, callbacks: list[Callback]) -> Iterator[Trainer]:
        loggers = dashboard.make_loggers(self.folder.path, self.trainer_settings["logger"], self.options.wandb)
        self.trainer = self._make_trainer(callbacks, logger=loggers or False, default_root_dir=self.folder.path)
        failed = True
        try:
            if self.leads:
                self._start_folder()
                dashboard.log_config(loggers, self.model.run_config)
            yield self.trainer
            failed = False
        except (MisconfigurationException, ValueError) as error:
            if isinstance(error, ValueError) and "val_check_interval" not in str(error):
                raise
            raise UserError(str(error), "change the --trainer flags") from error
        finally:
            if self.leads:
                dashboard.close(loggers, failed)

    @contextmanager
    def _resumable(self) -> Iterator[None]:
        """After Ctrl-C, SIGTERM or the death of another rank, say how to go on."""
        resume = f"shiftcast fit --ckpt_path {shlex.quote(str(self.folder.last))}"
        try:
            yield
        except RuntimeError as error:
            lost = isinstance(error, torch.distributed.DistError) or re.search("by peer|Broken pipe", str(error))
            if self.trainer.world_size == 1 or not lost:
                raise
            raise UserError(
                f"rank {self.trainer.global_rank} lost contact with another rank, which died or was killed",
                f"look for that rank's error or a lack of memory, then resume with `{resume}`",
            ) from error
        except (SystemExit, KeyboardInterrupt):
            if self.leads and self.folder.last.exists():
                print(f"\nStopped. Resume from the last finished epoch with:\n  {resume}", file=sys.stderr)
            raise SystemExit(143 if self.trainer.received_sigterm else 130) from None


def _listed(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]

"""The models that `--experts` names."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback

from callbacks.online.experts import Experts
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.stored.learnt import seen_steps, unrecorded
from datamodules.stored.rebuild import find_class, init_args_of, rebuild
from lightning_app.cli.arguments import model_class
from lightning_app.run.folder import RunFolder
from lightning_app.run.options import Expert, RunOptions, is_run
from lightning_app.run.setup import RunSetup
from lightning_app.run.spec import RunSpec
from models.core.refusals import require_fits_beside, require_reads
from models.core.settings import takes_steps
from models.forecaster import Forecaster

_OF_THE_MACHINE = ("accelerator", "devices", "num_nodes", "strategy", "precision", "enable_progress_bar")


def untrained(entry: Expert) -> Forecaster:
    """The model of a name, or of a mapping with `class_path` and `init_args`."""
    if is_run(entry):
        raise UserError("a trained run becomes an expert in `fit` alone", "give --experts to `fit`", file=entry)
    spec = {"class_path": entry} if isinstance(entry, str) else entry
    name = str(spec.get("class_path"))
    kind = model_class(name) if name.isidentifier() else find_class(name, (Forecaster,), "--experts")
    try:
        return rebuild(kind or Forecaster, init_args_of(spec), "--experts")
    except TypeError as error:
        raise UserError(f"--experts: {error}", f"`shiftcast fit --model.help {name}` lists its arguments") from error


class RunExperts:
    """The experts of a fit. Making it checks them against the data, and `train` then fits those that need it.

    Attributes:
        scored: Those that have learnt from the run's training rows at most.
        final: The same, for the run's final checkpoint.
    """

    def __init__(self, run: RunSetup) -> None:
        self.run, self.scored, self.final = run, list[Forecaster](), list[Forecaster]()
        for entry in run.options.experts or ():
            self._add(*(self._of_run(Path(str(entry))) if is_run(entry) else [untrained(entry)] * 2))

    def _add(self, scored: Forecaster, final: Forecaster) -> None:
        if not scored.built:
            require_reads(scored, self.run.data.prepared.info)
        self.scored.append(scored)
        self.final.append(final)

    def _of_run(self, path: Path) -> tuple[Forecaster, Forecaster]:
        scored = Forecaster.load_from_checkpoint(RunFolder(path).best if path.is_dir() else path)
        require_fits_beside(scored, self.run.model)
        if scored.learns:
            _require_unseen(scored, self.run.data, path)
        return scored, Forecaster.load_from_checkpoint(RunFolder.checkpoint_at(path))

    def train(self, fit: Callable[[RunSpec], object]) -> None:
        """Each gets a run under `experts/`, on the same data and devices, with its own defaults."""
        for index, model in enumerate(self.scored):
            if not model.built and (takes_steps(model) or not model.pretrained):
                folder = RunFolder(self.run.folder.path / "experts" / f"{index + 1}-{type(model).__name__}")
                fit(self._spec(model, folder))
                self.scored[index] = Forecaster.load_from_checkpoint(folder.best)
                self.final[index] = Forecaster.load_from_checkpoint(RunFolder.checkpoint_at(folder.path))

    def stage(self, final: bool) -> list[Callback]:
        """A new one, unless the run has no experts."""
        return [] if self.run.options.experts is None else [Experts(self.final if final else self.scored)]

    def _spec(self, model: Forecaster, folder: RunFolder) -> RunSpec:
        run, defaults = self.run, model.run_defaults.config()
        trainer = {name: run.trainer_settings[name] for name in _OF_THE_MACHINE if name in run.trainer_settings}
        callbacks = [rebuild(_callback(x), init_args_of(x), None) for x in defaults["trainer"].get("callbacks", ())]
        options = RunOptions(run_dir=str(folder.path), overwrite=True, test_after_fit=False, refit=run.refits)
        data = run.data.with_split(run.data.named_split)  # type: ignore[arg-type]
        return RunSpec(model, data, replace(options, **model.run_defaults.options), trainer | {"callbacks": callbacks})


def _callback(spec: dict[str, Any]) -> type:
    return find_class(spec["class_path"], (object,), "the expert's defaults")


def _require_unseen(expert: Forecaster, data: NetworkDataModule, path: Path) -> None:
    """Its errors on rows that it knows would earn it weight, and would flatter the scores."""
    partition, (learnt, chose) = data.prepared.plan.partition, seen_steps(expert.info, data.prepared.series)
    targets = np.any([partition.train & False, *(each.steps for each in partition.targets.values())], axis=0)
    if unrecorded(expert.info) or ((learnt | (chose & targets)) & ~partition.train).any():
        raise UserError(
            "this expert has learnt from rows that the run validates or is scored on, or does not record its rows",
            "fit it with the same --data.split, or give --experts its model's name",
            file=path,
        )

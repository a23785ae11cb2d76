"""A search for settings, judged on the source's validation rows alone. No trial is tested."""

import math
import os
import shlex
import traceback
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import yaml
from lightning.pytorch import Callback, Trainer

from datamodules.errors import UserError
from datamodules.machine.export import write_csv
from datamodules.machine.memory import memory_explained
from datamodules.machine.storage import write_text
from datamodules.splits.base import SOURCE
from lightning_app.report.console import Console
from lightning_app.run.dashboard import labels, log_tables
from lightning_app.selection.recipe import Recipe, claim_folder, identity

if TYPE_CHECKING:
    from optuna.trial import Trial

    from lightning_app.selection.space import Space
    from lightning_app.selection.study import SharedStudy

_OUTPUTS = ("trials", "study.log", "trials.csv", "best.yaml")
_STATES = {"COMPLETE": "complete", "PRUNED": "pruned", "FAIL": "failed", "RUNNING": "running"}
_SPARED_SHARE, _SPARED_VALIDATIONS = 0.25, 10  # a trial is pruned only after this share of its updates, or so long


@dataclass(kw_only=True)
class Search:
    """The search."""

    trials: int = 20
    """How many trials the study is to have, those of earlier starts and other workers included."""
    space: dict[str, Any] | str | None = None
    """A YAML file or mapping from flags to choices or ranges. By default the model's own space."""
    prune: bool = True
    """Stop a trial that is worse than the median of the finished ones at the same epoch."""
    storage: str | None = None
    """A database's URL or a journal file, for workers that share no folder. By default study.log in the folder."""
    study: str = "shiftcast"
    """The study's name in the storage."""

    def __post_init__(self) -> None:
        if self.trials < 1:
            raise UserError(f"--trials is {self.trials}", "give a whole number of at least 1")


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` found.

    Attributes:
        best: The best trial's values of the searched flags.
        config: The file best.yaml, with all its settings: `fit(config=tuning.config)`.
        trials: A row for each trial.
    """

    best: dict[str, Any]
    config: Path
    trials: pd.DataFrame


class _Judge(Callback):
    """Keeps the validation score of the best checkpoint so far, and stops a trial that lags behind.

    It validates on the windows of `origins` alone, where those are given.
    """

    def __init__(self, trial: "Trial", metric: str, prune: bool, origins: np.ndarray | None) -> None:
        self.trial, self.metric, self.prune, self.origins = trial, metric, prune, origins
        self.lowest = self.value = math.inf
        self.validations, self.pruned = 0, False

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if self.origins is not None:
            domains = trainer.datamodule.prepared.plan.domains
            domains[SOURCE] = np.intersect1d(domains[SOURCE], self.origins)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.sanity_checking:
            return
        if (loss := float(trainer.callback_metrics["val/loss"])) < self.lowest:
            self.lowest, self.value = loss, float(trainer.callback_metrics[self.metric])
        self.validations += 1
        self.trial.report(self.value, self.validations)
        if self.prune and trainer.state.fn == "fit" and not trainer.should_stop:
            done = trainer.global_step / trainer.estimated_stepping_batches
            if (self.validations >= _SPARED_VALIDATIONS or done >= _SPARED_SHARE) and done < 1:
                trainer.should_stop = self.pruned = bool(self.trial.should_prune())


def search(recipe: Recipe, wanted: Search, run_dir: str | Path | None, overwrite: bool, console: Console) -> Tuning:
    """Run trials until the study has enough, and write its record and the best settings."""
    if find_spec("optuna") is None:
        raise UserError(
            "`tune` needs the package optuna, which is not installed",
            "run `pip install optuna`, which is the extra shiftcast[tune]",
        )
    from lightning_app.selection.space import Space
    from lightning_app.selection.study import SharedStudy, quiet_optuna
    from lightning_app.selection.study_storage import holds_study, storage_faults_explained

    base, series, graph = recipe.checked("tune", console)
    space = Space.of(base, wanted.space, recipe.named_flags)
    work = identity(base, series, graph, space=space.ranges)
    base.data.train_dataloader()  # a split that does not work is no failure of one trial
    origins = space.shared_origins(recipe.run)
    if overwrite and wanted.storage and holds_study(wanted.storage, wanted.study):
        raise UserError(
            f"--overwrite cannot begin the study {wanted.study!r} anew, since others may share its --storage",
            "choose another --study, or leave out --overwrite to go on",
        )
    in_file = isinstance(wanted.space, str | Path) and os.path.isfile(wanted.space)  # or else it is a mapping
    files = [Path(str(wanted.space))] * in_file
    root = claim_folder("tune", run_dir, base, work, overwrite, _OUTPUTS, files)
    recipe.keep_tables(base, root)
    # Two losses cannot be compared with each other.
    metric = "val/mae" if any(name.startswith("model.loss") for name in space.ranges) else "val/loss"
    with quiet_optuna(), storage_faults_explained():
        study = SharedStudy(root, wanted.storage, wanted.study, work, base.config["seed_everything"] or 0)
        if finished := sum(each.state.is_finished() for each in study.trials):
            console.line(f"{finished} of {wanted.trials} trials are already finished.")
        while True:
            with study.next_trial(wanted.trials, space.distributions, space.present(base)) as trial:
                if trial is None:
                    found = _conclude(recipe, study, space, root, metric, console)
                    if base.options.wandb:
                        log_tables("tune", root, {"trials": found.trials})
                    return found
                judge = _Judge(trial, metric, wanted.prune, origins)
                _run_trial(recipe, study, judge, space.settings(trial.params), root, console)
            _write_record(recipe, study, space, root, metric)


def _run_trial(
    recipe: Recipe, study: "SharedStudy", judge: _Judge, settings: dict[str, Any], root: Path, console: Console
) -> None:
    from optuna.trial import TrialState

    from lightning_app.selection.study_storage import is_storage_fault

    trial, folder = judge.trial, root / "trials" / str(judge.trial.number)
    own = {"run_dir": folder, "overwrite": True, "test_after_fit": False, "refit": False}
    try:
        with memory_explained():
            run = recipe.run(settings | own, [judge])
            run.labels = labels("tune", root, f"trial {trial.number}")
            run.fit()
        if not math.isfinite(judge.value):
            raise UserError("it has no validation score", "leave out the --trainer flags that skip validation")
    except Exception as error:
        if is_storage_fault(error):  # the next trial would fare no better
            raise
        recipe.run()  # and so would it if the inputs have changed, which this refuses
        if isinstance(error, UserError):
            cause, fix = error.cause, error.fix
        else:
            write_text(folder / "error.txt", traceback.format_exc())
            cause = f"it raised {type(error).__name__}: {error}".splitlines()[0][:300]
            fix = f"see the traceback in {folder / 'error.txt'}"
        trial.set_user_attr("error", [cause, fix])
        study.finish(trial, TrialState.FAIL)
        outcome = f"failed ({cause})"
    else:
        trial.set_user_attr("epochs", run.trainer.current_epoch)
        study.finish(trial, *((TrialState.PRUNED,) if judge.pruned else (TrialState.COMPLETE, judge.value)))
        outcome = f"{judge.metric} {judge.value:.5g}" + ", pruned" * judge.pruned
    console.line(f"Trial {trial.number}: {outcome}; {_in_words(settings) or 'the settings as given'}")


def _write_record(recipe: Recipe, study: "SharedStudy", space: "Space", root: Path, metric: str) -> Tuning | None:
    """Write trials.csv and, once a trial is complete, best.yaml."""
    with study.turn:
        trials = study.attempts
        table = pd.DataFrame(
            {
                "trial": each.number,
                "state": "interrupted" if each.user_attrs.get("interrupted") else _STATES[each.state.name],
                metric: each.value,
                **{name: each.params.get(name) for name in space.ranges},
                "epochs": each.user_attrs.get("epochs"),
                "seconds": each.duration and round(each.duration.total_seconds(), 1),
                "error": each.user_attrs.get("error", [None])[0],
            }
            for each in trials
        ).astype({"epochs": "Int64"})
        write_csv(table, root / "trials.csv")
        if not (complete := [each for each in trials if each.state.name == "COMPLETE"]):
            return None
        best = min(complete, key=lambda each: each.value or 0)
        heading = f"# Trial {best.number}, which had the lowest {metric} on the source: {best.value:.6g}.\n"
        path, settings = root / "best.yaml", space.settings(best.params)
        if not (path.exists() and path.read_text(encoding="utf-8").startswith(heading)):
            config = recipe.config(settings)
            if "refit" not in recipe.named_flags and not config.get("refit"):
                config.pop("refit", None)  # `fit` is to decide, as it does for any run
            write_text(path, heading + yaml.safe_dump(config, sort_keys=False))
        return Tuning(settings, path.absolute(), table)


def _conclude(
    recipe: Recipe, study: "SharedStudy", space: "Space", root: Path, metric: str, console: Console
) -> Tuning:
    found, trials = _write_record(recipe, study, space, root, metric), study.trials
    errors = [each.user_attrs["error"] for each in trials if "error" in each.user_attrs]
    running = sum(not each.state.is_finished() for each in trials)
    if found is None:
        cause, fix = errors[0] if errors else ("they are still running", "run the same command again later")
        raise UserError(f"no trial is complete: {cause}", fix, file=root / "trials.csv")
    warnings = [f"{len(errors)} of {len(trials)} trials failed, the first because {errors[0][0]}."] if errors else []
    console.remarks([f"Other workers are still running {running} of the trials."] if running else [], warnings)
    scores = found.trials[found.trials.state == "complete"].set_index("trial")[metric]
    start = next((each.value for each in trials if each.user_attrs.get("place") == 0), None)
    command = f"shiftcast fit --config {shlex.quote(str(found.config))}"
    against = "" if start is None else f" (the settings as given: {start:.5g})"
    console.line(f"\nBest: trial {scores.idxmin()}, {metric} {scores.min():.5g}{against}; {_in_words(found.best)}")
    console.line("Each trial had one seed, so a small gain may be luck. `shiftcast benchmark` compares over several.")
    console.line(f"Trials: {(root / 'trials.csv').absolute()}")
    console.line(f"No target was scored. To train and test with these settings:\n  {command}")
    return found


def _in_words(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name} {f'{x:.3g}' if isinstance(x, float) else x}" for name, x in settings.items())

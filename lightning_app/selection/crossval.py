"""Cross-validation with rolling origins: train up to a cut, score what follows, and move the cut on."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.limits import FOLDS
from datamodules.machine.locks import Busy, Lock
from datamodules.machine.storage import writing
from datamodules.series import Series
from datamodules.splits.fold import Fold
from lightning_app.report.console import Console
from lightning_app.run.continuing import Start
from lightning_app.run.dashboard import labels, log_tables
from lightning_app.run.folder import RunFolder
from lightning_app.selection.fold_results import CrossValidation, publish_folds
from lightning_app.selection.recipe import Recipe, claim_folder, identity

_SCORED_SHARE = 0.4  # of the series, by default
_OUTPUTS = ("folds", "results.csv", "summary.csv", "report.html")


@dataclass(kw_only=True)
class Folding:
    """Where to cut the series."""

    folds: int = 4
    """How many times to train and score."""
    period: int | None = None
    """Steps from one cut to the next. By default the folds score the last 40% of the series."""
    cuts: list[str] | str | None = None
    """The first time that each fold forecasts, such as [2024-01-01,2024-04-01], in place of --folds and --period."""
    window: int | None = None
    """Train on so many steps before each cut: a sliding window. By default on all: an expanding one."""
    validation: float = 0.15
    """The share of each fold's rows, just before its cut, that is held out to choose the best epoch."""

    def __post_init__(self) -> None:
        for name in ("folds", "period", "window"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise UserError(f"--{name} is {value}", "give a whole number of at least 1")
        FOLDS.require("--folds", self.folds)
        FOLDS.require("the number of --cuts", len(self._written_cuts))
        if not 0 < self.validation < 1:
            raise UserError(f"--validation is {self.validation}", "give a share between 0 and 1")

    def splits(self, series: Series, history: int, horizon: int) -> list[Fold]:
        """The folds. Each origin from the first cut on is scored in exactly one."""
        if series.trajectories is not None:
            raise UserError("rolling origins need one unbroken series", "use `shiftcast fit` for trajectories")
        end = len(series) - horizon + 1  # no whole forecast begins at this step or later
        period = self.period or max(1, int(_SCORED_SHARE * len(series) - horizon + 1) // self.folds)
        cuts = self._named_cuts(series, end) if self.cuts else [end - period * i for i in range(self.folds, 0, -1)]
        rows = min(cuts[0], self.window or cuts[0])
        learnt = min(round(rows * (1 - self.validation)), rows - horizon)
        if learnt < horizon or cuts[0] - rows + learnt < history + horizon:
            raise UserError(
                f"the first fold has {max(0, rows)} of the {len(series)} steps before its cut, too few to train and "
                f"validate on with {history} steps in and {horizon} out",
                "lower --folds, --period or --data.history, raise --window, or give later --cuts",
            )
        ends = [*cuts[1:], end]
        return [Fold(cut, stop - cut, self.window, self.validation) for cut, stop in zip(cuts, ends, strict=True)]

    @property
    def _written_cuts(self) -> list[str]:
        return self.cuts.split(",") if isinstance(self.cuts, str) else [str(each) for each in self.cuts or ()]

    def _named_cuts(self, series: Series, end: int) -> list[int]:
        written = self._written_cuts
        try:
            if series.dated:
                named = [pd.to_datetime(each.strip(), format="ISO8601").tz_localize(None) for each in written]
                steps = series.times.tz_localize(None).searchsorted(named)
            else:
                steps = series.times.searchsorted([float(each) for each in written])
        except ValueError:
            raise UserError(f"--cuts {written} are no times", "write each as 2024-01-31 or 2024-01-31 18:00") from None
        if steps.max() >= end:
            raise UserError(
                f"no forecast from {written[steps.argmax()]} can be scored: the series ends at {series.times[-1]}",
                "give earlier --cuts",
            )
        return np.unique(steps).tolist()


def cross_validate(
    recipe: Recipe, folding: Folding, run_dir: str | Path | None, overwrite: bool, console: Console
) -> CrossValidation:
    """Run the folds that are not finished yet, and publish the results of all."""
    base, series, graph = recipe.checked("crossval", console)
    wanted = identity(base, series, graph, **asdict(folding))
    folds = folding.splits(series, base.data.history, base.data.horizon)
    if base.options.init_from and Start(base.options.init_from).has_learnt(series)[folds[0].cut :].any():
        raise UserError(
            f"the weights of --init_from learnt from rows after the first cut, at {series.times[folds[0].cut]}",
            "start from an earlier checkpoint, or give later --cuts",
        )
    if base.data.split is not None:
        console.remarks([f"The folds take the place of the split {type(base.data.split).__name__}."], [])
    root = claim_folder("crossval", run_dir, base, wanted, overwrite, _OUTPUTS)
    recipe.keep_tables(base, root)
    folders = [RunFolder(root / "folds" / str(number)) for number in range(1, len(folds) + 1)]
    if finished := sum(folder.metrics.exists() for folder in folders):
        console.line(f"{finished} of {len(folds)} folds are already finished.")

    failures: dict[int, UserError] = {}
    for wait in (False, True):  # first the folds that no other worker has taken
        for number, (fold, folder) in enumerate(zip(folds, folders, strict=True), 1):
            with writing(folder.path):
                folder.path.mkdir(parents=True, exist_ok=True)
            try:
                with Lock(folder.path / ".lock", wait=None if wait else 0):
                    if not folder.metrics.exists() and number not in failures:
                        console.line(f"Fold {number} of {len(folds)}: forecasts from {series.times[fold.cut]}")
                        _fit_fold(recipe, fold, folder, labels("crossval", root, f"fold {number}"))
            except Busy:
                continue
            except UserError as error:
                failures[number] = error
    if len(failures) == len(folds):
        raise failures[1]
    with Lock(root / ".lock"):
        found = publish_folds(root, series, folds, folders, failures, console)
    if base.options.wandb:
        log_tables("crossval", root, {"summary": found.summary, "results": found.results})
    return found


def _fit_fold(recipe: Recipe, fold: Fold, folder: RunFolder, names: dict[str, str]) -> None:
    """Train and score one fold, from its last finished epoch if it was stopped."""
    run = recipe.run({"data.split": fold, "run_dir": folder.path, "overwrite": True, "test_after_fit": True})
    run.labels = names
    if folder.last.exists():
        run.open_checkpoint(str(folder.last))
    run.fit()

"""An Optuna study that several workers share, and that outlives any of them."""

import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from optuna.trial import FrozenTrial, Trial, TrialState

from datamodules.errors import UserError
from datamodules.locks import Busy, Lock
from datamodules.storage import write_text
from lightning_app.cycle.recipe import require_same

JOURNAL = "study.log"
_BEAT, _SILENCE = 30, 300  # seconds between a running trial's signs of life, and without one until it counts as dead
_RANDOM_TRIALS, _UNPRUNED_TRIALS = 8, 4


class SharedStudy:
    """Hands out trials until there are enough. That of a dead worker is run again, with the same parameters.

    A worker holds a lock in its folder for as long as its trial runs, so workers of one folder see at once that one
    has died. Those that share the storage alone wait until its signs of life have stopped.

    Args:
        folder: This worker's folder.
        storage: A database's URL or a journal file. By default a journal in the folder.
        name: The study's name in the storage.
        identity: What every worker must agree on.
        seed: The search's seed.
    """

    def __init__(self, folder: Path, storage: str | None, name: str, identity: dict[str, Any], seed: int) -> None:
        self.locks, self.seed = folder / "trials" / ".locks", seed
        self.locks.mkdir(parents=True, exist_ok=True)
        self.turn = Lock(self.locks / "turn")
        with self.turn:
            if not (marker := self.locks / "folder").exists():
                write_text(marker, uuid.uuid4().hex)
            self.folder_id = marker.read_text(encoding="utf-8")
            pruner = optuna.pruners.MedianPruner(n_startup_trials=_UNPRUNED_TRIALS)
            opened = _open_storage(storage, folder)
            self.study = optuna.create_study(storage=opened, study_name=name, pruner=pruner, load_if_exists=True)
            if "identity" not in self.study.user_attrs:
                self.study.set_user_attr("identity", identity)
        require_same(self.study.user_attrs["identity"], identity, f"the study {name!r}", "choose another --study")

    @property
    def trials(self) -> list[FrozenTrial]:
        """The trials that count: all but those that were cut off."""
        found = self.study.get_trials(deepcopy=False)
        return [each for each in found if each.state != TrialState.WAITING and not each.user_attrs.get("interrupted")]

    @contextmanager
    def next_trial(self, budget: int, space: dict[str, Any], first: dict[str, Any]) -> Iterator[Trial | None]:
        """A trial with its parameters, or None once `budget` trials are begun. The first takes `first` alone."""
        with self.turn:
            self._bury_the_dead()
            trial, lock = self._ask(space, first) if len(self.trials) < budget else (None, None)
        if trial is None or lock is None:
            yield None
            return
        ended = threading.Event()

        def beat() -> None:
            while not ended.wait(_BEAT):
                trial.set_user_attr("alive", time.time())

        (heart := threading.Thread(target=beat, daemon=True)).start()
        try:
            yield trial
        finally:
            ended.set()
            heart.join()
            lock.release()

    def finish(self, trial: Trial, state: TrialState, value: float | None = None) -> None:
        self.study.tell(trial, value, state, skip_if_finished=True)

    def _ask(self, space: dict[str, Any], first: dict[str, Any]) -> tuple[Trial, Lock]:
        trial = self.study.ask()
        (lock := Lock(self.locks / str(trial.number))).acquire()
        # Its place among the trials that count, so that a search which was cut off draws as an unbroken one does.
        place = trial.user_attrs.get("place", sum(each.number < trial.number for each in self.trials))
        for key, value in {"folder": self.folder_id, "alive": time.time(), "place": place}.items():
            trial.set_user_attr(key, value)
        if place == 0:
            self.study.sampler = optuna.samplers.PartialFixedSampler(first, optuna.samplers.RandomSampler())
        else:
            seed = int(np.random.SeedSequence([self.seed, place]).generate_state(1)[0])
            self.study.sampler = optuna.samplers.TPESampler(
                n_startup_trials=_RANDOM_TRIALS, seed=seed, multivariate=False
            )
        for name in first if place == 0 else space:
            _suggest(trial, name, space[name])
        return trial, lock

    def _bury_the_dead(self) -> None:
        for each in self.study.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
            if self._is_dead(each):
                try:
                    Trial(self.study, each._trial_id).set_user_attr("interrupted", True)
                    self.study.tell(each.number, state=TrialState.FAIL)
                except (optuna.exceptions.UpdateFinishedTrialError, ValueError):  # another worker was first
                    continue
                if "place" in each.user_attrs:
                    self.study.enqueue_trial(each.params, {"place": each.user_attrs["place"]})

    def _is_dead(self, trial: FrozenTrial) -> bool:
        if trial.user_attrs.get("folder") != self.folder_id:
            began = trial.datetime_start.timestamp() if trial.datetime_start else 0
            return time.time() - trial.user_attrs.get("alive", began) > _SILENCE
        try:
            with Lock(self.locks / str(trial.number), wait=0):
                return True
        except Busy:
            return False


def _suggest(trial: Trial, name: str, distribution: Any) -> None:
    if isinstance(distribution, optuna.distributions.CategoricalDistribution):
        trial.suggest_categorical(name, distribution.choices)
    else:
        draw: Any = trial.suggest_int if isinstance(distribution.low, int) else trial.suggest_float
        draw(name, distribution.low, distribution.high, step=distribution.step, log=distribution.log)


def _open_storage(storage: str | None, folder: Path) -> BaseStorage:
    try:
        if storage and "://" in storage:
            return RDBStorage(storage)
        if storage:
            return JournalStorage(JournalFileBackend(storage))
        # Optuna's own lock is a file that a killed worker would leave behind.
        return JournalStorage(JournalFileBackend(str(folder / JOURNAL), Lock(folder / "trials/.locks/journal")))  # type: ignore[arg-type]
    except Exception as error:  # each database's driver has exceptions of its own, and they may quote a password
        raise UserError(
            f"the study's storage cannot be opened ({type(error).__name__})",
            "give --storage a file in a folder that exists, or the URL of a database whose driver is installed, such "
            "as sqlite:///study.db",
        ) from None


@contextmanager
def quiet_optuna() -> Iterator[None]:
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(category=optuna.exceptions.ExperimentalWarning, action="ignore"):
            yield
    finally:
        optuna.logging.set_verbosity(level)

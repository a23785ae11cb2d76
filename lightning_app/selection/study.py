"""An Optuna study that several workers share, and that outlives any of them."""

import itertools
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import FrozenTrial, Trial, TrialState

from datamodules.machine.locks import Busy, Lock
from datamodules.machine.storage import write_text
from lightning_app.selection.recipe import require_same
from lightning_app.selection.study_storage import JOURNAL, open_journal, open_storage

_BEAT, _SILENCE = 30, 300  # seconds between a running trial's signs of life, and without one until it counts as dead
_PATIENCE = 20  # seconds to wait for an earlier trial to take its place
_RANDOM_TRIALS, _UNPRUNED_TRIALS = 8, 4
_MOST_DEATHS = 3
_DEADLY = [f"its process died {_MOST_DEATHS} times", "look for a lack of memory, or narrow the --space"]


class SharedStudy:
    """Hands out trials until there are enough. One that was cut off is run again, with the same parameters.

    Each trial that counts holds a place: 0, 1, 2, ... The place seeds its draw, so that a search which was cut off
    draws as an unbroken one does. Workers may share no lock, so they take places in the order of the trials' numbers,
    which the storage gives out one at a time (Lamport's bakery algorithm).

    A worker holds a lock in its folder for as long as its trial runs, so workers of one folder see at once that one
    has died. Those that share the storage alone, or have no locks, wait until its signs of life have stopped.

    Args:
        folder: This worker's folder.
        storage: A database's URL or a journal file. By default a journal in the folder.
        name: The study's name in the storage.
        identity: What every worker must agree on.
        seed: The search's seed.
    """

    def __init__(self, folder: Path, storage: str | None, name: str, identity: dict[str, Any], seed: int) -> None:
        self.locks, self.seed = folder / "trials" / ".locks", seed
        self.turn = Lock(self.locks / "turn")
        with self.turn as self.has_locks:
            if not (marker := self.locks / "folder").exists():
                write_text(marker, uuid.uuid4().hex)
            self.folder_id = marker.read_text(encoding="utf-8")
            lock = Lock(self.locks / "journal") if self.has_locks else None
            opened = open_storage(storage) if storage else open_journal(folder / JOURNAL, lock)
        pruner = optuna.pruners.MedianPruner(n_startup_trials=_UNPRUNED_TRIALS)
        self.study = optuna.create_study(storage=opened, study_name=name, pruner=pruner, load_if_exists=True)
        if "identity" not in self.study.user_attrs:
            self.study.set_user_attr("identity", identity)
        require_same(self.study.user_attrs["identity"], identity, f"the study {name!r}", "choose another --study")
        self._bury_the_dead()
        self._forgive()

    @property
    def attempts(self) -> list[FrozenTrial]:
        """The trials that got a place, whether or not they have kept it."""
        found = self.study.get_trials(deepcopy=False)
        return [each for each in found if "place" in each.user_attrs and each.state != TrialState.WAITING]

    @property
    def trials(self) -> list[FrozenTrial]:
        """The trials that count: all but those that were cut off, or are to be tried again."""
        forgiven = self.study.user_attrs.get("forgiven", ())
        return [each for each in self.attempts if not (each.user_attrs.get("interrupted") or each.number in forgiven)]

    @contextmanager
    def next_trial(self, budget: int, space: dict[str, Any], first: dict[str, Any]) -> Iterator[Trial | None]:
        """A trial with its parameters, or None once `budget` trials are begun. The first takes `first` alone.

        A trial that is left unfinished, by a signal or an error, gives its place back.
        """
        while True:
            self._bury_the_dead()
            if len(self.trials) >= budget:
                yield None
                return
            trial = self.study.ask()
            with self._alive(trial):
                if self._take_place(trial, budget, space, first):
                    # The others may take a worker that was suspended for dead, and run its trial themselves.
                    with suppress(UpdateFinishedTrialError):
                        yield trial
                    return

    def finish(self, trial: Trial, state: TrialState, value: float | None = None) -> None:
        self.study.tell(trial, value, state, skip_if_finished=True)

    @contextmanager
    def _alive(self, trial: Trial) -> Iterator[None]:
        ended = threading.Event()

        def beat() -> None:
            while not ended.wait(_BEAT):
                with suppress(Exception):  # the trial's own writes report a fault that lasts
                    trial.set_user_attr("alive", time.time())

        with Lock(self.locks / str(trial.number)):
            (heart := threading.Thread(target=beat, daemon=True)).start()
            try:
                yield
            except BaseException:
                with suppress(Exception):  # the first error is the one to report
                    self._close(trial, interrupted=True)
                raise
            else:
                self._close(trial, interrupted=True)
            finally:
                ended.set()
                heart.join()

    def _take_place(self, trial: Trial, budget: int, space: dict[str, Any], first: dict[str, Any]) -> bool:
        """Give a trial the first free place and its parameters, unless other workers have taken the last."""
        with suppress(UpdateFinishedTrialError):
            trial.set_user_attr("folder", self.folder_id)
            trial.set_user_attr("alive", time.time())
            self._wait_for_earlier(trial.number)
            if len(taken := [each.user_attrs["place"] for each in self.trials if each.number != trial.number]) < budget:
                place = trial.user_attrs.get("place", next(n for n in itertools.count() if n not in taken))
                earlier = [each.params for each in self.attempts if each.user_attrs["place"] == place]
                trial.set_user_attr("place", place)
                seed = int(np.random.SeedSequence([self.seed, place]).generate_state(1)[0])
                sampler = optuna.samplers.TPESampler(n_startup_trials=_RANDOM_TRIALS, seed=seed, multivariate=False)
                fixed = first if place == 0 else max(earlier, key=len, default={})
                self.study.sampler = optuna.samplers.PartialFixedSampler(fixed, sampler)
                for name in first if place == 0 else space:
                    _suggest(trial, name, space[name])
                return True
        return False

    def _wait_for_earlier(self, number: int) -> None:
        """Wait until each trial of a lower number has a place or has ended. One that takes too long is ended."""
        deadline = time.monotonic() + _PATIENCE
        while unplaced := [each for each in self._running if each.number < number and "place" not in each.user_attrs]:
            time.sleep(0.05)
            for each in unplaced if time.monotonic() > deadline else ():
                self._close(Trial(self.study, each._trial_id), interrupted=True)

    @property
    def _running(self) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False, states=[TrialState.RUNNING])

    def _close(self, trial: Trial, **marks: Any) -> None:
        """End a trial without a value, unless it has ended."""
        if trial.number in [each.number for each in self._running]:
            with suppress(UpdateFinishedTrialError):
                for key, value in marks.items():
                    trial.set_user_attr(key, value)
                self.finish(trial, TrialState.FAIL)

    def _bury_the_dead(self) -> None:
        """Settings that kill one worker after another, as for lack of memory, count as a failure in the end."""
        for dead in filter(self._is_dead, self._running):
            same = [each for each in self.attempts if each.user_attrs["place"] == dead.user_attrs.get("place")]
            deaths = 1 + sum("died" in each.user_attrs for each in same if each.number != dead.number)
            marks: dict[str, Any] = {"interrupted": True} if deaths < _MOST_DEATHS else {"error": _DEADLY}
            with suppress(UpdateFinishedTrialError):  # another worker was first
                self._close(Trial(self.study, dead._trial_id), died=True, **marks)

    def _is_dead(self, trial: FrozenTrial) -> bool:
        if trial.user_attrs.get("folder") != self.folder_id or not self.has_locks:
            began = trial.datetime_start.timestamp() if trial.datetime_start else 0
            return time.time() - trial.user_attrs.get("alive", began) > _SILENCE
        try:
            with Lock(self.locks / str(trial.number), wait=0):
                return True
        except Busy:
            return False

    def _forgive(self) -> None:
        """Free the places of failures that were not the settings': a failed write's, or all where all have failed."""
        trials = self.trials
        every = all(each.state == TrialState.FAIL for each in trials)
        failed = {each.number: each.user_attrs["error"] for each in trials if "error" in each.user_attrs}
        again = [n for n, error in failed.items() if (every and error != _DEADLY) or "cannot be written" in error[0]]
        if again:
            self.study.set_user_attr("forgiven", [*self.study.user_attrs.get("forgiven", ()), *again])


def _suggest(trial: Trial, name: str, distribution: Any) -> None:
    if isinstance(distribution, optuna.distributions.CategoricalDistribution):
        trial.suggest_categorical(name, distribution.choices)
    else:
        draw: Any = trial.suggest_int if isinstance(distribution.low, int) else trial.suggest_float
        draw(name, distribution.low, distribution.high, step=distribution.step, log=distribution.log)


@contextmanager
def quiet_optuna() -> Iterator[None]:
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(category=optuna.exceptions.ExperimentalWarning, action="ignore"):
            yield
    finally:
        optuna.logging.set_verbosity(level)

"""A study that workers share: its places, dead workers, and a journal that is damaged."""

import errno
import threading
from pathlib import Path

import optuna
import pytest
from filelock import FileLock
from optuna.storages.journal import JournalFileBackend
from optuna.trial import TrialState

from datamodules.errors import UserError
from lightning_app.selection import study
from lightning_app.selection.space import Space
from lightning_app.selection.study import SharedStudy, quiet_optuna
from lightning_app.selection.study_storage import open_storage

RANGE = Space({"x": {"low": 0.0, "high": 1.0}}).distributions
SHARED = ["shared.log", "sqlite:///shared.db"]


@pytest.fixture(autouse=True)
def quiet():
    with quiet_optuna():
        yield


def worker(storage=None, folder="a", identity=1):
    return SharedStudy(Path(folder), storage, "s", {"k": identity}, 0)


def work(each, budget, error=None):
    """Finish the trials that are left, and return their values of x."""
    found = []
    while True:
        with each.next_trial(budget, RANGE, {"x": 0.5}) as trial:
            if trial is None:
                return found
            found.append(trial.params["x"])
            if error:
                trial.set_user_attr("error", [error, "a fix"])
            each.finish(trial, *((TrialState.FAIL,) if error else (TrialState.COMPLETE, 1.0)))


def die(each, budget):
    """Begin a trial and leave it as a killed worker does. Return its value of x."""
    with pytest.MonkeyPatch.context() as patch, each.next_trial(budget, RANGE, {"x": 0.5}) as trial:
        patch.setattr(each, "_close", lambda *_, **__: None)
    return trial.params["x"]


@pytest.mark.parametrize("storage", [None, *SHARED])
def test_workers_share_a_study_and_take_over_from_a_dead_one(storage, monkeypatch):
    first, second = worker(storage), worker(storage, "b" if storage else "a")
    with first.next_trial(2, RANGE, {"x": 0.5}) as one:
        drawn = die(second, 2)
        first.finish(one, TrialState.COMPLETE, 1.0)
    if storage:
        assert work(first, 2) == []
        monkeypatch.setattr(study, "_SILENCE", 0)  # in one folder, its lock tells
    assert work(first, 2) == [drawn] != [0.5]
    with pytest.raises(UserError, match="differs in k"):
        worker(storage, identity=2)


@pytest.mark.parametrize("storage", SHARED)
def test_workers_that_ask_at_once_neither_overshoot_nor_repeat_each_other(storage):
    workers, found = [worker(storage, name) for name in "abcd"], []
    together = threading.Barrier(len(workers))

    def start(each):
        def ask_with_the_others():
            together.wait(30)  # each has seen that no trial is begun
            del each.study.ask
            return each.study.ask()

        each.study.ask = ask_with_the_others
        found.extend(work(each, 2))

    threads = [threading.Thread(target=start, args=(each,)) for each in workers]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert sorted(found) == sorted(work(worker(folder="alone"), 2))
    assert [each.state for each in workers[0].attempts] == [TrialState.COMPLETE] * 2


def test_a_worker_that_died_before_it_took_a_place_holds_nobody_up(monkeypatch):
    monkeypatch.setattr(study, "_PATIENCE", 0)
    worker().study.ask()
    assert work(worker(), 1) == [0.5]


def test_settings_that_kill_every_worker_fail_in_the_end_and_stopping_does_not():
    for _ in range(4):
        with pytest.raises(KeyboardInterrupt), worker().next_trial(2, RANGE, {"x": 0.5}):
            raise KeyboardInterrupt
    assert [die(worker(), 2) for _ in range(3)] == [0.5] * 3
    assert 0.5 not in work(last := worker(), 2)
    assert [each.state for each in last.trials] == [TrialState.FAIL, TrialState.COMPLETE]


def test_a_suspended_worker_gives_way_to_the_one_that_took_over(monkeypatch):
    monkeypatch.setattr(study, "_SILENCE", 0)
    with worker("shared.log").next_trial(1, RANGE, {"x": 0.5}) as trial:
        assert work(worker("shared.log", "b"), 1) == [0.5]
        trial.report(1.0, 1)
        pytest.fail("the trial went on")


def test_without_file_locks_a_live_trial_is_not_taken_for_dead(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(FileLock, "acquire", refuse)
    with worker().next_trial(1, RANGE, {}):
        assert work(worker(), 1) == []


def test_failures_are_tried_again_where_the_settings_were_not_at_fault():
    drawn = work(worker(), 2, error="a bug in the model")
    assert work(worker(), 2) == drawn  # all had failed
    assert len(work(worker(), 3, error="it diverged")) == 1
    lost = work(worker(), 4, error="cannot be written (No space left on device)")  # as format 2 recorded a full disk
    assert work(worker(), 4) == lost


def test_a_trial_that_format_2_queued_again_is_run():
    work(first := worker(), 1)
    first.study.enqueue_trial({"x": 0.25}, {"place": 1})
    assert work(worker(), 2) == [0.25]


@pytest.mark.parametrize("buried", [False, True])
def test_a_torn_record_costs_nothing_and_leaves_a_journal_that_optuna_reads(buried):
    work(worker(), 1)
    journal = Path("a/study.log")
    first, *_, last = journal.read_bytes().splitlines(keepends=True)
    with journal.open("ab") as file:
        file.write(last[:30] + (first * 2 if buried else b""))
    assert len(work(worker(), 2)) == 1
    storage = optuna.storages.JournalStorage(JournalFileBackend(str(journal)))
    assert [each.value for each in optuna.load_study(study_name="s", storage=storage).trials] == [1, 1]


@pytest.mark.parametrize(
    ("content", "message"), [(b"time,a\n1,2", "no study's journal"), (b'{"op_code":0}\n???\n{"op', "line 2")]
)
def test_a_file_that_is_no_whole_journal_is_refused_and_kept(content, message):
    Path("theirs").write_bytes(content)
    with pytest.raises(UserError, match=message):
        open_storage("theirs")
    assert Path("theirs").read_bytes() == content


def test_the_stale_lock_of_a_relative_path_is_broken():
    Path("studies").mkdir()
    Path("studies/s.log.lock").symlink_to("studies/s.log")  # as Optuna makes it: it points nowhere
    assert work(worker("studies/s.log"), 1) == [0.5]

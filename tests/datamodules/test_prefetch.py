import threading
from dataclasses import replace

import pytest
import torch

from datamodules.errors import UserError
from datamodules.windows.prefetch import prefetched
from tests.support import data_module

ELSEWHERE = torch.device("meta")  # any device but the CPU


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setattr("datamodules.windows.resident._MOST_MEMORY", 0)  # so that the series stays on the host
    return data_module(batch_size=8)


def other_threads_end(before):
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
    return set(threading.enumerate()) <= before


@pytest.mark.parametrize("kind", ["train_dataloader", "val_dataloader"])
def test_the_same_batches_come_in_the_same_order_each_in_one_block(data, kind):
    loader = getattr(data, kind)()
    for plain, ahead in zip(loader, replace(loader, device=ELSEWHERE), strict=True):
        torch.testing.assert_close(ahead.tensors(), plain.tensors(), rtol=0, atol=0)
        assert len({tensor.untyped_storage().data_ptr() for tensor in ahead.tensors()}) == 1


def test_the_next_batch_is_gathered_unasked_and_no_thread_outlives_that(data):
    before, gathered = set(threading.enumerate()), []
    batches = prefetched((gathered.append(batch) or batch for batch in data.train_dataloader()), ELSEWHERE)
    assert not gathered
    next(batches)
    assert other_threads_end(before)  # though the iterator is neither finished nor closed
    assert len(gathered) == 2


def test_an_error_comes_in_the_place_of_its_batch(data):
    def failing():
        yield data.train_windows().sample(2)
        raise UserError("the disk is gone", "put it back")

    before, batches = set(threading.enumerate()), prefetched(failing(), ELSEWHERE)
    assert len(next(batches)) == 2
    with pytest.raises(UserError, match="the disk is gone"):
        next(batches)
    assert other_threads_end(before)


def test_a_cpu_gets_the_iterator_itself(data):
    batches = iter(data.train_dataloader())
    assert prefetched(batches, torch.device("cpu")) is batches


def test_a_sampler_that_follows_the_model_never_runs_ahead(data):
    asked, before = [], set(threading.enumerate())
    loader = replace(data.train_dataloader(), device=ELSEWHERE, sampler=lambda _, drawn, rng: asked.append(1) or drawn)
    next(batches := iter(loader))
    assert other_threads_end(before)
    assert len(asked) == 1
    assert len(list(batches)) == len(loader) - 1

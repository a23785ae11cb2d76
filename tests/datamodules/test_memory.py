import resource
from contextlib import contextmanager

import numpy as np
import psutil
import pyarrow
import pytest
import torch

import shiftcast as api
from datamodules.errors import UserError
from datamodules.machine import memory
from models.baselines.naive import Persistence
from tests.support import data_module, tiny_series, write_files

GB = 10**9
on_linux = pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces these limits")


@contextmanager
def limited(kind, size):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@on_linux
@pytest.mark.parametrize(("kind", "use", "name"), [("RLIMIT_AS", "vms", "-v"), ("RLIMIT_DATA", "data", "-d")])
def test_the_processs_own_limits_count(kind, use, name):
    used = psutil.Process().memory_info()
    with limited(getattr(resource, kind), getattr(used, use) + GB // 5):
        assert memory.available_memory() == pytest.approx(GB / 5, rel=0.1)
        assert memory.memory_limit() <= used.rss + GB / 4
        assert f"ulimit {name} leaves" in str(memory.tightest_bound())


V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_", 2**63 - 4096)
V2 = ("memory.max", "memory.current", "", "max")


@on_linux
@pytest.mark.parametrize(
    ("membership", "limited_at", "files"),
    [
        ("0::/slurm/job", "slurm", V2),
        ("0::/slurm/job", "slurm/job", V2),
        ("5:cpu,cpuacct:/other\n4:memory:/slurm/job\n0::/", "memory/slurm", V1),
        ("4:memory:/docker/unseen", "memory", V1),
    ],
)
def test_a_cgroups_limit_counts_at_any_level(membership, limited_at, files, tmp_path, monkeypatch):
    limit, use, prefix, unlimited = files
    (tmp_path / "own").write_text(membership + "\n")
    for folder, most in (("memory/slurm/job" if files is V1 else "slurm/job", unlimited), (limited_at, GB // 2)):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        stat = f"anon 1\n{prefix}inactive_file {GB // 10}\n"
        for name, text in {limit: most, use: 4 * GB // 10, "memory.stat": stat}.items():
            (tmp_path / folder / name).write_text(f"{text}\n".replace("\n\n", "\n"))
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert (memory.memory_limit(), memory.available_memory()) == (GB // 2, GB // 5)


def on_a_device():
    raise torch.OutOfMemoryError(
        "CUDA out of memory. Tried to allocate 20.00 GiB. GPU 0 has a total capacity of 15 GiB"
    )


def reported_as_another_fault():
    try:
        torch.empty(2**58)
    except RuntimeError as error:
        raise UserError("its weights do not fit", "leave out the flags") from error


@pytest.mark.parametrize(
    ("allocate", "words"),
    [
        (lambda: bytearray(2**60), "memory ran out: "),
        (lambda: np.empty(2**57), "while 1.00 EiB more"),
        (lambda: torch.empty(2**58), "while 1,152,921,505 GB more"),
        (lambda: pyarrow.allocate_buffer(2**60), "while 1,152,921,505 GB more"),
        (on_a_device, "the device's memory ran out while 20.00 GiB"),
        (reported_as_another_fault, "memory ran out"),
    ],
)
def test_a_failed_allocation_is_a_users_error(allocate, words):
    with pytest.raises(UserError, match=words), memory.memory_explained():
        allocate()


def test_other_errors_pass():
    with pytest.raises(RuntimeError, match="size of tensor"), memory.memory_explained():
        torch.ones(2) + torch.ones(3)


def test_the_command_and_the_python_api_both_explain_it(shiftcast, tmp_path, monkeypatch):
    files = write_files(tmp_path)
    trained = api.fit("series.csv", model="Persistence", test_after_fit=False, refit=False, run_dir="run")
    monkeypatch.setattr(Persistence, "forward", lambda self, batch: torch.empty(2**58))
    assert "memory ran out" in shiftcast("fit", "--model=Persistence", *files, status=2)
    for call in (trained.predict, lambda: api.fit("series.csv", model="Persistence")):
        with pytest.raises(UserError, match="memory ran out"):
            call()


def test_a_batch_that_cannot_fit_is_refused_with_an_estimate(monkeypatch):
    monkeypatch.setattr("datamodules.machine.devices.memory_limit", lambda: GB // 50)
    series = tiny_series(steps=2000, nodes=100)
    assert len(data_module(series, horizon=12, batch_size=64).train_dataloader()) > 1
    with pytest.raises(UserError, match=r"a batch of 1,177 windows of 100 nodes would take about \d+ MB"):
        data_module(series, horizon=12, batch_size=100_000).train_dataloader()

import hashlib
import os
import pickle
import threading
import time
from dataclasses import replace
from email.utils import formatdate

import numpy as np
import pandas as pd
import pytest

from datamodules.datasets.traffic import MetrLa, PemsBay
from datamodules.errors import UserError
from datamodules.machine.download import Published

CONTENT = b"a,b\n1,2\n" * 1000
FILE = Published("speed.csv", "http://127.0.0.1:9/speed.csv", "sha256:" + hashlib.sha256(CONTENT).hexdigest())


@pytest.fixture
def server(mirror):
    mirror.files["/roads/speed.csv"] = CONTENT
    return mirror


def test_a_file_is_downloaded_once_with_a_progress_bar_however_many_ask(server, tmp_path, capsys):
    ranks = [threading.Thread(target=FILE.get, args=(tmp_path, "roads")) for _ in range(3)]
    [rank.start() for rank in ranks]
    [rank.join() for rank in ranks]
    assert FILE.get(tmp_path, "roads").read_bytes() == CONTENT
    assert server.requests == ["/roads/speed.csv"]
    assert "100%" in capsys.readouterr().err


def test_a_read_only_root_sends_the_download_to_the_cache(server, tmp_path):
    (root := tmp_path / "root").mkdir(mode=0o555)
    assert FILE.get(root, "roads").is_relative_to(tmp_path / "cache")
    assert not list(root.iterdir())


@pytest.mark.parametrize("fault", ["wrong", "cut", "absent"])
def test_a_failed_download_leaves_nothing_and_says_where_the_file_goes(server, tmp_path, fault):
    server.files = {"wrong": {"/roads/speed.csv": b"other"}, "cut": server.files, "absent": {}}[fault]
    server.refusals = ["cut"] * 3 * (fault == "cut")
    with pytest.raises(UserError, match="checksum" if fault == "wrong" else "download failed") as refusal:
        FILE.get(tmp_path, "roads")
    assert str(tmp_path / "roads" / "speed.csv") in refusal.value.fix
    assert [path for path in (tmp_path / "roads").iterdir() if path.suffix != ".lock"] == []


def test_a_download_and_its_lock_follow_the_umask(server, tmp_path):
    earlier = os.umask(0o002)
    try:
        path = FILE.get(tmp_path, "roads")
    finally:
        os.umask(earlier)
    assert {each.stat().st_mode & 0o777 for each in path.parent.iterdir()} == {0o664}


def test_a_busy_server_is_asked_again_when_it_says(server, tmp_path, waits):
    server.refusals = [(429, "7"), (503, None), (429, formatdate(time.time() + 50, usegmt=True)), (429, "86400")]
    assert FILE.get(tmp_path, "roads").read_bytes() == CONTENT
    assert waits == [7, 2, pytest.approx(40, abs=10), 60]


@pytest.mark.parametrize("faults", [["dropped"], ["cut"], ["dropped", "cut", (502, None), "cut", "dropped"]])
def test_a_lost_connection_is_tried_again_under_our_own_name(server, tmp_path, faults):
    server.refusals = list(faults)
    assert FILE.get(tmp_path, "roads").read_bytes() == CONTENT
    assert (len(server.requests), server.agent.partition("/")[0]) == (len(faults) + 1, "shiftcast")


@pytest.mark.parametrize(("refusal", "requests"), [((500, None), 6), ("dropped", 6), ("cut", 3), ((403, None), 1)])
def test_retries_are_bounded(server, tmp_path, refusal, requests):
    server.refusals = [refusal] * 10
    with pytest.raises(UserError, match="download failed"):
        FILE.get(tmp_path, "roads")
    assert len(server.requests) == requests


@pytest.mark.parametrize("dataset", [MetrLa, PemsBay])
def test_the_large_datasets_load_from_files_of_their_published_layout(dataset, server, tmp_path, monkeypatch):
    table = pd.DataFrame([[60.0, 0.0], [61.0, 55.0]], pd.date_range("2012-03-01", periods=2, freq="5min"), ["71", "70"])
    links = [["70", "71"], {"70": 0, "71": 1}, np.array([[1, 0.5], [0, 1]], np.float32)]
    for name, content in {"speeds": table.to_csv().encode(), "links": pickle.dumps(links, protocol=2)}.items():
        published = replace(getattr(dataset, name), checksum="md5:" + hashlib.md5(content).hexdigest())
        monkeypatch.setattr(dataset, name, published)
        server.files[f"/{dataset.name}/{published.name}"] = content
    series, graph = dataset().load(tmp_path)
    assert (series.nodes, series.frequency, dataset.missing) == (("71", "70"), "5min", 0)
    assert series.values[..., 0].tolist() == table.to_numpy().tolist()
    assert (graph.edge_index.tolist(), graph.weight.tolist()) == ([[1], [0]], [0.5])

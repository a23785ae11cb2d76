import re
import shlex

import numpy as np
import pandas as pd
import pytest
import yaml

from datamodules.readers.graph import read_graph
from datamodules.readers.options import GraphOptions, SeriesOptions
from datamodules.readers.series import read_series


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Read a series from text, bytes, a path or a DataFrame."""

    def read(content, regular=True, **options):
        source = write(content) if isinstance(content, str | bytes) else content
        return read_series(source, SeriesOptions(**options), regular)

    return read


@pytest.fixture
def links(write):
    """Read a graph as {(from, to): weight}."""

    def links(content, nodes=("a", "b", "c", "d"), **options):
        source = write(content, "edges.csv") if isinstance(content, str | bytes) else content
        graph = read_graph(source, nodes, GraphOptions(**options))
        return {(nodes[i], nodes[j]): float(w) for i, j, w in zip(*graph.edge_index, graph.weight, strict=True)}

    return links


@pytest.fixture
def settle(write):
    """Read a series with the flags that a message names first, after `start`, as a user would paste them."""

    def settle(content, message, start="", **options):
        text = str(message)
        typed = re.search(r"(--data\.\w+ ('[^']*'|\S+?)([.;,]?( |$)))+", text[text.index(start) :])[0]
        words = shlex.split(re.split(r"[.;,] (?=--data)", typed)[0].rstrip(".;, "))
        for name, value in zip(words[::2], words[1::2], strict=True):
            plain = name.endswith(("missing", "events", "across", "codes", "first", "rows", "down", "starts"))
            options[name.removeprefix("--data.")] = yaml.safe_load(value) if plain else value
        source = write(content) if isinstance(content, str | bytes) else content
        return read_series(source, SeriesOptions(**options))

    return settle


@pytest.fixture
def wide():
    """Three days of hourly counts at three nodes."""
    times = pd.date_range("2024-01-13", periods=72, freq="h", name="time")
    return pd.DataFrame(np.random.default_rng(0).integers(20, 900, (72, 3)), times, ["Ash", "Elm", "Oak"])


@pytest.fixture
def long(wide):
    return wide.reset_index().melt("time", var_name="station", value_name="flow")


@pytest.fixture
def same():
    """Assert that a series of one channel equals a wide frame, and was read with so many warnings."""

    def same(series, frame, warnings=0):
        assert (sorted(series.nodes), list(series.times)) == (sorted(frame), list(frame.index))
        assert len(series.channels) == 1
        np.testing.assert_array_equal(series.values[..., 0], frame[list(series.nodes)].to_numpy(np.float32))
        assert len(series.warnings) == warnings, series.warnings

    return same

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from datamodules.readers.graph import read_graph
from datamodules.readers.options import GraphOptions, SeriesOptions
from datamodules.readers.series import read_series
from lightning_app.cli.parser import Parser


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


@pytest.fixture(scope="session")
def pasted():
    """Each run of flags in a message, as the command's parser reads it once a shell has split it."""
    parser = Parser()
    parser.add_class_arguments(SeriesOptions, "data")
    one = r"""(?:'--data\.\w+=[^']*'|--data\.\w+[ =](?:(?:'[^']*'|"[^"]*")+|[^\s']*[^\s.;,']))"""

    def pasted(message):
        for typed in re.findall(rf"{one}(?: {one})*", str(message)):
            words = shlex.split(typed)
            if words[-1] not in ("to", "and", "or"):  # a flag that is only named
                given = vars(parser.parse_args(parser.switched(words)).data)
                yield {name: value for name, value in given.items() if re.search(rf"--data\.{name}\b", typed)}

    return pasted


@pytest.fixture
def settle(read, pasted):
    """Read a series with the flags that a message names first, after `start`."""

    def settle(content, message, start="", **options):
        return read(content, **options | next(pasted(str(message)[str(message).index(start) :])))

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

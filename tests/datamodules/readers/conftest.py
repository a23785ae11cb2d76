import pytest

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

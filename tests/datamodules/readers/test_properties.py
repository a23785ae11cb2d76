"""However a table is ordered and written, it reads the same; however it is damaged, it never crashes."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from datamodules.errors import UserError
from datamodules.readers.opening.files import open_source
from datamodules.readers.options import SeriesOptions
from datamodules.readers.read.series import read as read_by
from datamodules.readers.series import open_table, read_series, read_series_file
from datamodules.schema import Schema
from tests.datamodules.readers.layouts import LAYOUTS, in_style, random_style, write_layout

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
IDS = ["007", "773869", "12", "NA", "Zürich", "New York", "a,b", "x;y", "=1+1", 'the "hub"', "東京", "s2", "s10", "#4"]
ids = st.lists(st.sampled_from(IDS), min_size=2, max_size=6, unique=True)
seeds = st.integers(0, 2**32 - 1)
dialects = st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")])
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])


def saved(frame, dialect, encoding, rng):
    """The frame with its rows and columns shuffled, as bytes."""
    frame = frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]
    return frame.to_csv(index=False, sep=dialect[0], decimal=dialect[1]).encode(encoding)


@seeded
@given(ids, seeds, dialects, encodings, st.sampled_from(["10s", "5min", "1h", "1D", "7D", "MS"]), st.booleans())
def test_series_round_trip(read, nodes, seed, dialect, encoding, frequency, long):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2023-12-01", periods=rng.integers(4, 30), freq=frequency, name="time")
    values = rng.integers(-(10**6), 10**6, (len(times), len(nodes))) / 4
    values[1:][rng.random(values[1:].shape) < 0.2] = values[2] = np.nan
    frame = pd.DataFrame(values, times, nodes).drop(times[2]).reset_index()
    series = read(saved(frame.melt("time", var_name="node") if long else frame, dialect, encoding, rng))
    assert (sorted(series.nodes), list(series.times), series.frequency) == (sorted(nodes), list(times), frequency)
    assert_array_equal(series.values[:, [series.nodes.index(node) for node in nodes], 0], values)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(seeded, max_examples=5)
@given(ids, seeds)
def test_one_series_in_every_layout(read, same, tmp_path_factory, layout, nodes, seed):
    rng = np.random.default_rng(seed)
    first = pd.Timestamp("2023-01-01") + pd.Timedelta(days=rng.integers(700))
    times = pd.date_range(first, periods=24 * rng.integers(2, 4), freq="h", name="time")
    frame = pd.DataFrame(rng.poisson(3, (len(times), len(nodes))), times, nodes)
    frame.iloc[[0, -1]] += 1  # a log shows only the steps from its first event to its last
    path, flags = write_layout(layout, frame, tmp_path_factory.mktemp("layout"))
    same(read(path, **flags), frame)


def random_series(rng):
    """Some days of hourly readings with gaps. They pass the 12th of a month, and end early in the next."""
    last = pd.Timestamp(2024, rng.integers(1, 13), rng.integers(1, 3), 23)
    times = pd.date_range(end=last, periods=24 * rng.integers(3, 6), freq="h", name="time")
    nodes = rng.choice(IDS, rng.integers(2, 6), replace=False)
    frame = pd.DataFrame(rng.integers(4, 3000, (len(times), len(nodes))) / 4, times, nodes)
    frame.iloc[1:-1] = frame.iloc[1:-1].mask(rng.random((len(times) - 2, len(nodes))) < 0.1)
    return frame


@pytest.mark.parametrize("seed", range(40))
def test_a_random_series_in_a_random_layout_reads_back_equal(read, same, seed):
    rng = np.random.default_rng(seed)
    frame, style = random_series(rng), random_style(rng)
    same(read(in_style(frame, style)), frame, warnings=int(style.blank == "-9999"))


@pytest.mark.parametrize("seed", range(100, 140))
def test_any_tail_read_by_the_stored_schema_is_the_tail_of_the_whole(write, same, seed):
    """A tail may show neither the step, the order of dates, the decimal mark, the codes nor a day's periods."""
    rng = np.random.default_rng(seed)
    frame, style = random_series(rng), random_style(rng)
    stored = Schema.from_state(read_series_file(write(in_style(frame, style))).schema.state())
    for steps in (24, 48) if style.layout in ("clocks across", "hours across") else (1, rng.integers(2, 40)):
        path, options = write(in_style(frame[-steps:], style)), SeriesOptions()
        same(read_series(path, stored=stored), frame[-steps:])
        same(read_by(open_table(open_source(path, options), options, stored), stored), frame[-steps:])


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize("rounds", [400, pytest.param(20_000, marks=pytest.mark.slow)])
@pytest.mark.long
def test_fuzz_ends_in_a_result_or_a_message(rounds):
    command = [sys.executable, "-m", "tests.datamodules.readers.fuzz", str(rounds)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[3], check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    outcomes = json.loads(done.stdout)
    assert min(outcomes["results"], outcomes["errors"]) > rounds / 10


@seeded
@given(ids, seeds, dialects, encodings, st.sampled_from(["weight", "distance"]))
def test_edge_lists_in_any_order(links, nodes, seed, dialect, encoding, meaning):
    rng = np.random.default_rng(seed)
    pairs = [(start, end) for start in nodes for end in nodes if start != end][: rng.integers(1, 30)]
    frame = pd.DataFrame(pairs, columns=["from", "to"]).assign(**{meaning: rng.integers(1, 10**4, len(pairs)) / 4})
    found = links(saved(frame, dialect, encoding, rng), rng.permutation(nodes).tolist())
    assert found == links(frame, nodes)
    numbers = frame[meaning].to_numpy()
    expected = numbers if meaning == "weight" else np.exp(-(numbers**2) / np.mean(numbers**2))
    np.testing.assert_allclose([found[pair] for pair in pairs], expected, rtol=1e-6)


@seeded
@given(ids, seeds, dialects, encodings)
def test_labelled_matrices_in_any_order(links, nodes, seed, dialect, encoding):
    rng = np.random.default_rng(seed)
    matrix = pd.DataFrame(rng.integers(0, 4, (len(nodes),) * 2) / 4, nodes, nodes)
    text = matrix.loc[rng.permutation(nodes), rng.permutation(nodes)].to_csv(sep=dialect[0], decimal=dialect[1])
    expected = {(start, end): w for (start, end), w in matrix.stack().items() if w and start != end}
    assert links(text.encode(encoding), nodes, edge_values="weight") == expected


@seeded
@given(ids, seeds, dialects, st.integers(1, 3))
def test_nearest_neighbours_with_ties_in_any_order(links, nodes, seed, dialect, k):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers(0, 3, (len(nodes), 2)), columns=["x", "y"]).assign(id=nodes)
    found = links(saved(frame, dialect, "utf-8", rng), rng.permutation(nodes).tolist(), neighbours=k)
    assert found == links(frame, nodes, neighbours=k)
    place = dict(zip(nodes, frame.x + 1j * frame.y, strict=True))
    for node in nodes:
        lengths = sorted(abs(place[node] - place[other]) for other in nodes if other != node)
        assert sorted(abs(place[start] - place[end]) for start, end in found if start == node) == lengths[:k]


SAMPLES = [
    b"time,a,b\n2024-01-01 00:00,1.5,2\n2024-01-01 00:05,3,4\n2024-01-01 00:10,5,6\n",
    b"t;node;v\n0;a;1,5\n0;b;2\n1;a;3\n1;b;4\n",
    b"from,to,cost\na,b,1\nb,c,2\n",
    b",a,b\na,0,1\nb,1,0\n",
    b"id,lat,lon\na,1,2\nb,3,4\n",
    b"0,1,0,0\n1,0,0,1\n0,0,0,1\n1,0,1,0\n",
]
PIECES = [b"", *(bytes([b]) for b in b',;\n"# 9a-.\xe9')]


def damaged(rng, samples):
    data = samples[rng.integers(len(samples))]
    for _ in range(rng.integers(1, 3)):
        start = rng.integers(len(data) + 1)
        data = data[:start] + PIECES[rng.integers(len(PIECES))] + data[start + rng.choice([0, 1, 1, 12]) :]
    return data


def test_damage_gives_a_message_or_a_sound_result_and_often_each(read, links):
    def sound_series(data):
        series = read(data)
        assert series.values.shape == (len(series.times), len(set(series.nodes)), len(series.channels))
        assert not np.isinf(series.values).any()

    def sound_graph(data):
        assert all(0 < weight < np.inf for weight in links(data).values())

    rng = np.random.default_rng(0)
    for check, samples in ((sound_series, SAMPLES[:2]), (sound_graph, SAMPLES[2:])):
        for sample in samples:
            check(sample)
        refused = 0
        for _ in range(60):
            try:
                check(damaged(rng, samples))
            except UserError:
                refused += 1
        assert 10 <= refused <= 50

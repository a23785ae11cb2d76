from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from datamodules.graph import Graph
from datamodules.splits.weekday_weekend import WeekdayWeekend
from datamodules.windows.loaders import Shuffled
from tests.support import data_module, tiny_series


def test_a_batch_equals_slices_of_the_forward_filled_table():
    series = tiny_series(gaps=0.2)
    table = pd.DataFrame(series.values[..., 0])
    batch = data_module(series, history=4, horizon=2).domain_windows("overall").sample(9)
    for window, origin in enumerate(batch.origin.tolist()):
        past, future = slice(origin - 3, origin + 1), slice(origin + 1, origin + 3)
        assert np.array_equal(batch.history[window, ..., 0], table.ffill()[past])
        assert np.array_equal(batch.history_mask[window, ..., 0], table.notna()[past])
        assert np.array_equal(
            batch.target.where(batch.target_mask, torch.nan)[window, ..., 0], table[future], equal_nan=True
        )
        assert (24 * batch.query_calendar[window, :, 0]).round().tolist() == series.times[future].hour.tolist()
    assert batch.history_times[0].tolist() == [-3, -2, -1, 0]
    assert batch.inputs().target is None


def test_scaling_comes_from_the_observed_training_values():
    series = tiny_series(channels=2)
    series.values[5, 1] = 0
    prepared = data_module(series, split=WeekdayWeekend(), missing=0).prepared
    values = series.values[prepared.plan.partition.train].reshape(-1, 2)
    values = values[values[:, 0] != 0]
    assert prepared.info.mean.tolist() == pytest.approx(values.mean(0), rel=1e-5)
    assert prepared.info.std.tolist() == pytest.approx(values.std(0), rel=1e-5)


def test_a_gap_on_monday_is_filled_from_friday_and_not_from_sunday():
    series = tiny_series()
    series.values[96:99, 0] = np.nan
    filled = data_module(series, split=WeekdayWeekend()).prepared.readings.values
    assert (filled[96:99, 0] == series.values[47, 0]).all()


def test_training_windows_cannot_read_the_weekend():
    windows = data_module(split=WeekdayWeekend()).train_windows()
    values, mask = windows.read(np.array([110]), np.array([-24, 0]))
    assert mask[0, :, 0, 0].tolist() == [False, True]
    assert torch.equal(values[0, 0], values[0, 1])


def test_a_memory_mapped_series_gives_the_same_batches(tmp_path):
    series = tiny_series(gaps=0.1)
    np.save("values.npy", series.values)
    mapped = data_module(replace(series, values=np.load("values.npy", mmap_mode="r")))
    assert isinstance(mapped.prepared.readings.values, np.memmap)
    ours, theirs = (data.train_windows().sample(20) for data in (mapped, data_module(series)))
    assert torch.equal(ours.history, theirs.history)
    assert torch.equal(ours.target_mask, theirs.target_mask)


@pytest.mark.parametrize(("size", "ranks", "repeats"), [(8, 2, 16), (14, 1, 2), (7, 2, 2), (64, 2, 1), (11, 1, 1)])
def test_batches_have_one_size_and_the_last_weighs_its_own_windows_equally(size, ranks, repeats):
    windows = data_module(tiny_series(steps=75)).train_windows()
    assert len(windows) == 33
    steps = list(zip(*(Shuffled(windows, size, lambda: 3, rank, ranks) for rank in range(ranks)), strict=True))
    assert {len(batch) for step in steps for batch in step} == {min(size, 17)}
    counted = [Counter(int(o) for b in step for o in b.origin[b.target_mask.any((1, 2, 3))]) for step in steps]
    assert [set(each.values()) for each in counted] == [{1}] * (len(steps) - 1) + [{repeats}]
    assert sorted(origin for each in counted for origin in each) == windows.origins.tolist()


def test_a_graph_keeps_its_nearest_links_and_renumbers():
    graph = Graph.from_edges(4, [2, 0, 0, 0, 1, 0], [0, 3, 1, 2, 1, 1], [5, 2, 1, 3, 9, 0.5])
    assert graph.edge_index.T.tolist() == [[0, 1], [0, 2], [0, 3], [2, 0]]
    assert graph.nearest(1).edge_index.T.tolist() == [[0, 2], [2, 0]]
    assert graph.select_nodes(np.array([2, 0])).weight.tolist() == [5, 3]
    assert graph.undirected().weight.tolist() == [1, 5, 2, 1, 5, 2]
    assert graph.nearest(1).isolated.tolist() == [1, 3]
    assert (Graph.grid(2, 3).num_edges, Graph.grid(2, 3, diagonals=True).num_edges) == (14, 22)

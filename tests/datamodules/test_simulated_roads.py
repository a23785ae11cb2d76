import numpy as np

from datamodules.datasets.simulated_roads import SimulatedRoads


def test_the_simulated_weekend_has_no_morning_rush_but_a_slower_afternoon(tmp_path):
    series, graph = SimulatedRoads(days=4).load(tmp_path)
    speed, weekend, hour = series.values.mean((1, 2)), series.times.day_of_week >= 5, series.times.hour
    assert speed[weekend & (hour == 8)].mean() > speed[~weekend & (hour == 8)].mean() + 8
    assert speed[weekend & (hour == 14)].mean() < speed[~weekend & (hour == 14)].mean() - 8
    assert np.allclose(np.bincount(graph.edge_index[0], graph.weight), 1)
    assert np.array_equal(SimulatedRoads(days=1).load(tmp_path)[0].values, series.values[:288])

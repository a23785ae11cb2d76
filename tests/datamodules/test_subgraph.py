from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.splits.subgraph import Subgraph
from datamodules.time.trajectories import Trajectories
from lightning_app.cli.lightning_cli import ShiftcastCLI
from tests.support import tiny_series

SERIES = tiny_series(steps=100, nodes=8)
GRAPH = Graph.from_edges(8, [0, 1, 2, 3, 4, 3], [1, 2, 3, 4, 5, 6])  # a path with a spur at 3; 7 is isolated


def targets(split, series=SERIES):
    return {name: domain.nodes.tolist() for name, domain in split.partition(series, GRAPH, 1).targets.items()}


def test_counts_take_the_nearest_nodes_and_lists_the_named_ones():
    assert targets(Subgraph(4, 6)) == {"seen_graph": [2, 3, 4, 6], "unseen_graph": [1, 2, 3, 4, 5, 6]}
    assert targets(Subgraph(["n1", "n0"], ["n7", "n5"])) == {"seen_graph": [0, 1], "unseen_graph": [5, 7]}
    assert targets(Subgraph()) == {"seen_graph": [2, 3], "unseen_graph": list(range(8))}


def test_trajectories_are_divided_whole():
    starts = np.array([0, 3, 10, 30, 33, 50, 57, 70, 71, 90])
    partition = Subgraph().partition(replace(SERIES, trajectories=Trajectories(tuple("abcdefghij"), starts)), GRAPH, 1)
    parts = partition.train, partition.validation, *(domain.steps for domain in partition.targets.values())
    assert [np.flatnonzero(steps)[[0, -1]].tolist() for steps in parts] == [[0, 56], [57, 70], [71, 99], [71, 99]]


def test_after_training_only_the_trained_nodes_count_as_seen():
    def after(*trained):
        return targets(Subgraph(3, 50).for_trained(trained, SERIES))

    assert after("n0") == {"seen_graph": [0], "unseen_graph": list(range(8))}
    assert after("x", "y") == {"unseen_graph": list(range(8))}
    assert after(*SERIES.nodes) == {"seen_graph": list(range(8))}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"seen": ["n1", "x"]}, "names 'x'"),
        ({"seen": 9}, "from 1 to 8"),
        ({"seen": []}, "0 nodes"),
        ({"seen": 8}, "would see all 8"),
        ({"seen": 4, "unseen": 3}, "would see all 3"),
    ],
)
def test_impossible_choices_are_refused(settings, message):
    with pytest.raises(UserError, match=message):
        targets(Subgraph(**settings))


@pytest.mark.realdata
def test_the_traffic_presets_train_on_a_connected_subgraph_with_links_both_ways():
    data = ShiftcastCLI("fit", ["--config=deepgraphonet/metr_la_week"]).datamodule
    linked = data.prepared.info.graph.dense().numpy() > 0
    assert (len(linked), connected_components(linked)[0]) == (20, 1)
    assert (linked == linked.T).all()

"""Which nodes lead which. All data is simulated."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import shiftcast as sc
from datamodules.graph import Graph
from models import hybrid
from models.hybrid import Hybrid
from models.hybrid_parts import leads
from models.layers.lead_search import fit_leads
from tests.support import built, data_module, metrics_of, tiny_series, write_files


def followers(nodes=8, steps=500):
    """Random walks. Node 1 repeats node 5 two steps later, and node 2 moves against node 6 one step later."""
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(steps + 2, nodes)).cumsum(0)
    values = walks[2:].copy()
    values[:, 1], values[:, 2] = walks[:-2, 5], -walks[1:-1, 6]
    values += rng.normal(0, 0.05, values.shape) - 300
    return replace(tiny_series(steps, nodes, frequency="7D"), values=values[..., None].astype(np.float32))


def unlinked(nodes):
    return Graph.from_matrix(np.zeros((nodes, nodes)))


def planted(table):
    return {
        (row.leader, row.node, row.steps, round(row.weight)) for row in table[table.weight.abs() > 0.4].itertuples()
    }


PLANTED = {("n5", "n1", 2, 1), ("n6", "n2", 1, -1)}


def test_the_search_finds_the_least_squares_weights_of_a_planted_lead_and_none_in_noise():
    torch.manual_seed(0)
    latest, coming = torch.randn(30, 2000, 3), torch.randn(30, 2000, 1)
    coming[4] = 0.1 * coming[4] + latest[17] @ torch.tensor([[0.0], [0.8], [-0.5]]) + 0.6 * latest[9, :, :1]
    found = fit_leads(latest, coming, torch.arange(2000) >= 1000)
    assert found.joint.flatten(2).any(2).nonzero()[:, 1].tolist() == [4, 4]
    assert found.leaders[:, 4, :3].tolist() == [[4, 17, 9]] * 2
    expected = np.linalg.lstsq(torch.cat([latest[4], latest[17], latest[9]], 1)[:1000], coming[4, :1000])[0]
    np.testing.assert_allclose(found.joint[0, 4, :3].flatten(), expected.ravel(), atol=0.03)


def test_leads_are_found_with_their_delays_without_a_graph_and_not_among_independent_nodes():
    assert planted(built(Hybrid(), followers(), unlinked(8), horizon=3)[0].leads()) == PLANTED
    apart = followers().select_nodes(np.array([0, 3, 4, 5, 6, 7]))
    assert built(Hybrid(), apart, unlinked(6), horizon=3)[0].leads().empty
    assert built(Hybrid(without=["leads"]), followers(), horizon=3)[0].leads().empty


def test_a_large_graph_is_searched_in_blocks_of_close_nodes_and_its_samples_hold_the_leaders(monkeypatch):
    monkeypatch.setattr(leads, "_BLOCK", 4)
    monkeypatch.setattr(hybrid, "_MANY_NODES", 4)
    monkeypatch.setattr(hybrid, "_SAMPLED_NODES", 1)
    graph = Graph.from_edges(8, np.array([1, 0, 5, 2, 4, 7]), np.array([0, 3, 3, 4, 7, 6]), np.ones(6))
    (model := Hybrid()).attach(data := data_module(followers(), graph, horizon=3))
    assert planted(model.leads()) == PLANTED
    (group,) = (each for each in model.eval().groups if isinstance(each, leads.Leads))
    sample = next(
        b for b in data.train_dataloader() if "n1" in b.nodes and b.target_mask[:, :, b.nodes.index("n1")].any()
    )
    offered = []
    for batch in (sample, data.train_windows().batch(sample.origin.numpy())):
        scaled, prepared = model._prepare(batch, steps := torch.arange(3))
        rows = model._rows(scaled, slice(None), slice(node := batch.nodes.index("n1"), node + 1), steps)
        offered.append(group(rows, prepared[list(model.groups).index(group)]).corrections)
    torch.testing.assert_close(*offered)


@pytest.mark.long
def test_the_default_uses_its_leads_shows_them_and_survives_a_wild_leader_and_a_new_network(shiftcast, tmp_path):
    series = write_files(tmp_path, followers())[0]
    flags = ["--data.horizon=2", "--trainer.max_steps=100", "--model.members=1", "--refit=false"]
    shiftcast("fit", series, *flags, "--run_dir=fit")
    errors = pd.read_csv("fit/tables/errors_by_node.csv").query("domain == 'overall'").set_index("node").mae
    assert errors["n1"] < 0.5 * errors["n5"]
    assert planted(pd.read_csv("fit/tables/leads.csv")) == PLANTED
    assert "Which nodes lead which" in (tmp_path / "fit/report.html").read_text(encoding="utf-8")
    explained = json.loads(shiftcast("explain", "--ckpt_path=fit", "--node=n1", "--steps=0", "--json"))
    assert {row["leads_by"] for row in explained if row["node"] == "n5"} == {2}

    model, table = sc.load("fit"), pd.read_csv("series.csv")
    wild = table.assign(n5=table.n5.where(table.index < len(table) - 1, 5000.0))
    moved = (model.predict(wild).forecast - (clean := model.predict(table)).forecast).abs()
    assert moved[clean.node != "n5"].max() < 3  # the lead is lost, which is worth two steps of the walk

    table.drop(columns="n0")[-60:].to_csv("fewer.csv", index=False)
    shiftcast("fit", "--init_from=fit", "--data.series=fewer.csv", "--trainer.max_steps=2", "--run_dir=tuned")
    assert sc.load("tuned").module.leads().empty
    assert metrics_of("tuned")["parameters"] > 0.9 * metrics_of("fit")["parameters"]

import pytest
import torch

from datamodules.errors import UserError
from models.baselines.testam import TESTAM as Model  # pytest would collect it under its own name
from models.baselines.testam import routing_labels
from models.layers.experts import attend_by_head
from tests.support import built, tiny_series

TINY = {"width": 4, "layers": 1, "heads": 2, "memories": 3}


def test_size_on_metr_la():
    model, _ = built(Model(), tiny_series(nodes=207, frequency="5min"), horizon=12)
    authors_code, unread_outputs = 205_435, 32 * 32 + 32
    assert model.trainable_parameters == authors_code - unread_outputs


@pytest.mark.parametrize(("queries", "keys"), [(3, 5), (4, 20)])
def test_attention_head_by_head(queries, keys):
    torch.manual_seed(0)
    query, key, value = (torch.randn(2, 3, length, 6) for length in (queries, keys, keys))
    heads = zip(query.split(3, -1), key.split(3, -1), value.split(3, -1), strict=True)
    expected = torch.cat([torch.softmax(q @ k.mT / 3**0.5, -1) @ v for q, k, v in heads], -1)
    torch.testing.assert_close(attend_by_head(query, key, value, heads=2), expected)


def test_the_gate_compares_the_recalled_memory_with_each_expert():
    gate = built(Model(**TINY))[0].gate
    inputs, states = torch.randn(5, 2, 6, 2), list(torch.randn(3, 5, 2, 6, 4))
    recalled = torch.softmax(gate.query(inputs) @ gate.memory.T, -1) @ gate.memory
    attended = [torch.softmax(q(x) @ k(x).mT, -1) @ v(x) for x, (q, k, v) in zip(states, gate.summaries, strict=True)]
    likeness = torch.stack([torch.cosine_similarity(recalled, each, dim=-1) for each in attended], -1)
    torch.testing.assert_close(gate(inputs, states).exp(), likeness.softmax(-1))


def test_only_the_worst_choice_is_moved():
    avoid_worst, choose_best = routing_labels(torch.tensor([[1.0, 3, 9]] * 3), torch.arange(3))
    assert avoid_worst.tolist() == [[1, 0, 0], [0, 1, 0], [0.25, 0.75, 0]]
    assert choose_best.tolist() == [[1, 0, 0]] * 3


@pytest.mark.parametrize("horizon", [1, 4, 9])
def test_each_value_comes_from_the_likeliest_expert(horizon):
    model, batch = built(Model(**TINY), tiny_series(channels=2), history=4, horizon=horizon)
    forecasts, routes = model.experts(batch)
    assert forecasts.shape == (*batch.target.shape, 3)
    torch.testing.assert_close(model(batch), (forecasts * (routes == routes.amax(-1, keepdim=True))).sum(-1))


def test_routing_waits_for_the_warm_up():
    model, batch = built(Model(**TINY, warmup_epochs=1))
    losses = model.losses(batch)
    assert losses["loss"] == losses["experts"]
    model.warmup_epochs = 0
    expected = losses["experts"] + (losses["worst_route"] + losses["best_route"]) / 2
    torch.testing.assert_close(model.losses(batch)["loss"], expected)


def test_heads_must_divide_the_width():
    with pytest.raises(UserError, match="cannot share a width of 30"):
        Model(width=30)

"""STGCN, DCRNN, MTGNN, GTS, MegaCRN, MTGODE and GMSDR against their papers' equations and published sizes."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

from callbacks.maml import meta_gradient
from datamodules.errors import UserError
from datamodules.graph import Graph
from models.baselines.dcrnn import DCRNN
from models.baselines.gmsdr import GMSDR
from models.baselines.gts import GTS
from models.baselines.megacrn import MegaCRN
from models.baselines.mtgnn import MTGNN
from models.baselines.mtgode import MTGODE
from models.baselines.stgcn import STGCN
from tests.support import built, data_module, tiny_graph, tiny_series


def small(model, graph=None, **data):
    """A built model with no weight left at a special value, and three windows."""
    torch.manual_seed(0)
    model, batch = built(model, tiny_series(channels=2), graph, windows=3, **{"horizon": 3, **data})
    for weight in model.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    return model.eval().requires_grad_(False), batch


def walks(batch):
    links = batch.graph.dense() + torch.eye(5)
    return [each / each.sum(1, keepdim=True) for each in (links, links.T)]


def powers(x, supports, hops):
    """x `[batch, node, channel]` beside each power of each support times x."""
    return torch.cat([x] + [p.matrix_power(k) @ x for p in supports for k in range(1, hops + 1)], dim=-1)


def gru(cells, x, states, supports, hops):
    following = []
    for cell, state in zip(cells, states, strict=True):
        own = cell.from_input(powers(x, supports, hops)).chunk(3, dim=-1)
        past = cell.gates(powers(state, supports, hops)).chunk(2, dim=-1)
        reset, update = torch.sigmoid(own[0] + past[0]), torch.sigmoid(own[1] + past[1])
        candidate = torch.tanh(own[2] + cell.candidate(powers(reset * state, supports, hops)))
        following.append(x := update * state + (1 - update) * candidate)
    return following


def encode(model, history, supports):
    states = [torch.zeros(3, 5, model.hidden)] * model.layers
    for x in history.unbind(1):
        states = gru(model.encoder.cells, x, states, supports, model.hops)
    return states


def decode(model, states, supports, next_input=lambda step, output: output):
    outputs = [torch.zeros(3, 5, 2)]
    for step in range(3):
        states = gru(model.decoder.cells, next_input(step, outputs[-1]), states, supports, model.hops)
        outputs.append(model.decoder.readout(states[-1]))
    return model.unscale(torch.stack(outputs[1:], dim=1))


def temporal(layer, x, dilation=1):
    """A linear layer on each run of steps of x `[batch, time, node, channel]`."""
    span = (layer.in_features // x.shape[-1] - 1) * dilation + 1
    runs = [x[:, t : t + span : dilation].transpose(1, 2).flatten(2) for t in range(x.shape[1] - span + 1)]
    return functional.linear(torch.stack(runs, dim=1), layer.weight, layer.bias)


def inception(layer, x, dilation):
    halves = [temporal(each, x, dilation)[:, 6 * dilation - x.shape[1] :].chunk(2, -1) for each in layer.branches]
    filtered, gate = (torch.cat(half, dim=-1) for half in zip(*halves, strict=True))
    return filtered.tanh() * gate.sigmoid()


def by_step(model, output):
    return model.unscale(output.view(3, 5, 3, 2).transpose(1, 2))


@pytest.fixture(scope="module")
def metr_la():
    """The shape of METR-LA, with the 23,990 steps that GTS's authors train on."""
    info = data_module(tiny_series(nodes=207), horizon=12).prepared.info
    return replace(info, statistics={"series": torch.empty(207, 1, 23_990, device="meta")})


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (STGCN, 246_028 - 128 - 4_160 - 2 * 1_088 - 8_320),  # less five projections that the rerun never calls
        (DCRNN, 372_353),
        (MTGNN, 405_452 - 3 * (32 * 32 + 32)),  # less three layers that the authors' code never calls
        (GTS, 38_377_299 + 192 * (4 * 66 + 1) + 192 * (4 * 65 + 1)),  # the published count leaves out both GRUs
        (MegaCRN, 388_761 - 65 * 192 - 130 * 384),  # less a second copy of the weights of hop 0
        (MTGODE, 138_636),
        (GMSDR, 482_486 - 65 - 4),  # the authors' code, less a layer that it never calls and four biases of softmaxes
    ],
)
def test_size_at_the_published_settings(model, expected, metr_la, monkeypatch):
    monkeypatch.setattr("models.baselines.gts._most_similar", lambda series, count: series)  # slow on "meta"
    monkeypatch.setattr("torch.nn.init.kaiming_uniform_", lambda weight, **_: weight)
    model = model()
    model.configure(metr_la)
    assert model.trainable_parameters == expected


@pytest.mark.parametrize("graph", [tiny_graph(), Graph.empty(5)], ids=["ring", "no links"])
def test_stgcn_block_filters_the_laplacians_spectrum(graph):
    model, batch = small(STGCN(blocks=1, hidden=6, bottleneck=3, head=4, hops=3), graph)
    seen = []
    (block := model.blocks[0]).register_forward_hook(lambda _, inputs, output: seen.append(output))
    model(batch)

    def glu(layer, x):
        linear, gate = temporal(layer, x).chunk(2, dim=-1)
        return (linear + functional.pad(x[:, 2:], (0, 6 - x.shape[-1]))) * gate.sigmoid()

    links = torch.maximum(batch.graph.dense(), batch.graph.dense().T).double()
    degree = links.sum(1)
    scale = degree.rsqrt().nan_to_num(posinf=0)
    values, vectors = torch.linalg.eigh(scale[:, None] * (degree.diag() - links) * scale)
    angles = (2 * values / values.max().clamp(min=1) - 1).clamp(-1, 1).acos()  # T_k(cos a) = cos(k a)
    x = block.narrow(glu(block.before, model.scale(batch.history)))
    terms = [(vectors * (k * angles).cos() @ vectors.T).float() @ x for k in range(4)]
    expected = block.norm(glu(block.after, torch.relu(block.chebyshev(torch.cat(terms, dim=-1)) + x)))
    assert_close(seen[0], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("history", [1, 4])
def test_dcrnn_is_a_gru_of_diffusion_convolutions(history):
    model, batch = small(DCRNN(hidden=4), history=history)
    states = encode(model, model.scaled_history(batch, time_of_day=True), walks(batch))
    assert_close(model(batch), decode(model, states, walks(batch)))


def test_dcrnn_is_taught_the_previous_target_where_that_was_observed():
    model, batch = small(DCRNN(hidden=4, sampling_decay=10**9), history=2)
    batch.target_mask[:, :, 0] = False
    batch.target[:, :, 0] = 1e6

    def taught(step, output):
        return model.scale(batch.target[:, step - 1]).where(batch.target_mask[:, step - 1], output) if step else output

    states = encode(model, model.scaled_history(batch, time_of_day=True), walks(batch))
    errors = (decode(model, states, walks(batch), taught) - batch.target).abs()
    assert_close(model.losses(batch)["loss"], errors[:, :, 1:].mean())


def test_a_history_of_one_step_leaves_no_weight_without_a_gradient():
    model, batch = built(DCRNN(hidden=2), history=1)
    model.losses(batch)["loss"].backward()
    assert all(weight.grad is not None for weight in model.parameters())


def test_gts_scores_each_pair_and_forecasts_on_the_expected_graph():
    model, batch = small(GTS(hidden=4, embedding=6, neighbours=2, series_steps=50), history=3)
    features = model.extractor(model.series)
    pairs = torch.stack([torch.cat([target, source]) for source in features for target in features])
    probability = model.link(model.pair(pairs).relu()).softmax(-1)[:, 0].view(5, 5)
    links = probability.clone().fill_diagonal_(1)
    supports = [(links / links.sum(1, keepdim=True)).T]
    states = encode(model, model.scaled_history(batch, time_of_day=True), supports)
    assert_close(model(batch), decode(model, states, supports))

    assert model.series.shape == (5, 2, 50)
    flat = model.series.flatten(1)
    nearest = functional.cosine_similarity(flat[:, None], flat, dim=-1).argsort(descending=True)[:, 1:3]
    prior = functional.one_hot(nearest, 5).sum(1).float()
    assert_close(model.losses(batch)["prior"], functional.binary_cross_entropy(probability, prior))


def test_gts_draws_links_with_their_probabilities():
    torch.manual_seed(0)
    probability = torch.tensor([0.05, 0.5, 0.8])
    logits = probability.logit().requires_grad_()
    links = GTS().draw_links(logits.expand(20_000, 3))
    assert links.unique().tolist() == [0, 1]
    assert_close(links.mean(0), probability, rtol=0, atol=0.01)
    assert (torch.autograd.grad(links.sum(), logits)[0] > 0).all()


def test_megacrn_decodes_from_its_state_and_the_prototypes_it_attends_to():
    model, batch = small(MegaCRN(hidden=4, prototypes=3, prototype_width=2), history=3)
    first, second = model.source_mix @ model.bank, model.target_mix @ model.bank
    supports = [(first @ second.T).relu().softmax(1), (second @ first.T).relu().softmax(1)]
    [state] = encode(model, model.scale(batch.history), supports)
    query = state @ model.to_query
    attention = torch.softmax(query @ model.bank.T, dim=-1)

    def with_clock(step, output):
        hour = torch.tensor(batch.times[batch.origin.numpy() + 1 + step].hour.to_numpy()).float()
        return torch.cat([output, hour[:, None, None].expand(3, 5, 1) / 24], dim=-1)

    states = [torch.cat([state, attention @ model.bank], dim=-1)]
    assert_close(model(batch), decode(model, states, supports, with_clock))
    distance = (query[:, :, None] - model.bank).norm(dim=-1).gather(-1, attention.argsort(descending=True))
    separation, compactness = (distance[..., 0] - distance[..., 1] + 1).relu(), distance[..., 0] ** 2 / 2
    losses = model.losses(batch)
    assert_close(losses["loss"] - losses["forecast"], 0.01 * (separation + compactness).mean())


def test_the_learned_graph_keeps_each_nodes_strongest_links_in_one_direction():
    learner = small(MTGNN(hidden=4, embedding=3, neighbours=2, saturation=0.7))[0].graph
    first = np.tanh(0.7 * learner.first(learner.embeddings[0]).numpy())
    second = np.tanh(0.7 * learner.second(learner.embeddings[1]).numpy())
    weights = np.maximum(np.tanh(0.7 * (first @ second.T - second @ first.T)), 0)
    weights[weights < np.sort(weights)[:, -2:-1]] = 0
    assert weights.any()
    assert not (weights * weights.T).any()
    np.testing.assert_allclose(learner(), weights + np.eye(5), atol=1e-6)


@pytest.mark.parametrize("history", [12, 22])
def test_mtgnn_alternates_inception_and_mix_hop_propagation(history):
    model, batch = small(MTGNN(hidden=8, skip=3, head=5, layers=2, hops=3, dilation_growth=2), history=history)

    def mix_hop(selection, x, links):
        states = [x]
        for _ in range(3):
            states.append(0.05 * x + 0.95 * (links / links.sum(1, keepdim=True)) @ states[-1])
        return selection(torch.cat(states, dim=-1))

    x = functional.pad(model.scaled_history(batch, time_of_day=True), (0, 0, 0, 0, max(0, 19 - history), 0))
    links, skip, x = model.graph(), temporal(model.first_skip, x), model.start(x)
    for layer, spatial in enumerate(model.spatial):
        gated = inception(model.temporal[layer], x, 2**layer)
        skip += temporal(model.skips[layer], gated)
        mixed = mix_hop(spatial.along, gated, links) + mix_hop(spatial.against, gated, links.T)
        x = model.norms[layer](mixed + x[:, -mixed.shape[1] :])
    assert_close(model(batch), by_step(model, model.head(skip + temporal(model.last_skip, x))))


def test_mtgode_nests_two_euler_solutions():
    settings = {"temporal_steps": 2, "temporal_time": 1.2, "graph_steps": 3, "graph_time": 0.9, "dilation_growth": 2}
    model, batch = small(MTGODE(hidden=4, head=16, **settings))

    def diffusion(selection, x, links):
        scale = links.sum(1).rsqrt().diag()
        states = [x]
        for _ in range(3):
            states.append(states[-1] + 0.3 * (scale @ links @ scale @ states[-1] - states[-1]))
        return selection(torch.cat(states, dim=-1))

    state = model.start(functional.pad(model.scaled_history(batch, time_of_day=True), (0, 0, 0, 0, 7, 0)))
    for dilation in (1, 2):
        gated, links = inception(model.temporal, state, dilation), model.graph()
        slope = diffusion(model.spatial.along, gated, links) + diffusion(model.spatial.against, gated, links.T)
        state = state + 0.6 * functional.pad(slope, (0, 0, 0, 0, 6 * dilation, 0))
    assert_close(model(batch), by_step(model, model.head(state[:, -1])))


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (DCRNN, {"hidden": 4}),
        (MTGNN, {"hidden": 4, "layers": 2, "neighbours": 2, "saturation": 0.5, "curriculum": 0}),
        (MTGODE, {"hidden": 4, "temporal_steps": 2, "neighbours": 2, "saturation": 0.5, "curriculum": 0}),
    ],
)
def test_sparse_products_train_as_dense_ones_do(kind, settings, monkeypatch):
    def gradients(dense_above):
        """Those of the loss, of MAML's loss at second order, and of the loss under autocast."""
        monkeypatch.setattr("models.layers.diffusion._DENSE_ABOVE", dense_above)
        model, batch = small(kind(**settings), history=3)
        weights = list(model.requires_grad_().parameters())
        plain = torch.autograd.grad(model.losses(batch)["loss"], weights)
        meta_gradient(model, batch, batch, rate=0.01, second_order=True)
        with torch.autocast("cpu", torch.bfloat16):
            loss = model.losses(batch)["loss"]
        kinds = plain, [weight.grad for weight in weights], torch.autograd.grad(loss, weights)
        return [torch.cat([each.flatten() for each in parts]) for parts in kinds]

    sparse, dense = gradients(1), gradients(0)
    assert_close(sparse[:2], dense[:2], rtol=1e-3, atol=1e-4)
    assert functional.cosine_similarity(sparse[2], dense[0], dim=0) > 0.99


def test_gmsdr_attends_to_shifted_earlier_states_beyond_its_history():
    model, batch = small(GMSDR(hidden=4, layers=1, hops=2, attended=3, convolved=2), history=2)

    def run(layer, inputs, states):
        supports = [*walks(batch), (layer.embeddings[0] @ layer.embeddings[1].T).relu().softmax(1)]
        for x in inputs:
            terms = powers(torch.cat([x, states[-1], states[-2]], dim=-1), supports, 2)
            news = functional.leaky_relu(terms @ layer.convolution.weight.T + layer.convolution.bias) @ layer.weight
            shifted = torch.stack([states[k - 3] + layer.relations[:, k] for k in range(3)])
            attention = (shifted.flatten(2) @ layer.scorer.flatten()).softmax(0)
            states = [*states, news + layer.bias[:, 0] + (attention[..., None, None] * shifted).sum(0)]
        return states

    states = run(model.encoder[0], model.start(model.scale(batch.history)).unbind(1), [torch.zeros(3, 5, 4)] * 3)
    decoded = run(model.decoder[0], [states[-2], states[-1], states[-1]], states)[-3:]
    assert_close(model(batch), model.unscale(model.readout(torch.stack(decoded, dim=1))))


@pytest.mark.parametrize(
    ("model", "settings", "data", "fix"),
    [
        (STGCN, {}, {"history": 8}, "--data.history 9"),
        (MTGODE, {}, {"history": 26}, "--model.temporal_steps 5, or --data.history 25"),
        (MTGNN, {"hidden": 6}, {}, "a multiple of 4"),
        (MTGNN, {"dropout": 1}, {}, "--model.dropout is 1"),
        (DCRNN, {"layers": 0}, {}, "--model.layers is 0"),
        (MegaCRN, {"prototypes": 1}, {}, "at least 2"),
        (GMSDR, {"convolved": 5}, {}, "at most 4"),
        (GTS, {}, {"series": tiny_series(steps=24), "history": 2}, "19 training steps"),
    ],
)
def test_an_impossible_setting_says_what_would_work(model, settings, data, fix):
    with pytest.raises(UserError, match=fix):
        built(model(**settings), **data)

"""The six recent baselines against plain calculations of their equations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from datamodules.errors import UserError
from datamodules.time.clock import DAY_OF_WEEK, TIME_OF_DAY
from models.baselines.agcrn import AGCRN
from models.baselines.dlinear import DLinear
from models.baselines.itransformer import iTransformer
from models.baselines.patchtst import PatchTST
from models.baselines.staeformer import STAEformer
from models.baselines.stop import STOP
from models.layers.encoder import EncoderLayer
from tests.support import built, tiny_series

WINDOW, NODE, CHANNEL = 2, 3, 1


def small(model):
    model, batch = built(model, tiny_series(channels=2), horizon=3, history=6)
    for each in model.parameters():  # some start at 0
        each.data += 0.1 * torch.randn_like(each)
    return model.eval(), batch, model.scale(batch.history[WINDOW]), model.scale(model.eval()(batch)[WINDOW])


def standardised(x):
    mean, deviation = x.mean(0), (x.var(0, correction=0) + 1e-5).sqrt()
    return (x - mean) / deviation, mean, deviation


def close(ours, expected):
    torch.testing.assert_close(ours, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "size"),
    [(DLinear, 312), (PatchTST, 401_292), (iTransformer, 6_325_772), (AGCRN, 747_810), (STAEformer, 1_258_980)],
)
def test_sizes_on_metr_la_are_the_authors(kind, size):
    assert built(kind(), tiny_series(nodes=207, frequency="5min"), horizon=12)[0].trainable_parameters == size


def test_an_encoder_layer_is_torchs():
    ours, theirs = EncoderLayer(8, 2, 16, 0), nn.TransformerEncoderLayer(8, 2, 16, 0, batch_first=True)
    theirs.self_attn.in_proj_weight, theirs.self_attn.in_proj_bias = ours.project.weight, ours.project.bias
    theirs.self_attn.out_proj, theirs.linear1, theirs.linear2 = ours.merge, ours.perceptron[0], ours.perceptron[2]
    close(ours(x := torch.randn(3, 5, 8)), theirs(x))


def test_heads_must_share_the_width():
    with pytest.raises(UserError, match="3 heads cannot share a width of 128"):
        PatchTST(heads=3)


@pytest.mark.parametrize("kernel", [3, 4, 25])
def test_dlinear_maps_the_moving_average_and_the_rest(kernel):
    model, _, x, made = small(DLinear(kernel))
    series = x[:, NODE, CHANNEL]
    padded = np.pad(series, ((kernel - 1) // 2, kernel // 2), "edge")
    trend = torch.tensor(np.convolve(padded, np.ones(kernel) / kernel, "valid"), dtype=torch.float32)
    close(made[:, NODE, CHANNEL], model.linear.trend(trend) + model.linear.rest(series - trend))


def test_patchtst_reads_overlapping_patches_of_one_series():
    model, _, x, made = small(PatchTST(patch=4, patch_stride=2, width=8, heads=2))
    z, mean, deviation = standardised(x[:, NODE, CHANNEL])
    patches = torch.stack([z[:4], z[2:], z[[4, 5, 5, 5]]])
    hidden = model.encoder((model.embed(patches) + model.position)[None])
    close(made[:, NODE, CHANNEL], model.regress(hidden.flatten()) * deviation + mean)


def test_itransformer_has_a_token_for_each_series():
    model, _, x, made = small(iTransformer(width=8, heads=2, feed_forward=8))
    z, mean, deviation = standardised(x)
    tokens = torch.stack([model.embed(z[:, node, channel]) for node in range(5) for channel in range(2)])
    own = model.regress(model.encoder(tokens[None])[0, 2 * NODE + CHANNEL])
    close(made[:, NODE, CHANNEL], own * deviation[NODE, CHANNEL] + mean[NODE, CHANNEL])


def test_staeformer_attends_over_time_and_then_over_nodes():
    model, batch, x, made = small(STAEformer(embedding=2, adaptive_embedding=2, heads=2, feed_forward=8, layers=1))
    time, day = (batch.history_calendar[WINDOW, :, each] for each in (TIME_OF_DAY, DAY_OF_WEEK))

    def over_time(node):
        reading = model.embed(torch.cat([x[:, node], time[:, None], day[:, None]], 1))
        parts = [reading, model.time_of_day((24 * time).round().long()), model.weekday(day.long())]
        return model.over_time(torch.cat([*parts, model.adaptive[:, node]], 1)[None])[0]

    hidden = model.over_nodes(torch.stack([over_time(node) for node in range(5)], 1))
    close(made[:, NODE], model.regress(hidden[:, NODE].flatten()).view(3, 2))


def test_agcrn_is_a_gru_of_adaptive_graph_convolutions():
    model, _, x, made = small(AGCRN(width=4, embedding=3))
    supports = torch.stack([torch.eye(5), (model.nodes @ model.nodes.T).relu().softmax(1)])

    def convolve(pool, *parts):
        mixed = torch.einsum("knm,mi,nd,dkio->no", supports, torch.cat(parts, 1), model.nodes, pool.weight)
        return mixed + model.nodes @ pool.bias

    for layer in model.encoder:
        states = [torch.zeros(5, 4)]
        for row in x:
            reset, keep = convolve(layer.gates, row, states[-1]).sigmoid().split(4, 1)
            states.append(keep * states[-1] + (1 - keep) * convolve(layer.candidate, row, reset * states[-1]).tanh())
        x = states[1:]
    close(made[:, NODE], model.regress(x[-1][NODE]).view(3, 2))


def test_stops_series_meet_only_in_its_context_units():
    model, batch, _, made = small(STOP(width=4, embedding=2, layers=1, units=3, heads=2, hidden=4))
    context, x = model.context, torch.randn(5, 8)
    heads = []
    for units, query, value in zip(context.units, context.query(x).split(4, 1), x.split(4, 1), strict=True):
        weights = (query @ units.T / 2).exp()  # [series, unit]
        heads.append(weights / weights.sum(1, keepdim=True) @ ((weights / weights.sum(0)).T @ value))
    shared = torch.cat(heads, 1)
    close(context(x[None])[0], context.norm(x + context.perceptron(torch.cat([x - shared, shared], 1))))
    turned = model(replace(batch, history=batch.history.flip(2)))
    close(model.scale(turned[WINDOW]).flip(1), made)

"""Models of the size of ours in tsl and PyG-Temporal. `make bench` makes an environment that has those packages."""

import sys
import types

import torch
import torch_geometric  # noqa: F401  (first, so that it does not mistake the placeholders below for the real thing)
from torch import nn

NODES = 207


class Placeholder(types.ModuleType):
    """Both packages import compiled add-ons that they do not call on plain edge lists. A call would fail loudly."""

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return type(name, (), {"__init__": None})


for absent in ("torch_sparse", "torch_scatter", "torch_scatter.utils"):
    sys.modules[absent] = Placeholder(absent)


def script_where_possible(function, script=torch.jit.script):
    """tsl compiles some functions on import, and one that its models here never call uses a placeholder."""
    try:
        return script(function)
    except Exception:
        return function


torch.jit.script = script_where_possible


def tsl_dcrnn():
    from tsl.nn.models import DCRNNModel

    model = DCRNNModel(2, 1, 12, hidden_size=64, n_layers=3, cache_support=True)  # no decoder, so one more layer
    return model, model


def tsl_graph_wavenet():
    from tsl.nn.models import GraphWaveNetModel

    model = GraphWaveNetModel(2, 1, 12, n_nodes=NODES)
    return model, model


def temporal_dcrnn():
    from torch_geometric_temporal.nn.recurrent.dcrnn import BatchedDCRNN

    layers = nn.ModuleList([*(BatchedDCRNN(width, 64, 3) for width in (2, 64, 64)), nn.Linear(64, 1)])

    def forward(x, index, weight):
        for layer in layers[:-1]:
            x = layer(x, index, weight)
        return layers[-1](x)

    return layers, forward


def temporal_stgcn():
    from torch_geometric_temporal.nn.attention.stgcn import STConv

    head = nn.Sequential(nn.Linear(4 * 64, 624), nn.ReLU(), nn.Linear(624, 12))
    layers = nn.ModuleList([STConv(NODES, 2, 32, 64, 3, 3), STConv(NODES, 64, 32, 64, 3, 3), head])

    def forward(x, index, weight):
        x = layers[1](layers[0](x, index, weight), index, weight)
        return head(x.transpose(1, 2).flatten(2)).transpose(1, 2)[..., None]

    return layers, forward


def temporal_mtgnn():
    from torch_geometric_temporal.nn.attention.mtgnn import MTGNN

    model = MTGNN(True, True, 2, NODES, [2, 3, 6, 7], 7, 0.3, 20, 40, 1, 32, 32, 64, 128, 12, 2, 12, 3, 0.05, 3, True)
    return model, lambda x, index, weight: model(x.transpose(1, 3))


PEERS = {
    "DCRNN": {"tsl": tsl_dcrnn, "PyG-Temporal": temporal_dcrnn},
    "GraphWaveNet": {"tsl": tsl_graph_wavenet},
    "STGCN": {"PyG-Temporal": temporal_stgcn},
    "MTGNN": {"PyG-Temporal": temporal_mtgnn},
}

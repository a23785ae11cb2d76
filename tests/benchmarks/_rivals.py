"""Our DCRNN, Graph WaveNet, STGCN and MTGNN against models of the same size in tsl and PyG-Temporal.

`make bench` runs it in an environment that has those two packages. Name models to run those alone.
"""

import sys
import types
from functools import partial

import numpy as np
import torch
import torch_geometric  # noqa: F401  (first, so that it does not mistake the placeholders below for the real thing)
from lightning.pytorch import Trainer
from torch import nn

from models.baselines.dcrnn import DCRNN
from models.baselines.graph_wavenet import GraphWaveNet
from models.baselines.mtgnn import MTGNN
from models.baselines.stgcn import STGCN
from tests.benchmarks._common import (
    PRECISIONS,
    EpochClock,
    road_data,
    save_table,
    times_in_turn,
    trainer_of,
    training_step,
)

BATCH, EPOCH_STEPS, TIMED_STEPS, NODES = 8, 8, 16, 207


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


RIVALS = {
    DCRNN: {"tsl": tsl_dcrnn, "PyG-Temporal": temporal_dcrnn},
    GraphWaveNet: {"tsl": tsl_graph_wavenet},
    STGCN: {"PyG-Temporal": temporal_stgcn},
    MTGNN: {"PyG-Temporal": temporal_mtgnn},
}


def our_epoch(kind, bf16):
    """Through the Trainer and our loader."""
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
    }
    length = {"max_epochs": 1, "limit_train_batches": EPOCH_STEPS, "limit_val_batches": 0}
    precision = "bf16-mixed" if bf16 else "32-true"
    trainer = Trainer(accelerator="cpu", callbacks=[clock := EpochClock()], precision=precision, **length, **quiet)
    trainer.fit(kind(), datamodule=road_data(batch_size=BATCH))
    return clock.median


def rows_of(kind):
    data, ours = road_data(), kind()
    ours.attach(data)
    batch = data.train_windows().sample(BATCH)
    inputs = (ours.scaled_history(batch, time_of_day=True), batch.graph.index, batch.graph.weight)
    target = ours.scale(batch.target)
    rivals = {package: make() for package, make in RIVALS[kind].items()}
    steps = [training_step(ours, batch, bf16) for bf16 in PRECISIONS.values()]
    for module, forward in rivals.values():
        steps.append(partial(trainer_of(module, lambda inputs, f=forward: (f(*inputs) - target).abs().mean()), inputs))
    times = times_in_turn(steps, TIMED_STEPS)
    our_steps = np.median(times[: len(PRECISIONS)], axis=1)
    epochs = np.array([our_epoch(kind, bf16) for bf16 in PRECISIONS.values()])
    for (package, (module, _)), theirs in zip(rivals.items(), times[len(PRECISIONS) :], strict=True):
        step, epoch = np.median(theirs), EPOCH_STEPS * theirs.mean()  # bare updates, which favours them
        sizes = f"{ours.trainable_parameters:,} / {sum(p.numel() for p in module.parameters()):,}"
        ratios = (f"{ratio:.1f}x" for ratio in (*step / our_steps, *epoch / epochs))
        yield kind.__name__, package, sizes, f"{1000 * our_steps[0]:.0f} / {1000 * step:.0f}", *ratios


if __name__ == "__main__":
    torch.manual_seed(0)
    head = ["Model", "Against", "Parameters, ours / theirs", "Step in ms, ours / theirs"]
    head += [f"{work}, ours in {precision}" for work in ("Step", "Epoch") for precision in PRECISIONS]
    chosen = [kind for kind in RIVALS if kind.__name__ in sys.argv[1:]] or RIVALS
    save_table("rivals", head, (row for kind in chosen for row in rows_of(kind)))

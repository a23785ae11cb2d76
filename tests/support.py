"""Small data and ways to run the command, for all tests."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.datasets.base import Dataset
from datamodules.graph import Graph
from datamodules.series import Series

COMMAND = str(Path(sys.executable).with_name("shiftcast"))
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu"]


def tiny_series(steps=168, nodes=5, channels=1, frequency="1h", start="2024-01-04", gaps=0.0, seed=0):
    """Positive, noisy daily waves from a Thursday, with a share of `gaps` missing."""
    rng = np.random.default_rng(seed)
    phase = np.arange(steps)[:, None, None] * 2 * np.pi / 24 + rng.uniform(0, 2, (nodes, channels))
    values = (50 + 10 * np.sin(phase) + rng.normal(0, 1, phase.shape)).astype(np.float32)
    values[rng.random(values.shape) < gaps] = np.nan
    times = pd.date_range(start, periods=steps, freq=frequency)
    names = ("value",) if channels == 1 else tuple(f"c{i}" for i in range(channels))
    return Series(values, times, frequency, tuple(f"n{i}" for i in range(nodes)), names)


def tiny_graph(nodes=5):
    """A directed ring with one chord. The last node is isolated."""
    ring = np.arange(nodes - 1)
    source, target = np.append(ring, 0), np.append(np.roll(ring, -1), min(2, nodes - 2))
    return Graph.from_edges(nodes, source, target, np.linspace(0.4, 1, len(source)))


def write_files(folder, series=None, graph=None):
    """Save a series (wide for one channel, else long) and a graph. Return the flags that name them."""
    series = tiny_series() if series is None else series
    graph = graph or tiny_graph(len(series.nodes))
    folder.mkdir(parents=True, exist_ok=True)
    if len(series.channels) == 1:
        table = pd.DataFrame(series.values[..., 0], series.times.rename("time"), list(series.nodes))
    else:
        index = pd.MultiIndex.from_product([series.times, series.nodes], names=["time", "node"])
        table = pd.DataFrame(series.values.reshape(len(index), -1), index, list(series.channels))
    table.to_csv(folder / "series.csv")
    source, target = np.array(series.nodes)[graph.edge_index]
    pd.DataFrame({"from": source, "to": target, "weight": graph.weight}).to_csv(folder / "edges.csv", index=False)
    return [f"--data.series={folder / 'series.csv'}", f"--data.edges={folder / 'edges.csv'}"]


class InMemory(Dataset):
    name = "in-memory"

    def __init__(self, series, graph):
        self.series, self.graph = series, graph

    def load(self, root):
        return self.series, self.graph


def data_module(series=None, graph=None, **settings):
    """A data module over a series in memory."""
    from datamodules.datamodule import NetworkDataModule

    series = tiny_series() if series is None else series
    return NetworkDataModule(dataset=InMemory(series, graph or tiny_graph(len(series.nodes))), **settings)


def built(model, series=None, graph=None, windows=8, **settings):
    """A model built for some data, and a batch of its training windows."""
    data = data_module(series, graph, **settings)
    model.attach(data)
    return model, data.train_windows().sample(windows)


def plain_trainer(**settings):
    """Lightning's own Trainer, silent and on the CPU."""
    from lightning.pytorch import Trainer

    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"), False)
    return Trainer(**quiet | {"accelerator": "cpu"} | settings)


def metrics_of(run_dir):
    return json.loads((Path(run_dir) / "metrics.json").read_text())


def weights_of(checkpoint):
    import torch

    return torch.load(checkpoint, weights_only=True)["state_dict"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def on_two_ranks(*commands, timeout=900):
    """Run command lines one after another under DDP, in one pair of processes, so that imports are paid once."""
    lines = [[*map(str, command), *QUIET, "--trainer.devices=2", "--trainer.strategy=ddp"] for command in commands]
    script = f"from lightning_app.main import main\nfor line in {lines!r}:\n    assert main(line) == 0, line"
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "WORLD_SIZE": "2"}
    shared["PYTHONPATH"] = str(Path(__file__).parent.parent)
    ranks = [
        subprocess.Popen([sys.executable, "-c", script], env=os.environ | shared | {"LOCAL_RANK": str(rank)})
        for rank in range(2)
    ]
    try:
        assert [rank.wait(timeout) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()

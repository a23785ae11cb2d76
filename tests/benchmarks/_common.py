"""What the speed benchmarks share: simulated data of METR-LA's size, and a stopwatch."""

import logging
import statistics
import time
import warnings

import numpy as np
import torch
from lightning.pytorch import Callback
from scipy.spatial import KDTree

from datamodules.graph import Graph
from tests.support import data_module, tiny_series

warnings.simplefilter("ignore")
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)


def road_data(nodes=207, steps=600, **settings):
    """Simulated 5-minute readings, with 7 links from each node to its nearest, about as METR-LA has."""
    places = np.random.default_rng(0).random((nodes, 2))
    distance, nearest = KDTree(places).query(places, 8)
    graph = Graph.from_edges(nodes, np.repeat(np.arange(nodes), 8), nearest.ravel(), np.exp(-10 * distance.ravel()))
    return data_module(tiny_series(steps, nodes, frequency="5min"), graph, **({"horizon": 12} | settings))


def seconds(work, repeats=3):
    """The median time of some work, after one call to warm up."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def trainer_of(module, loss_of, bf16=False):
    """A function that makes one Adam update from a batch."""
    optimizer = torch.optim.Adam(module.parameters(), 1e-3)

    def update(batch):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
            loss = loss_of(batch)
        loss.backward()
        optimizer.step()

    return update


def step_seconds(model, batch, bf16=False, repeats=3):
    update = trainer_of(model.train(), lambda batch: model.losses(batch)["loss"], bf16)
    return seconds(lambda: update(batch), repeats)


class EpochClock(Callback):
    """The time from each epoch's start to the next one's, so with validation and checkpoints."""

    starts = ()

    def on_train_epoch_start(self, trainer, pl_module):
        self.starts = [*self.starts, time.perf_counter()]

    on_train_end = on_train_epoch_start

    @property
    def median(self):
        return float(np.median(np.diff(self.starts)))


def print_table(head, rows):
    print("| " + " | ".join(head) + " |\n|---" + "|---:" * (len(head) - 1) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()

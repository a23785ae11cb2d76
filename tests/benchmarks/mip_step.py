"""The time and memory of MIP's training step at METR-LA's size, on simulated readings and links. Linux only."""

import multiprocessing

import numpy as np

from datamodules.graph import Graph
from models.mip import MIP
from tests.benchmarks._common import PRECISIONS, save_table, step_seconds
from tests.benchmarks.loading import peak_memory
from tests.support import built, tiny_series

NODES, EDGES = 207, 1515


def row(precision, windows=16):
    model = MIP()
    graph = Graph.from_edges(NODES, *np.random.default_rng(0).integers(NODES, size=(2, EDGES)))
    series = tiny_series(steps=600, nodes=NODES, frequency="5min")
    model, batch = built(model, series, graph, windows=windows, history=12, horizon=12)
    before = peak_memory()
    step = step_seconds(model, batch, precision)
    memory = (f"{each / 1e9:.2f}" for each in (peak_memory(), before))
    return precision, f"{model.trainable_parameters:,}", f"{step:.2f}", *memory


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:  # a process for each peak
        head = ["Precision", "Parameters", "Step, s", "Peak GB", "GB before the first step"]
        save_table("mip_step", head, pool.imap(row, PRECISIONS))

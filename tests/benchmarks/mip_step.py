"""Time a training step of MIP or Graph WaveNet at METR-LA's size, on simulated readings and links.

python -m tests.benchmarks.mip_step [--model GraphWaveNet] [--precision bf16-mixed]
"""

import argparse
import resource
import statistics
import time

import numpy as np
import torch

from callbacks.latent_intervention import LatentIntervention
from datamodules.graph import Graph
from models.baselines.graph_wavenet import GraphWaveNet
from models.mip import MIP
from tests.support import built, tiny_series

NODES, EDGES = 207, 1515


def peak_memory():
    """In GB, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=["MIP", "GraphWaveNet"], default="MIP")
    parser.add_argument("--precision", choices=["32-true", "bf16-mixed"], default="32-true")
    parser.add_argument("--batch_size", type=int, default=16)
    parser.add_argument("--steps", type=int, default=5)
    options = parser.parse_args()

    model = MIP() if options.model == "MIP" else GraphWaveNet()
    model.intervene = LatentIntervention().swap
    graph = Graph.from_edges(NODES, *np.random.default_rng(0).integers(NODES, size=(2, EDGES)))
    series = tiny_series(steps=600, nodes=NODES, frequency="5min")
    model, batch = built(model, series, graph, windows=options.batch_size, history=12, horizon=12)
    optimizer, seconds = model.configure_optimizers(), []
    before = peak_memory()
    for _ in range(1 + options.steps):
        start = time.perf_counter()
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=options.precision == "bf16-mixed"):
            loss = model.losses(batch)["loss"]
        loss.backward()
        optimizer.step()
        seconds.append(time.perf_counter() - start)
    print(
        f"{options.model}, {model.trainable_parameters:,} parameters, {options.precision}, "
        f"{torch.get_num_threads()} threads: {statistics.median(seconds[1:]):.3f} s a step, "
        f"peak memory {peak_memory():.2f} GB, of which {before:.2f} GB before the first step"
    )


if __name__ == "__main__":
    main()

"""What the speed benchmarks share: simulated data of METR-LA's size, a stopwatch, and tables."""

import logging
import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
import yaml
from scipy.spatial import KDTree

from datamodules.graph import Graph
from datamodules.machine.devices import tf32
from tests.support import data_module, tiny_series

ROOT = Path(__file__).parents[2]
SUITE = list(yaml.safe_load((ROOT / "configs/benchmarks/shifts.yaml").read_text())["tasks"])
DEVICE = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
# The flags of each precision that is timed. A processor without bf16's instructions would take hours.
PRECISIONS = {"float32": []} | ({"TF32": ["--tf32=true"]} if DEVICE.type == "cuda" else {})
if DEVICE.type == "cuda" or torch.ops.mkldnn._is_mkldnn_bf16_supported():
    PRECISIONS["bf16"] = ["--trainer.precision=bf16-mixed"]

warnings.simplefilter("ignore")
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)


def road_data(nodes=207, steps=600, **settings):
    """Simulated 5-minute readings, with 7 links from each node to its nearest, about as METR-LA has."""
    places = np.random.default_rng(0).random((nodes, 2))
    distance, nearest = KDTree(places).query(places, 8)
    graph = Graph.from_edges(nodes, np.repeat(np.arange(nodes), 8), nearest.ravel(), np.exp(-10 * distance.ravel()))
    return data_module(tiny_series(steps, nodes, frequency="5min"), graph, **({"horizon": 12} | settings))


def synchronize():
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


def times_in_turn(works, repeats, clock=time.perf_counter):
    """The seconds `[work, repeat]`, after one call of each to warm up. They take turns, so noise slows all alike."""
    times = np.zeros((len(works), 1 + repeats))
    for repeat in range(1 + repeats):
        for index, work in enumerate(works):
            started = clock()
            work()
            synchronize()
            times[index, repeat] = clock() - started
    return times[:, 1:]


def seconds(work, repeats=3):
    """The median time of some work."""
    return float(np.median(times_in_turn([work], repeats)))


def trainer_of(module, loss_of, precision="float32"):
    """A function that makes one Adam update from a batch, with nothing around it."""
    optimizer = torch.optim.Adam(module.to(DEVICE).parameters(), 1e-3, fused=True)

    def update(batch):
        optimizer.zero_grad()
        with tf32(DEVICE, precision != "float32"):
            with torch.autocast(DEVICE.type, torch.bfloat16, enabled=precision == "bf16"):
                loss = loss_of(batch)
            loss.backward()
        optimizer.step()

    return update


def training_step(model, batch, precision="float32"):
    """A function that makes one bare update of one of our models."""
    return partial(trainer_of(model.train(), lambda batch: model.losses(batch)["loss"], precision), batch.to(DEVICE))


def step_seconds(model, batch, precision="float32", repeats=3):
    return seconds(training_step(model, batch, precision), repeats)


def print_table(head, rows):
    """Print a Markdown table, each row as soon as it is known, and return its text."""
    lines = ["| " + " | ".join(head) + " |\n|---" + "|---:" * (len(head) - 1) + "|"]
    print(lines[0], flush=True)
    for row in rows:
        lines.append("| " + " | ".join(map(str, row)) + " |")
        print(lines[-1], flush=True)
    print()
    return "\n".join(lines) + "\n"


def save_table(name, head, rows):
    """Print a table. `make bench` also names a folder to keep it in, for `<!-- results: bench/name -->` in the docs."""
    table = print_table(head, rows)
    if folder := os.environ.get("BENCH_TABLES"):
        Path(folder).mkdir(parents=True, exist_ok=True)
        Path(folder, f"{name}.md").write_text(table, encoding="utf-8")

"""Where `--compile` pays: a training step with and without torch.compile. Name models to time others."""

import importlib
import os
import sys
import tempfile
import time

import torch

from lightning_app.cli import catalog
from tests.benchmarks._common import road_data, save_table, step_seconds


def row(name):
    model, data = getattr(importlib.import_module(catalog.subclasses("Forecaster")[name].module), name)(), road_data()
    model.attach(data)
    batch = data.train_windows().sample(32)
    plain = step_seconds(model, batch, repeats=5)
    model.forward, started = torch.compile(model.forward), time.perf_counter()
    compiled = step_seconds(model, batch, repeats=5)
    wait = time.perf_counter() - started - 6 * compiled
    return name, f"{1000 * plain:.0f}", f"{plain / compiled:.2f}x", f"{wait:.0f}"


if __name__ == "__main__":
    head = ["Model", "Step, ms", "Speed when compiled", "Compiling, s"]
    with tempfile.TemporaryDirectory() as cache:  # what an earlier run compiled would shorten the wait
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        save_table("compiled", head, map(row, sys.argv[1:] or ["RDGCN", "STID"]))

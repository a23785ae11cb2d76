"""Whole runs on large simulated road networks, and on a series that exceeds a memory cap. Linux only."""

import json
import multiprocessing
import os
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.datasets.simulated_roads import SimulatedRoads
from lightning_app.cli import ShiftcastCLI
from tests.benchmarks._common import EpochClock, print_table
from tests.support import metrics_of

MODELS, SIZES = ["RDGCN", "SIRGCN", "DeepGraphONet", "Hybrid"], [1_000, 10_000, 100_000]
STEPS, CAP = 4, 2_000_000_000
COMMON = ["--data.start=2024-01-01", "--trainer.enable_progress_bar=false", "--pictures=false", "--overwrite"]
COMMON += ["--trainer.accelerator=cpu", "--data.split=Chronological", "--data.split.periods=1"]


def _fit(flags, folder, cap):
    if cap:  # counts the process's own memory, and not the pages of a mapped file
        resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    cli = ShiftcastCLI("fit", [*flags, *COMMON, f"--run_dir={folder}/run"], execute=False)
    cli.run.trainer_settings["callbacks"] = [clock := EpochClock()]
    clock.on_train_batch_start = lambda *arguments: clock.on_train_epoch_start(None, None)
    cli.run.fit()
    if cap:
        forecast = [f"--output={folder}/forecast.parquet", "--backtest", "--trainer.enable_progress_bar=false"]
        ShiftcastCLI("predict", [f"--ckpt_path={folder}/run/checkpoints/best.ckpt", *forecast])
    step = float(np.median(np.diff(clock.starts)[1:-1]))
    (folder / "cost.json").write_text(json.dumps([step, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024]))


def fit(flags, folder, cap=None):
    """Seconds a training step, and the peak memory of the whole run, test and report included."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_app.cli", "torch_geometric"])
    process = context.Process(target=_fit, args=(flags, folder, cap))
    process.start()
    process.join()
    assert process.exitcode == 0, flags
    return json.loads((folder / "cost.json").read_text())


def graph_rows(folder):
    for nodes in SIZES:
        series, graph = SimulatedRoads(roads=nodes // 50, length=50, days=1).load(folder)
        np.save(folder / "speed.npy", series.values[60:160, :, 0])
        pd.DataFrame(graph.edge_index.T, columns=["from", "to"]).to_csv(folder / "edges.csv", index=False)
        flags = [f"--data.series={folder}/speed.npy", f"--data.edges={folder}/edges.csv", "--data.frequency=7D"]
        flags += [
            "--data.batch_size=2",
            "--data.stride=8",
            "--trainer.max_epochs=1",
            f"--trainer.limit_train_batches={STEPS}",
        ]
        for model in MODELS:
            step, memory = fit([f"--model={model}", *flags], folder)
            cost = f"{1000 * step:.0f}", f"{1e6 * step / graph.num_edges:.2f}", f"{memory / 1e9:.2f}"
            yield model, f"{nodes:,}", f"{graph.num_edges:,}", *cost


def capped_row(folder):
    steps, nodes = 60_000, 10_000
    values = np.lib.format.open_memmap(folder / "long.npy", "w+", np.float32, (steps, nodes))
    day = (50 + np.random.default_rng(0).normal(size=(400, nodes))).astype(np.float32)
    day[::7, ::11] = np.nan
    for first in range(0, steps, len(day)):
        values[first : first + len(day)] = day
    del values
    flags = ["--model=RDGCN", f"--data.series={folder}/long.npy", "--data.grid=100x100", "--data.frequency=5min"]
    fit([*flags, "--data.batch_size=8", "--data.stride=100", "--trainer.max_steps=50"], folder, CAP)
    size, scored = (folder / "long.npy").stat().st_size, metrics_of(folder / "run")["domains"]["overall"]["count"]
    written = len(pd.read_parquet(folder / "forecast.parquet", columns=["step"]))
    return f"{size / 1e9:.1f} GB", f"{CAP / 1e9:.1f} GB", f"{scored:,}", f"{written:,}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["XDG_CACHE_HOME"] = scratch
        os.environ["ARROW_DEFAULT_MEMORY_POOL"] = (
            "system"  # its own pool reserves a gigabyte, which the cap would count
        )
        if "capped" not in sys.argv:
            print_table(
                ["Model", "Nodes", "Edges", "Step, ms", "Step, µs an edge", "Peak GB"], graph_rows(Path(scratch))
            )
        if "graphs" not in sys.argv:
            print_table(["Series", "Memory cap", "Values scored", "Forecast rows"], [capped_row(Path(scratch))])

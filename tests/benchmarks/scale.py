"""The real command on large simulated networks, and on a series that exceeds a memory cap. Linux only.

python -m tests.benchmarks.scale [default] [others] [capped] [--most-nodes N]
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.benchmarks._common import save_table
from tests.support import COMMAND, metrics_of

SIZES, DAYS = [10_000, 100_000, 1_000_000], 120
OTHER_MODELS, OTHER_SIZES, UPDATES = ["RDGCN", "SIRGCN", "DeepGraphONet"], [5_000, 50_000], 5
MOST_GB, MOST_GROWTH, CAP = 8, 13, 2_000_000_000
WEEK = np.array([1, 1.05, 1.1, 1.1, 1.2, 0.7, 0.6])


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_gb: float

    def cells(self):
        return f"{self.seconds:.0f}", f"{self.cpu_seconds:.0f}", f"{self.peak_gb:.1f}"


def shiftcast(*arguments, cap=None):
    """What one command costs, from start to exit. A cap counts its own memory, and not a mapped file's pages."""
    limit = (lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))) if cap else None
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        process = subprocess.Popen([COMMAND, *arguments], stdout=output, stderr=output, preexec_fn=limit)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        output.seek(0)
        assert process.returncode == 0, output.read()[-3000:]
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9)


def apart(function, *arguments):
    """Call it in another process, since a command's peak memory starts from that of its parent."""
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    process.join()
    assert process.exitcode == 0


def simulate_counts(folder, nodes):
    """Daily counts with a weekly cycle and a wandering level, which fall by 40% after day 100. A node has 3 links."""
    rng = np.random.default_rng(0)
    size, level, counts = rng.lognormal(3, 1, nodes), np.zeros(nodes), np.empty((DAYS, nodes), np.float32)
    for day in range(DAYS):
        level = 0.9 * level + rng.normal(0, 0.05, nodes)
        counts[day] = rng.poisson(size * WEEK[day % 7] * np.exp(level) * (0.6 if day > 100 else 1))
    np.save(folder / "simulated.npy", counts)
    source = np.arange(nodes).repeat(3)
    links = {"from": source, "to": (source + rng.integers(1, 50, len(source))) % nodes}
    pd.DataFrame(links).to_csv(folder / "edges.csv", index=False)


def fit(scratch, nodes, *flags):
    """The cost of `shiftcast fit` on so many nodes, and its run folder."""
    if not (folder := scratch / str(nodes)).exists():
        folder.mkdir()
        apart(simulate_counts, folder, nodes)
    files = [f"--data.series={folder}/simulated.npy", f"--data.edges={folder}/edges.csv"]
    dates, run = ["--data.start=2024-01-01", "--data.frequency=1D"], Path(tempfile.mkdtemp(dir=folder))
    return shiftcast("fit", *files, *dates, *flags, "--refit=false", f"--run_dir={run}"), run


def default_rows(scratch, sizes, costs):
    for nodes in sizes:
        cost, run = fit(scratch, nodes)
        costs.append(cost)
        metrics = metrics_of(run)
        naive = min(each["overall"]["mae"] for each in metrics["baselines"].values())
        sizes_mb = ((run / name).stat().st_size / 1e6 for name in ("checkpoints/best.ckpt", "report.html"))
        errors = f"{metrics['domains']['overall']['mae']:.2f}", f"{naive:.2f}"
        yield f"{nodes:,}", *cost.cells(), *(f"{size:.1f}" for size in sizes_mb), *errors


def other_rows(scratch, sizes):
    for model in OTHER_MODELS:
        for nodes in sizes:
            cost, _ = fit(scratch, nodes, f"--model={model}", f"--trainer.max_steps={UPDATES}")
            yield model, f"{nodes:,}", *cost.cells()


def simulate_long_series(path, steps=60_000, nodes=10_000):
    values = np.lib.format.open_memmap(path, "w+", np.float32, (steps, nodes))
    day = (50 + np.random.default_rng(0).normal(size=(400, nodes))).astype(np.float32)
    day[::7, ::11] = np.nan
    for first in range(0, steps, len(day)):
        values[first : first + len(day)] = day
    values.flush()


def capped_row(scratch):
    series, run, forecast = (scratch / name for name in ("long.npy", "long", "forecast.parquet"))
    apart(simulate_long_series, series)
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"  # its own pool reserves a gigabyte, which the cap would count
    data = [f"--data.series={series}", "--data.grid=100x100", "--data.start=2024-01-01", "--data.frequency=5min"]
    costs = [
        shiftcast(
            "fit",
            "--model=RDGCN",
            *data,
            "--data.stride=100",
            "--trainer.max_steps=50",
            "--refit=false",
            f"--run_dir={run}",
            cap=CAP,
        ),
        shiftcast("predict", f"--ckpt_path={run}/checkpoints/best.ckpt", "--backtest", f"--output={forecast}", cap=CAP),
    ]
    counts = metrics_of(run)["domains"]["overall"]["count"], len(pd.read_parquet(forecast, columns=["step"]))
    sizes = (f"{size / 1e9:.1f} GB" for size in (series.stat().st_size, CAP))
    return *sizes, *(f"{count:,}" for count in counts), f"{sum(cost.seconds for cost in costs):.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="Some of default, others and capped. By default all.")
    parser.add_argument("--most-nodes", type=int, default=SIZES[-1])
    options = parser.parse_args()
    parts, costs, head = options.parts or ["default", "others", "capped"], [], ["Seconds", "CPU seconds", "Peak GB"]
    sizes, other_sizes = ([size for size in each if size <= options.most_nodes] for each in (SIZES, OTHER_SIZES))
    with tempfile.TemporaryDirectory() as name:
        scratch, os.environ["XDG_CACHE_HOME"] = Path(name), name
        if "default" in parts:
            more = ["Checkpoint, MB", "Report, MB", "MAE", "Best naive MAE"]
            save_table("large_default", ["Nodes", *head, *more], default_rows(scratch, sizes, costs))
        if "others" in parts:
            save_table("large_others", ["Model", "Nodes", *head], other_rows(scratch, other_sizes))
        if "capped" in parts:
            head = ["Series", "Memory cap", "Values scored", "Forecast rows", "Seconds"]
            save_table("large_series", head, [capped_row(scratch)])
    if any(cost.peak_gb > MOST_GB for cost in costs):
        sys.exit(f"The default model took more than {MOST_GB} GB.")
    if any(larger.seconds > MOST_GROWTH * smaller.seconds for smaller, larger in pairwise(costs)):
        sys.exit(f"Ten times the nodes took more than {MOST_GROWTH} times as long.")


if __name__ == "__main__":
    main()

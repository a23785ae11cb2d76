"""What an update costs and whether that grows, the server's speed, and what it loses when it is killed under load.

All are on chicago-l, from January 2020. Name `updates` or `server` to run one part alone.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import shiftcast
from datamodules.machine.storage import data_root
from tests.benchmarks._common import save_table
from tests.serving import Server, Trial, ask

KILLS, ALONE = 50, 30
UPDATES, STRETCH, MOST_PASSES, MOST_GROWTH = 10_000, 500, 3, 1.1


def continued(rides, steps):
    """The real rows from 2020, and then simulated ones: their last 52 weeks again and again, with Poisson noise."""
    real = rides["2020":]
    levels = real.fillna(0).to_numpy()[-364:][np.arange(steps - len(real)) % 364]
    times = pd.date_range(real.index[-1], periods=1 + len(levels), name=real.index.name)[1:]
    return pd.concat([real, pd.DataFrame(np.random.default_rng(0).poisson(levels), times, real.columns)])


def updates(model, rides, folder):
    """CPU times of single rows. A forward pass is the model's distribution for the same window, already gathered."""
    live, rows = model.start(rides[:"2019"], intervals=0.9), continued(rides, UPDATES)
    times, sizes = np.zeros((UPDATES, 2)), {}
    for step in range(UPDATES):
        row, started = rows[step : step + 1], time.process_time()
        live.update(row)
        live.forecast()
        served = time.process_time()
        with torch.no_grad():
            model.module.forecast_distribution(live._latest[-1])
        times[step] = served - started, time.process_time() - served
        if (step + 1) % STRETCH == 0:
            live.save(state := Path(folder, "updates.state"))
            sizes[step + 1] = state.stat().st_size
    table, passes = [], {}
    for end in (STRETCH, 2 * STRETCH, UPDATES // 2, UPDATES):
        both, forward = times[end - STRETCH : end].mean(0)
        passes[end], span = both / forward, f"{end - STRETCH + 1:,} to {end:,}"
        table.append((span, f"{passes[end]:.2f}", f"{sizes[end] / 1000:,.0f}"))
    head = ["Updates", "`update` and `forecast`, in forward passes", "State, kB"]
    save_table("updates", head, table)
    # By the second stretch the journal of alarms is full. A busy machine slows the forward pass alike.
    grown = max(passes[UPDATES] / passes[2 * STRETCH], max(sizes.values()) / sizes[2 * STRETCH])
    if grown > MOST_GROWTH:
        return "The time or the state grew"
    return f"An update should take at most {MOST_PASSES} passes" if max(passes.values()) > MOST_PASSES else None


def figures(name, latencies, seconds):
    median, slow = np.percentile(latencies, [50, 95]) * 1000
    return name, f"{len(latencies):,}", f"{len(latencies) / seconds:,.1f}", f"{median:,.1f}", f"{slow:,.1f}"


def one_client(state, rows):
    """Each new row is followed by two reads of each kind, of which the second finds its answer ready."""
    latencies = {}
    with Server(f"--state={state}") as running, running.connect() as connection:
        for step in range(len(rows)):
            requests = {"`POST /readings`": ("/readings", rows[step : step + 1].to_csv())}
            for path in ("/forecast", "/"):
                requests |= {f"`GET {path}`, first after a post": (path,), f"`GET {path}`, again": (path,)}
            for name, request in requests.items():
                started = time.perf_counter()
                status = ask(connection, *request).status
                latencies.setdefault(name, []).append(time.perf_counter() - started)
                assert status == 200
    return [figures(f"One client: {name}", each, sum(each)) for name, each in latencies.items()]


def server(model, rides, folder):
    later = rides["2020":]
    model.start(rides["2019":"2019"], intervals=0.9).save(state := Path(folder, "live.state"))
    rows = one_client(state, later[:ALONE])
    trial = Trial(later[ALONE:]).run(model, state, KILLS, most_posts=8)
    reads = [each for path, latencies in trial.latencies.items() if path != "/readings" for each in latencies]
    rows.append(figures(f"Under load: posts of {trial.writers} clients", trial.latencies["/readings"], trial.seconds))
    rows.append(figures(f"Under load: reads of {trial.readers} clients", reads, trial.seconds))
    save_table("serving", ["Requests", "Count", "A second", "Median, ms", "95th percentile, ms"], rows)
    print(
        f"{KILLS} kills interrupted {trial.interrupted} posts. Of {len(trial.acknowledged)} acknowledged ones "
        f"{len(trial.lost)} were lost, and {len(trial.torn)} were torn. Load average {os.getloadavg()[1]:.1f}."
    )
    return "Posts were lost or torn" if trial.lost or trial.torn else None


def main(names):
    if not (file := data_root() / "shifts/chicago-l/series.csv.gz").is_file():
        return f"{file} is missing"
    torch.set_num_threads(1)
    rides, parts = pd.read_csv(file, index_col=0, parse_dates=True), {"updates": updates, "server": server}
    with tempfile.TemporaryDirectory() as folder:  # the weights do not change the times, so a short fit will do
        data = {"history": 28, "horizon": 7, "holidays": "US"}
        settings = {"data": data, "trainer": {"max_steps": 20}, "pictures": False, "test_after_fit": False}
        model = shiftcast.fit(rides[:"2019"], file.with_name("edges.csv"), run_dir=f"{folder}/run", **settings)
        return "; ".join(filter(None, [parts[name](model, rides, folder) for name in names or parts])) or 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""The server's speed, and what it loses when it is killed 50 times under load: on chicago-l, from January 2020."""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import shiftcast
from datamodules.machine.storage import data_root
from tests.benchmarks._common import save_table
from tests.serving import Server, Trial, ask

KILLS, ALONE = 50, 30


def figures(name, latencies, seconds):
    median, slow = np.percentile(latencies, [50, 95]) * 1000
    return name, f"{len(latencies):,}", f"{len(latencies) / seconds:,.1f}", f"{median:,.1f}", f"{slow:,.1f}"


def one_client(state, rows):
    """Each new row is followed by two reads of each kind, of which the second finds its answer ready."""
    latencies = {}
    with Server(f"--state={state}") as server, server.connect() as connection:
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


def main():
    if not (file := data_root() / "shifts/chicago-l/series.csv.gz").is_file():
        sys.exit(f"{file} is missing")
    rides = pd.read_csv(file, index_col=0, parse_dates=True)
    history, later = rides["2019":"2019"], rides["2020":]
    with tempfile.TemporaryDirectory() as folder:
        settings = {"data": {"horizon": 7, "holidays": "US-IL"}, "trainer": {"max_epochs": 1}, "pictures": False}
        model = shiftcast.fit(history, file.with_name("edges.csv"), run_dir=f"{folder}/run", **settings)
        model.start(history, intervals=0.9).save(state := Path(folder, "live.state"))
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
    sys.exit(bool(trial.lost or trial.torn))


if __name__ == "__main__":
    main()

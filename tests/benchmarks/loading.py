"""Time and memory of reading a simulated table the size of METR-LA, one ten times as long, and folders.

Each file is read in a fresh process. The exit status is 1 if the small wide CSV takes over 2 s, or if time or memory
grows more than half as fast again as the size.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from datamodules.readers.series import read_series

STEPS, NODES = 34_272, 207
FOLDER_STEPS = 2016


def write_wide(path, steps, separator=",", decimal="."):
    """One day of simulated speeds, repeated under new times."""
    day = pd.DataFrame(np.random.default_rng(0).uniform(5, 70, (288, NODES)).round(3))
    rows = day.to_csv(header=False, index=False, sep=separator, decimal=decimal).splitlines()
    with path.open("w") as file:
        print("time", *range(700_000, 700_000 + NODES), sep=separator, file=file)
        for step, stamp in enumerate(pd.date_range("2012-03-01", periods=steps, freq="5min").astype(str)):
            print(stamp, rows[step % 288], sep=separator, file=file)


def write_long(path, steps):
    day = np.random.default_rng(0).uniform(5, 70, (288, NODES)).round(3)
    rows = ["".join(f"@,{700_000 + node},{speed}\n" for node, speed in enumerate(speeds)) for speeds in day]
    with path.open("w") as file:
        file.write("time,sensor,speed\n")
        for step, stamp in enumerate(pd.date_range("2012-03-01", periods=steps, freq="5min").astype(str)):
            file.write(rows[step % 288].replace("@", stamp))


def write_array(path, steps):
    np.save(path, np.random.default_rng(0).random((steps, NODES), np.float32))


def write_folder(path, steps):
    """A week's file for each of 100 sensors, or of ten times as many for ten times the steps."""
    stamps = pd.date_range("2012-03-01", periods=FOLDER_STEPS, freq="5min", name="time")
    week = pd.DataFrame({"speed": np.random.default_rng(0).uniform(5, 70, FOLDER_STEPS).round(3)}, stamps)
    path.mkdir()
    for sensor in range(steps // STEPS * 100):
        (week + sensor / 8).round(3).to_csv(path / f"{700_000 + sensor}.csv")


CASES = {
    "Wide CSV": ("wide.csv", write_wide, (1, 10)),
    "Wide CSV with decimal commas": ("commas.csv", lambda path, steps: write_wide(path, steps, ";", ","), (1,)),
    "Long CSV": ("long.csv", write_long, (1,)),
    "A folder with a file for each node": ("folder", write_folder, (1, 10)),
    "float32 `.npy`, which is mapped": ("array.npy", write_array, (10,)),
}


def peak_memory():
    """Linux carries a parent's peak over into `getrusage`, so ask for this program's own."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(path):
    before, started = psutil.Process().memory_info().rss, time.process_time()
    shape = read_series(path).values.shape
    print(json.dumps({"shape": shape, "cpu": time.process_time() - started, "memory": peak_memory() - before}))


def rows(folder, results):
    for name, (file, write, scales) in CASES.items():
        for scale in scales:
            write(path := folder / file, scale * STEPS)
            printed = subprocess.check_output([sys.executable, "-m", __spec__.name, "--read", path])
            found = results[file, scale] = json.loads(printed)
            files = list(path.iterdir()) if path.is_dir() else [path]
            steps, nodes = (FOLDER_STEPS, len(files)) if path.is_dir() else (scale * STEPS, NODES)
            assert found["shape"] == [steps, nodes, 1]
            size, memory = (f"{each / 1e6:,.0f}" for each in (sum(f.stat().st_size for f in files), found["memory"]))
            yield name, f"{steps:,}", f"{nodes:,}", size, f"{found['cpu']:.2f}", memory
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def main():
    from tests.benchmarks._common import save_table  # here, so that the reading processes do not import Lightning

    results, head = {}, ["Input", "Steps", "Nodes", "Size, MB", "CPU s", "Memory, MB"]
    with tempfile.TemporaryDirectory() as folder:
        save_table("loading", head, rows(Path(folder), results))
    growths = [results[f, 10][key] / results[f, 1][key] for f in ("wide.csv", "folder") for key in ("cpu", "memory")]
    print(f"Ten times the size takes at most {max(growths):.1f} times the time or memory.")
    return int(results["wide.csv", 1]["cpu"] > 2 or max(growths) > 15)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--read", help="measure reading this one file")
    arguments = parser.parse_args()
    sys.exit(measure(arguments.read) if arguments.read else main())

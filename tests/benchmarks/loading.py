"""Time and memory of reading a simulated table the size of METR-LA, one ten times as long, and folders.

    python tests/benchmarks/loading.py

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
    "wide.csv": (write_wide, (1, 10)),
    "decimal-commas.csv": (lambda path, steps: write_wide(path, steps, ";", ","), (1,)),
    "long.csv": (write_long, (1,)),
    "array.npy": (write_array, (10,)),
    "folder": (write_folder, (1, 10)),
}


def peak_memory():
    """Linux carries a parent's peak over into `getrusage`, so ask for this program's own."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(path):
    before, start, cpu = psutil.Process().memory_info().rss, time.perf_counter(), time.process_time()
    shape = read_series(path).values.shape
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    print(json.dumps({"shape": shape, "seconds": seconds, "cpu": cpu, "memory": peak_memory() - before}))


def main():
    results = {}
    print(f"{'file':20}{'steps':>9}{'nodes':>7}{'file MB':>9}{'seconds':>9}{'CPU s':>7}{'peak MB':>9}")
    with tempfile.TemporaryDirectory() as folder:
        for name, (write, scales) in CASES.items():
            for scale in scales:
                write(path := Path(folder, name), scale * STEPS)
                printed = subprocess.check_output([sys.executable, __file__, "--read", path])
                found = results[name, scale] = json.loads(printed)
                files = list(path.iterdir()) if path.is_dir() else [path]
                steps, nodes = (FOLDER_STEPS, len(files)) if path.is_dir() else (scale * STEPS, NODES)
                assert found["shape"] == [steps, nodes, 1]
                print(
                    f"{name:20}{steps:9,}{nodes:7,}{sum(file.stat().st_size for file in files) / 1e6:9.0f}"
                    f"{found['seconds']:9.2f}{found['cpu']:7.2f}{found['memory'] / 1e6:9.0f}"
                )
                shutil.rmtree(path) if path.is_dir() else path.unlink()
    growths = []
    for name in ("wide.csv", "folder"):
        growths += [results[name, 10][key] / results[name, 1][key] for key in ("cpu", "memory")]
        print(
            "{}: ten times the size takes {:.1f} times the time and {:.1f} times the memory.".format(
                name, *growths[-2:]
            )
        )
    return int(results["wide.csv", 1]["cpu"] > 2 or max(growths) > 15)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--read", help="measure reading this one file")
    arguments = parser.parse_args()
    sys.exit(measure(arguments.read) if arguments.read else main())

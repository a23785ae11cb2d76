"""Where `--compile` pays: the steps of `shiftcast fit` with and without it. Name models to time others."""

import os
import sys
import tempfile

from tests.benchmarks._common import save_table
from tests.benchmarks._steps import StepClock, road_flags


def row(name):
    flags = f"--model={name}", *road_flags(64)
    plain, compiled = (StepClock(20, stretch=4).of_fit(*flags, f"--compile={each}") for each in ("false", "true"))
    return name, f"{1000 * plain.step:.1f}", f"{plain.step / compiled.step:.2f}x", f"{compiled.warm_up:.0f}"


if __name__ == "__main__":
    head = ["Model", "Step, ms", "Speed when compiled", "Compiling, s"]
    with tempfile.TemporaryDirectory() as cache:  # what an earlier run compiled would shorten the wait
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        save_table("compiled", head, map(row, sys.argv[1:] or ["RDGCN", "Hybrid"]))

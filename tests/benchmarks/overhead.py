"""What the framework costs around a small model, and how soon the light commands answer."""

import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

from callbacks.training.statistics import TrainingStatistics
from models.baselines.graph_wavenet import GraphWaveNet
from models.rdgcn import RDGCN
from tests.benchmarks._common import road_data, save_table, seconds, training_step
from tests.benchmarks._steps import BATCH, StepClock, road_flags
from tests.support import COMMAND, write_files


def against_bare(kind, windows, horizon, stretch):
    """Steps of `shiftcast fit`, in turn with updates on one ready-made batch."""
    (model := kind()).attach(data := road_data(horizon=horizon))
    bare = training_step(model, data.train_windows().sample(windows))
    flags = f"--model={kind.__name__}", *road_flags(windows), f"--data.horizon={horizon}"
    clock = StepClock(15 * stretch, between=bare, stretch=stretch).of_fit(*flags)
    what = f"a step of {kind.__name__} in `fit`, {horizon} ahead"
    return what, f"{1000 * clock.step:.2f}", "a bare step", f"{1000 * clock.other_step:.2f}", f"{clock.ratio:.2f}"


def logging_cost():
    """All the time in the statistics' hooks and in the losses' logging, against that of the steps."""
    spent = []

    def timed(function):
        def call(*arguments, **named):
            started = time.perf_counter()
            function(*arguments, **named)
            spent.append(time.perf_counter() - started)

        return call

    hooks = ("on_train_batch_start", "on_before_optimizer_step", "on_train_batch_end", "on_train_epoch_end")
    with ExitStack() as stack:
        for owner, name in (*((TrainingStatistics, hook) for hook in hooks), (RDGCN, "_log_training")):
            stack.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        clock = StepClock(3000, stretch=100).of_fit("--model=RDGCN", *road_flags(64), "--data.horizon=1")
    cost = sum(spent) / clock.steps
    return (
        "default logging, for each step",
        f"{1000 * cost:.3f}",
        "a step of RDGCN",
        f"{1000 * clock.step:.2f}",
        f"{cost / clock.step:.3f}",
    )


def rows(folder):
    yield against_bare(RDGCN, 64, 1, stretch=50)
    yield against_bare(RDGCN, 64, 12, stretch=10)
    yield against_bare(GraphWaveNet, BATCH, 12, stretch=2)
    yield logging_cost()

    def wall(*command):
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True), repeats=1)

    lightning = wall(sys.executable, "-c", "import lightning.pytorch")
    for command in (["--help"], ["list"], ["inspect", *write_files(folder)]):
        took = wall(COMMAND, *command)
        yield (
            f"`shiftcast {command[0]}`",
            f"{1000 * took:.0f}",
            "importing Lightning",
            f"{1000 * lightning:.0f}",
            f"{took / lightning:.2f}",
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        save_table("overhead", ["What", "ms", "Against", "ms", "Ratio"], rows(Path(scratch)))

"""Times the training steps of a real `shiftcast fit`, with its loader, its logs and its progress bar."""

import contextlib
import io
import math
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Callback
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from lightning_app.cli.lightning_cli import ShiftcastCLI
from tests.benchmarks._common import DEVICE, road_data, synchronize
from tests.support import write_files

ON_GPU = DEVICE.type == "cuda"
BATCH = 64 if ON_GPU else 8
WARM_UP, PROFILED = 8, 3 * ON_GPU  # steps. A step is compiled, or recorded as a CUDA graph, within the first six.
_SCRATCH = tempfile.TemporaryDirectory()


class StepClock(Callback):
    """Times some steps after the warm-up, and then profiles a GPU over a few more.

    Args:
        timed: How many steps to time.
        between: Work to time in turn with them, after each `stretch` of steps.
        stretch: How many steps pass between two syncs.
    """

    def __init__(self, timed=0, between=None, stretch=1):
        self.timed, self.between, self.stretch = timed, between, stretch
        self.steps, self.times, self.other_times = WARM_UP + timed + PROFILED, [], []

    def on_train_start(self, trainer=None, model=None):
        if ON_GPU:
            torch.cuda.reset_peak_memory_stats()
        self.done, self.started = 0, time.perf_counter()

    def on_train_batch_end(self, *arguments):
        self.done += 1
        if (timed := self.done - WARM_UP) == 0:
            self.warm_up = self._lap()
        elif 0 < timed <= self.timed and timed % self.stretch == 0:
            self.times.append(self._lap() / self.stretch)
            if self.between is not None:
                for _ in range(self.stretch):
                    self.between()
                self.other_times.append(self._lap() / self.stretch)
        if ON_GPU and timed == self.timed:
            self.memory = torch.cuda.max_memory_allocated()
            self._start_profile()
        elif ON_GPU and self.done == self.steps:
            self._end_profile(PROFILED)

    def _start_profile(self):
        self.profile = profile(activities=[ProfilerActivity.CUDA])
        self.profile.start()

    def _end_profile(self, steps):
        synchronize()
        self.profile.stop()
        events = self.profile.profiler.kineto_results.events()  # `profile.events` is slow on 100,000 kernels
        nanoseconds = [each.duration_ns() for each in events if each.device_type() == DeviceType.CUDA]
        self.kernels, self.busy = len(nanoseconds) / steps, sum(nanoseconds) / 1e9 / steps / self.step

    def _lap(self):
        synchronize()
        before, self.started = self.started, time.perf_counter()
        return self.started - before

    @property
    def step(self):
        return float(np.median(self.times))

    @property
    def other_step(self):
        return float(np.median(self.other_times))

    @property
    def ratio(self):
        """Of a step to the other work that follows it."""
        return float(np.median(np.divide(self.times, self.other_times)))

    def of_bare(self, update):
        """The same of a function that makes one update. Some take seconds, so time limits the warm-up and the count."""
        self.on_train_start()
        warm = []
        while sum(warm) < 1:
            update()
            warm.append(self._lap())
        for _ in range(count := math.ceil(0.5 / warm[-1])):
            update()
        self.times, self.memory = [self._lap() / count], torch.cuda.max_memory_allocated()
        return self

    def profiled(self, update):
        """With the kernels of a new model's second update. Its first also sets up the optimiser and any caches."""
        update()
        synchronize()
        self._start_profile()
        update()
        self._end_profile(1)
        return self

    def of_fit(self, *flags):
        """The measurement of a run with these flags."""
        given = ["--trainer.max_epochs=-1", f"--trainer.max_steps={self.steps}", "--trainer.limit_val_batches=0"]
        given += ["--test_after_fit=false", "--refit=false", f"--trainer.accelerator={DEVICE.type}"]
        given += ["--trainer.devices=1", f"--run_dir={tempfile.mkdtemp(dir=_SCRATCH.name)}"]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            run = ShiftcastCLI("fit", [*flags, *given]).run
            run.trainer_settings["callbacks"] = [*(run.trainer_settings.get("callbacks") or ()), self]
            run.fit()
        self.parameters, self.replayed = run.model.trainable_parameters, run.model.step_engine.replayed > 0
        return self


@cache
def road_flags(batch=BATCH):
    """Simulated readings of METR-LA's size, with over 100 batches in an epoch."""
    prepared = road_data(steps=200 * batch).prepared
    files = write_files(Path(_SCRATCH.name, f"roads{batch}"), prepared.series, prepared.graph)
    return [*files, "--data.history=12", "--data.horizon=12", f"--data.batch_size={batch}"]

"""How long a loaded default model takes to forecast chicago-l from its last 60 rows, against one forward pass."""

import sys
import tempfile
import time

import numpy as np
import pandas as pd
import torch

import shiftcast
from tests.benchmarks._common import save_table, times_in_turn

ROWS, MOST_PASSES = 60, 10


def main():
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:  # the weights do not change the time, so a short fit will do
        shiftcast.fit(config="shifts/chicago-l", run_dir=folder, test_after_fit=False, trainer={"max_steps": 20})
        model = shiftcast.load(folder)
        data = shiftcast.NetworkDataModule.load_from_checkpoint(model.checkpoint)
    model.module.attach(data, phase="predict")
    series, (batch,) = data.load()[0], data.predict_dataloader()
    latest = pd.DataFrame(series.values[-ROWS:, :, 0], series.times[-ROWS:].rename("time"), list(series.nodes))
    works = {
        "one forward pass": lambda: model.module(batch.inputs()),
        "`predict`": lambda: model.predict(latest),
        "`predict` with intervals": lambda: model.predict(latest, intervals=0.9),
    }
    with torch.no_grad():
        times = np.median(times_in_turn(works.values(), repeats=40, clock=time.process_time), axis=1)
    rows = [(name, f"{1000 * took:.1f}", f"{took / times[0]:.1f}") for name, took in zip(works, times, strict=True)]
    save_table("loaded_model", ["Work", "ms", "Forward passes"], rows)
    return f"`predict` should take at most {MOST_PASSES} passes" if times[1] > MOST_PASSES * times[0] else 0


if __name__ == "__main__":
    sys.exit(main())

"""How long a loaded default model takes to forecast chicago-l from its last 60 rows, against one forward pass."""

import statistics
import sys
import tempfile
import time

import pandas as pd
import torch

import shiftcast

ROWS, MOST_PASSES = 60, 10


def cpu_milliseconds(*works, repeats=100):
    """The median CPU time of each piece of work. They take turns, so that a busy machine slows all alike."""
    times = [[] for _ in works]
    for _ in range(repeats):
        for work, taken in zip(works, times, strict=True):
            started = time.process_time()
            work()
            taken.append(time.process_time() - started)
    return [1000 * statistics.median(taken) for taken in times]


def main():
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:  # the weights do not change the time, so a short fit will do
        shiftcast.fit(config="shifts/chicago-l", run_dir=folder, test_after_fit=False, trainer={"max_steps": 20})
        model = shiftcast.load(folder)
        data = shiftcast.NetworkDataModule.load_from_checkpoint(model.checkpoint)
    model.module.attach(data, phase="predict")
    series, (batch,) = data.load()[0], data.predict_dataloader()
    latest = pd.DataFrame(series.values[-ROWS:, :, 0], series.times[-ROWS:].rename("time"), list(series.nodes))
    with torch.no_grad():
        forward, predict, intervals = cpu_milliseconds(
            lambda: model.module(batch.inputs()),
            lambda: model.predict(latest),
            lambda: model.predict(latest, intervals=0.9),
        )
    print(f"{model}, from {ROWS} rows. One forward pass: {forward:.1f} ms")
    print(f"predict: {predict:.1f} ms, {predict / forward:.1f} passes (at most {MOST_PASSES} wanted)")
    print(f"predict with intervals, which first adapt on the earlier rows: {intervals:.1f} ms")
    return int(predict > MOST_PASSES * forward)


if __name__ == "__main__":
    sys.exit(main())

"""A training step of the models that `_rivals` leaves out, and the share of it that making the batch would take."""

import importlib
import sys

from lightning_app import catalog
from tests.benchmarks._common import road_data, save_table, seconds, step_seconds

TRAFFIC = ["STID", "STNorm", "GTS", "MegaCRN", "MTGODE", "STGNCDE", "GMSDR", "TESTAM", "CauSTG", "DeepGraphONet"]
FLU = ["ColaGNN", "EpiGNN"]


def row(name):
    model = getattr(importlib.import_module(catalog.subclasses("Forecaster")[name].module), name)()
    data = road_data(47, history=20, horizon=1) if name in FLU else road_data()
    model.attach(data)
    windows = data.train_windows()
    full, mixed = (step_seconds(model, windows.sample(8), bf16, repeats=2) for bf16 in (False, True))
    batching = seconds(lambda: windows.sample(8), repeats=20)
    return name, f"{1000 * full:.0f}", f"{1000 * mixed:.0f}", f"{batching / min(full, mixed):.1%}"


if __name__ == "__main__":
    save_table(
        "model_steps", ["Model", "float32, ms", "bf16-mixed, ms", "Batching"], map(row, sys.argv[1:] or TRAFFIC + FLU)
    )

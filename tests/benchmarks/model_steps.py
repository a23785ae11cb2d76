"""A training step of the models that `rivals` leaves out, and the share of it that making the batch would take."""

import importlib
import sys

from lightning_app.cli import catalog
from tests.benchmarks._common import PRECISIONS, road_data, save_table, seconds, step_seconds

TRAFFIC = ["STID", "STNorm", "GTS", "MegaCRN", "MTGODE", "STGNCDE", "GMSDR", "TESTAM", "CauSTG", "DeepGraphONet"]
FLU = ["ColaGNN", "EpiGNN"]


def row(name):
    model = getattr(importlib.import_module(catalog.subclasses("Forecaster")[name].module), name)()
    data = road_data(47, history=20, horizon=1) if name in FLU else road_data()
    model.attach(data)
    windows = data.train_windows()
    steps = [step_seconds(model, windows.sample(8), precision, repeats=2) for precision in PRECISIONS]
    batching = seconds(lambda: windows.sample(8), repeats=20)
    return name, *(f"{1000 * step:.0f}" for step in steps), f"{batching / min(steps):.1%}"


if __name__ == "__main__":
    head = ["Model", *(f"{precision}, ms" for precision in PRECISIONS), "Batching"]
    save_table("model_steps", head, map(row, sys.argv[1:] or TRAFFIC + FLU))

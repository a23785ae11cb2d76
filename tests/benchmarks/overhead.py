"""What the framework costs around a small model, and how soon the light commands answer."""

import contextlib
import io
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from lightning_app.cli.lightning_cli import ShiftcastCLI
from tests.benchmarks._common import EpochClock, road_data, save_table, seconds, trainer_of
from tests.support import COMMAND, write_files


def rdgcn_epoch(folder):
    """`shiftcast fit` with its checkpoints, logs and progress bar, against a loop that only trains and validates."""
    prepared = road_data(steps=1800).prepared
    flags = [
        "--model=RDGCN",
        "--refit=false",
        *write_files(folder, prepared.series, prepared.graph),
        f"--run_dir={folder / 'run'}",
    ]
    cli = ShiftcastCLI("fit", [*flags, "--trainer.max_epochs=30", "--patience=null", "--test_after_fit=false"])
    cli.run.trainer_settings["callbacks"] = [clock := EpochClock()]
    with contextlib.redirect_stdout(io.StringIO()):
        cli.run.fit()
    model, prepared = cli.model, cli.datamodule.prepared
    series, graph = torch.tensor(prepared.series.values), model.info.graph
    train, validation = torch.tensor(prepared.plan.train), torch.tensor(prepared.plan.domains["source"])

    def loss_of(origins):
        return (model.dynamics(series[origins], graph, 1)[:, 0] - series[origins + 1]).abs().mean()

    def bare_epoch():
        for origins in train[torch.randperm(len(train))].split(64):
            update(origins)
        with torch.no_grad():
            return sum(loss_of(origins) for origins in validation.split(64))

    update = trainer_of(model, loss_of)
    bare = seconds(bare_epoch, repeats=20)
    return clock.median, bare


def rows(folder):
    ours, bare = np.median([rdgcn_epoch(folder / str(attempt)) for attempt in range(5)], axis=0)
    yield "an RDGCN epoch in `fit`", f"{ours:.3f}", "a bare loop", f"{bare:.3f}", f"{ours / bare:.2f}"

    def wall(*command):
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True), repeats=1)

    lightning = wall(sys.executable, "-c", "import lightning.pytorch")
    for command in (["--help"], ["list"], ["inspect", *write_files(folder)]):
        took = wall(COMMAND, *command)
        yield (
            f"`shiftcast {command[0]}`",
            f"{took:.2f}",
            "importing Lightning",
            f"{lightning:.2f}",
            f"{took / lightning:.2f}",
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        save_table("overhead", ["What", "Seconds", "Against", "Seconds", "Ratio"], rows(Path(scratch)))

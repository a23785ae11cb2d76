"""What the framework costs around a small model, and how soon the light commands answer."""

import contextlib
import io
import subprocess
import sys
import tempfile
from pathlib import Path

from lightning_app.cli import ShiftcastCLI
from tests.benchmarks._common import EpochClock, print_table, road_data, seconds, trainer_of
from tests.support import COMMAND, write_files


def rdgcn_epoch(folder):
    """`shiftcast fit` with its validation, checkpoints, logs and progress bar, against updates alone."""
    prepared = road_data(steps=1800).prepared
    flags = ["--model=RDGCN", *write_files(folder, prepared.series, prepared.graph), f"--run_dir={folder / 'run'}"]
    cli = ShiftcastCLI("fit", [*flags, "--trainer.max_epochs=20", "--patience=null", "--test_after_fit=false"], False)
    cli.run.trainer_settings["callbacks"] = [clock := EpochClock()]
    with contextlib.redirect_stdout(io.StringIO()):
        cli.run.fit()
    batches = list(cli.datamodule.train_dataloader())
    update = trainer_of(cli.model.train(), lambda batch: (cli.model(batch) - batch.target).abs().mean())
    bare = seconds(lambda: [update(batch) for batch in batches], repeats=10)
    return "an RDGCN epoch in `fit`", f"{clock.median:.3f}", "a bare loop", f"{bare:.3f}", f"{clock.median / bare:.2f}"


def rows(folder):
    yield rdgcn_epoch(folder)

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
        print_table(["What", "Seconds", "Against", "Seconds", "Ratio"], rows(Path(scratch)))

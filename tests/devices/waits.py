"""How many host-device syncs there are in a training step, counted on the stand-in device.

python -m tests.devices.waits Hybrid RDGCN [flags of fit]    # without names, every model that trains
"""

import sys
import tempfile
from collections import Counter
from contextlib import chdir, redirect_stdout
from pathlib import Path

from lightning_app.main import main as command
from tests.devices import standin
from tests.devices.probe import SyncsByStep
from tests.devices.tensor import NAME, changed
from tests.models.test_contract import ENTRIES, flags_for

STEPS, WARM_UP = 6, 2  # the first steps move the graph and fill caches


def syncs_by_step(name, flags=()):
    """The syncs in some steps of a real `fit`, with clipping, the progress bar, and logging at every other step."""
    standin.install()
    settings = {"accelerator": NAME, "max_steps": STEPS, "log_every_n_steps": 2, "gradient_clip_val": 5}
    settings |= {"limit_train_batches": STEPS, "limit_val_batches": 0, "enable_checkpointing": False}
    settings |= {"callbacks+": "tests.devices.probe.SyncsByStep"}
    given = [f"--trainer.{key}={value}" for key, value in settings.items()]
    given += ["--data.batch_size=4", "--test_after_fit=false", "--run_dir=run"]
    SyncsByStep.steps.clear()
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(sys.stderr), changed(syncs=None):
        assert command(["fit", *flags_for(name, Path(folder)), *given, *flags]) == 0
    return SyncsByStep.steps[WARM_UP:-1]  # the last list goes on to the end of the run


def main(arguments):
    flags = [each for each in arguments if each.startswith("--")]
    for name in [each for each in arguments if each not in flags] or ENTRIES:
        if steps := syncs_by_step(name, flags):
            worst = max(steps, key=len)
            print(name, len(worst), *(f"| {count} x {place}" for place, count in Counter(worst).items()), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

"""How often the host waits for the device in a training step, counted on the stand-in device.

python -m tests.devices.waits Hybrid RDGCN [flags of fit]    # without names, every model that trains
"""

import sys
import tempfile
from collections import Counter
from contextlib import chdir, redirect_stdout
from pathlib import Path

from lightning.pytorch import Callback

from lightning_app.cli import ShiftcastCLI
from tests.devices import standin
from tests.devices.tensor import NAME, STATE
from tests.models.test_contract import ENTRIES, flags_for

STEPS, WARM_UP = 6, 2  # the first steps move the graph and fill caches


class _Steps(Callback):
    """Lists the waits from the start of each step to that of the next, so nothing in between is missed."""

    def __init__(self):
        self.waits = []

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        STATE.waits = []
        self.waits.append(STATE.waits)


def waits_by_step(name, flags=()):
    """The waits in some steps of a real `fit`, with clipping, the progress bar, and logging at every other step."""
    standin.install()
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(sys.stderr):
        settings = {"accelerator": NAME, "max_steps": STEPS, "log_every_n_steps": 2, "gradient_clip_val": 5}
        settings |= {"limit_train_batches": STEPS, "limit_val_batches": 0, "enable_checkpointing": False}
        given = [f"--trainer.{key}={value}" for key, value in settings.items()]
        given += ["--data.batch_size=4", "--test_after_fit=false", "--run_dir=run"]
        cli = ShiftcastCLI("fit", [*flags_for(name, Path(folder)), *given, *flags], execute=False)
        cli.model.attach(cli.datamodule)
        if not cli.model.trainable_parameters:
            return []
        cli.run.trainer_settings["callbacks"] = [*(cli.run.trainer_settings.get("callbacks") or ()), steps := _Steps()]
        cli.run.fit()
    STATE.waits = None
    return steps.waits[WARM_UP:-1]  # the last list goes on to the end of the run


def main(arguments):
    flags = [each for each in arguments if each.startswith("--")]
    for name in [each for each in arguments if each not in flags] or ENTRIES:
        if steps := waits_by_step(name, flags):
            worst = max(steps, key=len)
            print(name, len(worst), *(f"| {count} x {place}" for place, count in Counter(worst).items()), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

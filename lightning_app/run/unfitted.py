"""A forecast with no fit before it, from a pretrained or a naive model.

It comes from a checkpoint, as any other does. The online steps in that have learnt the table's ranges, and a naive
model's errors on the latest windows. A pretrained model has quantiles of its own, and so is spared those forecasts.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

from datamodules.errors import UserError
from datamodules.machine.outputs import require_kind, require_no_input
from datamodules.splits.base import SOURCE
from datamodules.splits.chronological import Chronological
from datamodules.splits.derived import Latest
from datamodules.stored.arguments import class_path
from lightning_app.predict.state_file import is_state, read_state
from lightning_app.run.config import StoreConfig, run_config
from lightning_app.run.options import PredictOptions
from lightning_app.run.spec import RunSpec
from lightning_app.run.stages import with_stages
from lightning_app.run.trainer import listed, make_trainer, quiet_lightning
from models.core.checkpoint import describe, read_checkpoint
from models.core.pipeline import Pipeline
from models.core.settings import differ, require_usable, takes_steps

_LATEST_WINDOWS = 500


@contextmanager
def checkpoint_without_fit(spec: RunSpec) -> Iterator[Path]:
    """A checkpoint of the untrained model. That of a state is kept beside it, and serves the later calls."""
    options, name = cast(PredictOptions, spec.options), type(spec.model).__name__
    if takes_steps(spec.model):
        fix = "run `shiftcast fit` first and give --ckpt_path <run folder>, or name Chronos or a naive model"
        raise UserError(f"{name} must be trained before it can forecast", fix)
    state = Path(options.state).absolute() if options.state else None
    if state is not None and is_state(state):
        kept = Path(read_state(state)["checkpoint"])
        if differ(read_checkpoint(kept)["shiftcast"]["config"]["model"], describe(spec.model)[0]):
            raise UserError(f"was not made by this {name}", "give the same --model flags, or a new --state", file=state)
        yield kept
        return
    if kept := state and state.with_name(f"{state.name}.ckpt"):  # type: ignore[assignment]
        require_no_input(kept, spec.data.input_files(), "--state")
        if not options.overwrite:
            require_kind(kept, "checkpoint of a state", _is_of_a_state, "--state")
    with tempfile.TemporaryDirectory() as scratch, quiet_lightning():
        _write(spec, path := kept or Path(scratch, "unfitted.ckpt"))
        yield path


def _write(spec: RunSpec, path: Path) -> None:
    model, options = spec.model, cast(PredictOptions, spec.options)
    # A backtest must not take its ranges and errors from the end of the table.
    split = Chronological() if options.backtest else Latest(0 if model.pretrained else _LATEST_WINDOWS)
    data, settings = spec.data.with_split(split), spec.trainer_settings
    stages = with_stages(listed(settings.get("callbacks")), options, None)
    require_usable(model, stages)
    config = StoreConfig(run_config(model, data, options, settings, spec.parsed))
    quiet = {"logger": False, "enable_progress_bar": False, "devices": 1, "strategy": "auto"}
    trainer = make_trainer(settings | quiet, [*stages, config], trains=False)
    if SOURCE in data.prepared.plan.domains and not model.pretrained:
        trainer.validate(model, datamodule=data, verbose=False)
    else:
        trainer.strategy.connect(model)
        model.trainer, trainer.datamodule = trainer, data  # type: ignore[attr-defined]
        model.attach(data, stages, "validate")
        Pipeline(stages, model, data.in_order(data.train_windows()), "validate")
    trainer.save_checkpoint(path, weights_only=False)


def _is_of_a_state(path: Path) -> bool:
    try:
        return read_checkpoint(path)["shiftcast"]["config"]["data"]["split"]["class_path"] == class_path(Latest)
    except (UserError, KeyError, TypeError):
        return False

"""The stages that a run's options ask for."""

from typing import Any

from callbacks.intervals import Intervals
from callbacks.monitor import ShiftMonitor
from lightning_app.options import RunOptions
from models.core.stages import Stage


def make_stages(options: RunOptions, states: dict[str, Any] | None = None) -> list[Stage]:
    """Every stage, with its state among a checkpoint's `states`.

    A stage that is switched off still learns in validation, so that a later `test` or `predict` can switch it on.
    """
    stages = [Intervals(options.intervals), ShiftMonitor(options.monitor)]
    for stage in stages:
        if states and stage.state_key in states:
            stage.load_state_dict(states[stage.state_key])
    return stages

"""The stages that a run's options ask for."""

from callbacks.intervals import Intervals
from callbacks.monitor import ShiftMonitor
from callbacks.safety_net import SafetyNet
from lightning_app.options import RunOptions
from models.core.stages import Stage


def make_stages(options: RunOptions) -> list[Stage]:
    """Every stage. One that is switched off still learns in validation, so that `test` or `predict` can use it."""
    return [SafetyNet(options.blend), Intervals(options.intervals, options.quantiles), ShiftMonitor(options.monitor)]
